"""The benchmark's own devices, baselines and patients, held against independent code."""

import io
import json

import anyio
import pydicom
import pytest
from pynetdicom import AE, evt

from protocols import rt
from protocols.dpdw import codes
from protocols.ups import EVENT
from tsm.bench import _messages as messages
from tsm.bench._cases import Templates
from tsm.bench._department import Bench
from tsm.bench._end import Device
from tsm.bench._processes import first_line, free_port, lean_end, program
from tsm.bench._relay import baseline
from tsm.bench._wire import Route
from tsm.bench.results import BenchError, Counts

STEP_UID = "2.25.7"


@pytest.fixture(scope="module")
def templates():
    return Templates(plan_bytes=300_000)


@pytest.fixture
def stock_peer(templates):
    """Grants ON and refuses OFF, and keeps what it is sent."""
    got = []

    def on_event(event):
        progress = event.event_information.ProcedureStepProgressInformationSequence[0]
        got.append(progress.ProcedureStepProgressParametersSequence[1].TextValue)
        return (0 if got[-1] == "ON" else 0x0110), None

    def on_store(event):
        got.append((event.request.AffectedSOPInstanceUID, event.dataset))
        return 0

    entity = AE("STOCK")
    entity.add_supported_context(EVENT)
    entity.add_supported_context(templates.ct_slice.sop_class_uid)
    handlers = [(evt.EVT_N_EVENT_REPORT, on_event), (evt.EVT_C_STORE, on_store)]
    server = entity.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
    yield server.server_address[1], got
    entity.shutdown()


async def test_a_lean_end_is_understood_by_pynetdicom_and_notes_each_status(stock_peer):
    port, got = stock_peer
    async with lean_end() as end:
        route = Route("TDD", "STOCK", port, EVENT)
        trips = await end.call(Device.send, route, messages.on_and_off(STEP_UID), 2)
        await end.call(Device.hang_up)
    assert got == ["ON", "OFF"] * 2
    assert [trip.status for trip in trips] == [0, 0x0110] * 2


async def test_a_series_is_whole_slices_with_a_uid_each(stock_peer, templates):
    port, got = stock_peer
    uids = templates.slice_uids(3)
    async with lean_end() as end:
        route = Route("PPAS", "STOCK", port, templates.ct_slice.sop_class_uid)
        assert (await end.call(Device.store, route, templates.ct_slice, uids)).status == 0
    assert len(set(uids)) == 3
    assert [(named, image.SOPInstanceUID) for named, image in got] == [(uid, uid) for uid in uids]
    assert {(i.Rows, i.Columns, len(i.PixelData)) for _, i in got} == {(512, 512, 2 * 512 * 512)}


async def test_a_lean_end_answers_the_stock_tdd_and_notes_when_its_events_came():
    async with (
        lean_end() as end,
        program("tsm.bench._baselines", "tdd", "TDD", "END", end.port, STEP_UID, 2) as tdd,
    ):
        trips = json.loads(await first_line(tdd, "the TDD"))
        assert await end.call(Device.received) == {"END": 4}
        first_on_at = await end.call(Device.arrival, STEP_UID, 3)
        first_off_at = await end.call(Device.arrival, STEP_UID, 3, b"OFF")
    assert [status for *_, status in trips] == [0, 0]
    assert trips[0][0] < first_on_at < trips[0][1] < first_off_at < trips[1][0]


@pytest.mark.parametrize("name", ["floor", "tuned", "stock"])
async def test_each_baseline_answers_with_the_monitors_own_status(
    name, stock_peer, templates, tmp_path
):
    port, got = stock_peer
    async with lean_end() as tdd, lean_end() as monitor:
        monitor.port = port
        bench = Bench(Counts(), tmp_path, templates, tdd, monitor, monitor)
        async with baseline(bench, name) as route:
            requests = messages.on_and_off(STEP_UID)
            trips = await tdd.call(Device.send, route, requests)
            await tdd.call(Device.hang_up)
    assert got == ["ON", "OFF"]
    assert [trip.status for trip in trips] == [0, 0x0110]
    if name == "floor":
        assert requests[0].data in await anyio.Path(tmp_path, "floor").read_bytes()


async def test_an_end_that_finds_nobody_listening_says_so():
    async with lean_end() as end:
        with pytest.raises(BenchError, match=r"gave up: .*refused"):
            await end.call(Device.send, Route("TDD", "TSM", free_port(), EVENT), [])


def test_a_cases_files_say_what_its_values_do_and_belong_together(templates):
    case, other = (templates.case("ROOM1", [codes.TREAT]) for _ in range(2))
    assert rt.read_plan(case.file(case.plan.ref)) == case.plan
    assert rt.read_instruction(case.file(case.instruction.ref)).plan_uid == (
        case.plan.ref.sop_instance_uid
    )
    record = rt.read_record(case.file(case.record.ref))
    assert rt.check_record(case.plan.patient, case.plan, case.instruction, record) == ()
    assert rt.account(case.plan, case.instruction, [record]).complete
    assert rt.check_record(other.plan.patient, other.plan, other.instruction, record)


def test_a_large_plan_is_large_by_its_control_points(templates):
    content = templates.files[templates.plan.ref]
    beams = pydicom.dcmread(io.BytesIO(content)).BeamSequence
    assert 300_000 <= len(content) < 330_000
    assert sum(len(beam.ControlPointSequence) for beam in beams) > 300
