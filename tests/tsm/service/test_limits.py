"""Each configured limit refuses what is past it, and the service goes on."""

import threading

import psutil
import pytest
from pydicom import uid
from pynetdicom.sop_class import Verification

from tests.support import stock
from tests.support import stock_data as data
from tests.support.service_process import Declined


@pytest.fixture
def limited(build):
    def start(devices=None, **limits):
        site = build(devices or {"TDD": "tdd"})
        site.config["limits"] = limits
        return site.start()

    return start


def image(size_bytes):
    made = data.instance(uid.CTImageStorage, data.plan())
    made.add_new("PixelData", "OW", bytes(size_bytes))
    return made


def test_pdus_messages_objects_and_nesting(limited):
    site = limited(pdu_bytes=8192, message_bytes=50_000, object_bytes=100_000, sequence_depth=6)
    booking, tdd = site.begin(), site.tdd
    assert tdd.association.acceptor.maximum_length == 8192

    def update(size_bytes=0, depth=0):
        nested = data.dataset(TextValue="x" * size_bytes)
        for _ in range(depth):
            nested = data.dataset(ContentSequence=[nested])
        return tdd.set(booking.treat, nested)

    assert [update(size_bytes=40_000), update(size_bytes=60_000)] == [0, 0x0213]
    assert [update(depth=6), update(depth=7) != 0] == [0, True]
    assert "deep" in tdd.comment
    large, small = image(110_000), image(90_000)
    assert [tdd.store(large, "TSM"), tdd.store(small, "TSM")] == [0xA700, 0]
    kept = {path.stem for path in (site.data_dir / "objects").rglob("*") if path.is_file()}
    wanted = (booking.plan, booking.instruction, small)
    assert kept == {instance.SOPInstanceUID for instance in wanted}
    site.complete(booking)
    assert site.tms.ending(booking.treat).state == "COMPLETED"


def test_associations_of_one_peer_and_of_all(limited):
    site = limited(associations=3, associations_per_peer=2)
    callers = [site.tdd] * 3 + [site.ost] * 2
    opened = [peer.associate("TSM", [Verification]) for peer in callers]
    assert [each.is_established for each in opened] == [True, True, False, True, False]
    assert site.tsm.logged("dicom association rejected")


def test_an_idle_association_is_ended(limited):
    site = limited(idle_s=0.3)
    association = site.tdd.associate("TSM", [Verification])
    association.join(stock.PATIENCE_S)
    assert association.is_aborted


def test_steps_in_a_session(limited):
    site = limited(steps_per_session=2)
    site.book(data.ACQUIRE, data.REGISTER, data.TREAT)
    with pytest.raises(Declined, match="409 The session has more than 2 steps"):
        site.tsm.open()
    assert site.tms.requests == []


def test_a_subscriber_that_falls_behind_delays_nobody_and_is_briefed_anew(limited):
    site = limited({"TDD": "tdd", "BOARD": "observer"}, queued_events=10)
    assert site.board.subscribe() == 0
    booking, released = site.begin(), threading.Event()
    session_uid = site.board.expect(1, ProcedureStepState="IN PROGRESS").uid
    site.board.on_event = lambda event: released.wait(stock.PATIENCE_S) and 0
    try:
        assert {site.tdd.set(booking.treat, data.progress(n)) for n in range(1, 15)} == {0}
        site.switch_on(booking)
        assert site.tsm.logged("device unreachable", device="BOARD", cause="does not keep up")
    finally:
        released.set()
    site.board.expect(1, session_uid, ProcedureStepState="IN PROGRESS")


def test_by_default_a_hundred_beams_pass_and_a_large_object_streams_to_disk(plain):
    metersets = dict.fromkeys(range(1, 101), 2.5)
    booking = plain.book(plan=data.plan(metersets=metersets))
    plain.tsm.open()
    plain.tdd.take()
    plain.ost.stop()
    before = psutil.Process(plain.tsm.pid).memory_info().rss
    large = image(64 << 20)
    plain.tdd.output(large, "TSM")
    assert psutil.Process(plain.tsm.pid).memory_info().rss - before < 32 << 20
    record = data.record(booking.plan, metersets)
    plain.tdd.finish(booking.treat, [plain.tdd.output(record, "TSM")])
    assert {beam.number: beam.delivered for beam in plain.closed().session.beams} == metersets


@pytest.mark.filterwarnings("ignore:Invalid value for VR UI")
def test_a_uid_that_spells_a_path_is_refused(plain, tmp_path):
    instance = image(2)
    instance.SOPInstanceUID = "../../escaped"
    assert plain.tdd.store(instance, "TSM") not in (0, None)
    assert list(tmp_path.rglob("*escaped*")) == []
