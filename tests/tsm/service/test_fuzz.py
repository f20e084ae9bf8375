"""A room's own devices, and the TMS, send the running service whatever hypothesis thinks of."""

from functools import partial

import anyio.from_thread
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pynetdicom.dsutils import encode

from protocols.net import EXPLICIT_VR, Command, Context, Link, Peer, Response, serve
from protocols.ups import Attributes
from tests.protocols.ups.strategies import damaged, odd_attributes
from tests.support import stock
from tests.support import stock_data as data
from tests.support.service_process import Declined
from tests.tsm.service.site import MONITORED

REQUESTS = 600
WORKLISTS = 60
CONTEXTS = [Context(syntax, (EXPLICIT_VR,)) for syntax in (stock.PULL, stock.EVENT)]


def good_requests(site, booking):
    """Each is the caller, the command, its type ID, the instance and the data set."""
    monitor, treat = booking.uids
    correction = site.ppms.output(data.registration(booking.plan), "TSM")
    record = site.tdd.output(data.record(booking.plan, {1: 10.0}))
    watching = data.dataset(ReceivingAE="PPMS", DeletionLock="TRUE", PatientName="Ph*")
    adjustment = data.workitem(data.ADJUST, "LINAC1", booking.plan, [correction])
    ready = data.progress(5, 1, MONITOR_STATE="READY", ACTIVATION=1, DEVIATION=0.5)
    updates = [
        ("TDD", treat, data.progress(10, 1, BEAM_STATE="ACTIVATED")),
        ("TDD", treat, data.result([record], 10, "Interlock")),
        ("PPMS", monitor, ready),
        ("PPMS", monitor, data.result([correction])),
    ]
    for title, _, update in updates:
        update.TransactionUID = site.devices[title].transaction_uid
    requests = [
        *((title, Command.N_SET, None, step, update) for title, step, update in updates),
        *(
            ("TDD", Command.N_EVENT_REPORT, 3, treat, data.progress(10, 1, BEAM_STATE=state))
            for state in ("ACTIVATED", "ON", "OFF")
        ),
        ("PPMS", Command.N_CREATE, None, "2.25.77", adjustment),
        ("PPMS", Command.N_ACTION, 3, f"{stock.GLOBAL}.1", watching),
        ("PPMS", Command.N_ACTION, 4, treat, watching),
        ("PPMS", Command.N_ACTION, 1, treat, data.dataset(ProcedureStepState="CANCELED")),
        ("PPMS", Command.C_FIND, None, "", data.workitem(data.MONITOR, "LINAC1", booking.plan)),
    ]
    return [(*request, encode(content, False, True)) for *request, content in requests]


@st.composite
def distorted(draw, attributes):
    """Odd attributes, put in at any depth."""
    sequences = [e.keyword for e in attributes.to_dataset() if e.VR == "SQ" and len(e.value)]
    if sequences and draw(st.integers(0, 3)):
        keyword = draw(st.sampled_from(sequences))
        first, *rest = attributes.items(keyword)
        return attributes.merged(Attributes.of(**{keyword: [draw(distorted(first)), *rest]}))
    return attributes.merged(draw(odd_attributes(1)))


@pytest.mark.timeout(600)
def test_every_request_gets_a_status_and_the_session_can_still_be_reported(build):
    site = build(MONITORED, {"LINAC2": {"GOOD": "tdd"}}).start(stop_grace_s=0.1, record_wait_s=0.1)
    booking = site.begin()
    requests, statuses = good_requests(site, booking), []
    tsm = Peer("TSM", stock.HOST, site.ports["TSM"])

    portal = site.enter_context(anyio.from_thread.start_blocking_portal())
    links = {
        title: site.enter_context(portal.wrap_async_context_manager(Link(title, tsm, CONTEXTS)))
        for title in MONITORED
    }

    @settings(max_examples=REQUESTS, suppress_health_check=list(HealthCheck))
    @given(request=st.sampled_from(requests), source=st.data())
    def send(request, source):
        title, command, type_id, uid, good = request
        odd = distorted(Attributes.decode(good, EXPLICIT_VR)).map(lambda a: a.encode(EXPLICIT_VR))
        content = source.draw(odd | damaged(good))
        ask = partial(
            links[title].request,
            command,
            stock.EVENT if command is Command.N_EVENT_REPORT else stock.PULL,
            sop_class_uid=None if command is Command.C_FIND else stock.PUSH,
            sop_instance_uid=uid,
            type_id=type_id,
            data=lambda _: content,
            timeout_s=stock.PATIENCE_S,
        )
        statuses.append(portal.call(ask).status)
        assert not [line for line in site.tsm.lines if "Traceback" in line]

    send()
    assert REQUESTS / 10 < statuses.count(0) < REQUESTS * 9 / 10

    other = site.book(data.TREAT, plan=data.plan("PHANTOM-2"), station="LINAC2")
    site.tsm.open("PHANTOM-2", "LINAC2")
    assert site.good.beam(site.good.take(), 1, "ON") == 0
    site.good.finish(other.treat, [site.good.output(data.record(other.plan))])
    assert site.tms.ending(other.treat).state == "COMPLETED"

    site.restart()
    assert len(site.tsm.report().messages) > REQUESTS / 2
    site.tsm.decide("close", reason="Enough")
    site.reported()
    assert [site.tms.ending(step).state for step in booking.uids] == ["CANCELED"] * 2


class OddTms:
    """Lists whatever it is given, and agrees to everything."""

    abstract_syntaxes = (stock.PULL,)
    listed = ()

    async def handle(self, request):
        for step in self.listed if request.command is Command.C_FIND else ():
            await request.pending(Response(0xFF00, data=step.encode(request.transfer_syntax)))
        return Response()


@pytest.mark.timeout(600)
def test_any_worklist_opens_or_is_declined_and_leaves_the_room_free(build):
    site, tms = build(), OddTms()
    booking = site.book()
    site.tms.steps[booking.treat].InputInformationSequence[1] = site.ost.add(booking.instruction)
    monitor, treat = (Attributes.from_dataset(step) for step in site.tms.steps.values())
    portal = site.enter_context(anyio.from_thread.start_blocking_portal())
    listener = serve("TMS", stock.HOST, site.ports["TMS"], [tms])
    site.enter_context(portal.wrap_async_context_manager(listener))
    site.ost.start()
    site.write_config()
    site.tsm.start()
    opened = []

    @settings(max_examples=WORKLISTS, suppress_health_check=list(HealthCheck))
    @given(listed=st.tuples(distorted(monitor), distorted(treat)))
    def open_and_close(listed):
        tms.listed = listed
        try:
            site.tsm.get("rooms/LINAC1/worklist")
            opened.append(site.tsm.open())
            site.tsm.decide("close", reason="Only looking")
        except Declined as error:
            assert str(error)[:3] in ("404", "409", "503")  # noqa: PT017
        if session := site.tsm.room().session:
            assert session.phase == "closed"
            assert site.tsm.report(session.uid).audit
        assert not [line for line in site.tsm.lines if "Traceback" in line]

    open_and_close()
    assert len(opened) > WORKLISTS / 4
    site.restart()
    assert site.tsm.room().session.phase == "closed"
