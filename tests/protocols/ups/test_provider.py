"""Our SCP, as stock pynetdicom sees it."""

from contextlib import asynccontextmanager
from dataclasses import replace
from types import SimpleNamespace

import anyio.lowlevel
import pydicom
import pytest
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian
from pynetdicom import evt

from protocols import Patient
from protocols.net import IMPLICIT_VR, Caller, Command, Limits, Refused, Request, serve
from protocols.ups import (
    FILTERED_GLOBAL_UID,
    GLOBAL_UID,
    Attributes,
    EventReceiver,
    Progress,
    ProgressReport,
    Provider,
    ScpStatus,
    State,
    Workitem,
    Worklist,
    changes,
)
from tests.protocols.ups.samples import (
    FAILURE,
    HOLDER,
    LINAC1,
    LINAC2,
    NOW,
    PLAN,
    RIVAL,
    TREAT,
    UID,
    code_dataset,
    dataset,
    implicit,
    in_state,
    nested,
    refused,
    scheduled,
)
from tests.protocols.ups.stock import EVENT, PULL, PUSH, QUERY, WATCH, Heard, stock_scp, stock_scu
from tests.support.environment import vendor_file


@asynccontextmanager
async def tms(*items, receivers=(), **scu_options):
    async with Worklist("TMS", receivers) as worklist:
        for item in items:
            worklist.add(item)
        async with (
            serve("TMS", "127.0.0.1", 0, [Provider(worklist)]) as server,
            stock_scu(server.port, **scu_options) as scu,
        ):
            yield worklist, scu


def new_step(**extra):
    required = {
        "ProcedureStepState": "SCHEDULED",
        "ScheduledProcedureStepPriority": "HIGH",
        "ProcedureStepLabel": "Fraction 1",
        "ScheduledProcedureStepStartDateTime": "20260309103000",
        "InputReadinessState": "READY",
        "ScheduledStationNameCodeSequence": [code_dataset(LINAC1)],
    }
    return dataset(**required | extra)


def progress(percent, **extra):
    item = dataset(ProcedureStepProgress=percent)
    return dataset(ProcedureStepProgressInformationSequence=[item], **extra)


def final_update():
    performed = dataset(
        PerformedStationNameCodeSequence=[code_dataset(LINAC1)],
        PerformedWorkitemCodeSequence=[code_dataset(TREAT)],
        PerformedProcedureStepStartDateTime="20260309103000",
        PerformedProcedureStepEndDateTime="20260309104000",
        OutputInformationSequence=[],
    )
    return dataset(
        TransactionUID=HOLDER, UnifiedProcedureStepPerformedProcedureSequence=[performed]
    )


def to(state, transaction_uid=HOLDER):
    return dataset(ProcedureStepState=state, TransactionUID=transaction_uid)


def watcher(**extra):
    return dataset(**{"ReceivingAE": "WATCHER", "DeletionLock": "FALSE"} | extra)


@pytest.mark.parametrize("syntax", [ImplicitVRLittleEndian, ExplicitVRLittleEndian])
@pytest.mark.parametrize(("context", "named"), [(PULL, PUSH), (PULL, PULL), (PUSH, PUSH)])
async def test_a_step_is_performed_whichever_class_the_commands_name(context, named, syntax):
    async with tms(scheduled(), classes=[context], syntaxes=[syntax]) as (worklist, scu):
        status, echo = await scu.send("n_action", to("IN PROGRESS"), 1, named, UID, msg_id=0)
        assert (status.Status, echo) == (0, to("IN PROGRESS"))
        assert await scu.status("n_action", to("IN PROGRESS", RIVAL), 1, named, UID) == 0xC301

        status, _ = await scu.send("n_action", to("COMPLETED"), 1, named, UID)
        assert status.Status == 0xC304
        assert "PerformedProcedureSequence" in status.ErrorComment

        assert await scu.status("n_set", final_update(), named, UID) == 0
        assert await scu.status("n_action", to("COMPLETED"), 1, named, UID) == 0
        assert await scu.status("n_action", to("COMPLETED"), 1, named, UID) == 0xB306
        assert worklist[UID].state is State.COMPLETED


async def test_an_update_without_the_right_transaction_uid_changes_nothing():
    held = in_state(State.IN_PROGRESS)
    async with tms(held) as (worklist, scu):
        for extra in ({}, {"TransactionUID": ""}, {"TransactionUID": RIVAL}):
            assert await scu.status("n_set", progress(50, **extra), PUSH, UID) == 0xC301
        assert worklist[UID] == held


async def test_command_elements_in_an_update_are_ignored():
    update = progress(
        50, TransactionUID=HOLDER, RequestedSOPInstanceUID=UID, AffectedSOPClassUID=PUSH
    )
    async with tms(in_state(State.IN_PROGRESS)) as (worklist, scu):
        assert await scu.status("n_set", update, PUSH, UID) == 0
        assert worklist[UID].progress.percent == 50
        assert min(worklist[UID].attributes.elements) > 0xFFFF


async def test_creation_takes_the_uid_from_the_command_or_the_data_set_or_makes_one():
    async with tms() as (worklist, scu):
        assert await scu.status("n_create", new_step(), PUSH, UID) == 0
        assert await scu.status("n_create", new_step(SOPInstanceUID="1.2.3.2"), PUSH) == 0
        assert await scu.status("n_create", new_step(), PUSH) == 0
        assert [item.uid[:5] for item in worklist.items] == ["1.2.3", "1.2.3", "2.25."]
        worklist.accept_create = False
        assert await scu.status("n_create", new_step(), PUSH) == 0x0124


async def test_no_step_can_be_created_twice_in_any_state():
    items = [in_state(state, f"1.2.3.{n}") for n, state in enumerate(State)]
    async with tms(*items) as (worklist, scu):
        for item in items:
            assert await scu.status("n_create", new_step(), PUSH, item.uid) == 0x0111
        assert list(worklist.items) == items


async def test_n_get_returns_what_is_asked_and_never_the_transaction_uid():
    async with tms(in_state(State.IN_PROGRESS)) as (_, scu):
        status, found = await scu.send("n_get", [0x00741000, 0x00081195, 0x00080018], PUSH, UID)
        assert (status.Status, found) == (0, dataset(ProcedureStepState="IN PROGRESS"))
        status, found = await scu.send("n_get", [0x00741000, 0x00280010], PUSH, UID)
        assert (status.Status, found) == (1, dataset(ProcedureStepState="IN PROGRESS"))
        status, found = await scu.send("n_get", [], PUSH, UID)
        assert found.InputInformationSequence[0].DICOMRetrievalSequence[0].RetrieveAETitle == "OST"
        assert "TransactionUID" not in found


async def test_each_wrong_request_gets_its_own_status():
    with stock_scp([EVENT], {}, "WATCHER") as peer:
        async with tms(scheduled(), receivers=[peer]) as (_, scu):
            for arguments, action, uid, status in [
                (to("IN PROGRESS"), 1, "1.9", 0xC307),
                (None, 2, "1.9", 0xC307),
                (watcher(), 3, "1.9", 0xC307),
                (watcher(), 4, "1.9", 0xC307),
                (to("PAUSED"), 1, UID, 0x0115),
                (None, 1, UID, 0x0115),
                (to("SCHEDULED"), 1, UID, 0xC303),
                (to("IN PROGRESS"), 1, GLOBAL_UID, 0xC314),
                (None, 2, GLOBAL_UID, 0xC314),
                (watcher(), 5, UID, 0xC314),
                (watcher(ReceivingAE="STRANGER"), 3, UID, 0xC308),
                (watcher(ReceivingAE=""), 3, UID, 0x0115),
                (watcher(DeletionLock="MAYBE"), 3, UID, 0x0115),
                (None, 6, UID, 0x0123),
            ]:
                assert await scu.status("n_action", arguments, action, PUSH, uid) == status
            assert await scu.status("n_get", [], PUSH, "1.9") == 0xC307
            assert await scu.status("n_set", progress(1), PUSH, "1.9") == 0xC307
            assert (await scu.send("n_delete", PUSH, UID)).Status == 0x0211
            assert await scu.status("n_get", [], "1.2.3", UID, meta_uid=PULL) == 0x0118


async def test_a_subscriber_hears_all_five_events_in_order():
    heard = Heard()
    with stock_scp([EVENT], {evt.EVT_N_EVENT_REPORT: heard.handle}, "WATCHER") as peer:
        async with tms(receivers=[peer]) as (worklist, scu):
            why = dataset(
                ReasonForCancellation="No beam",
                ProcedureStepDiscontinuationReasonCodeSequence=[code_dataset(FAILURE)],
            )
            assert await scu.status("n_action", watcher(), 3, PUSH, GLOBAL_UID) == 0
            assert await scu.status("n_create", new_step(), PUSH, UID) == 0
            assert await scu.status("n_action", to("IN PROGRESS"), 1, PUSH, UID) == 0
            assert await scu.status("n_set", progress(40, TransactionUID=HOLDER), PUSH, UID) == 0
            assert await scu.status("n_action", why, 2, PUSH, UID) == 0
            worklist.announce(ScpStatus(going_down=True, warm=False))

            def state(value):
                return dataset(ProcedureStepState=value, InputReadinessState="READY")

            why.RequestingAE = "DEVICE"
            assert [await heard.next() for _ in range(5)] == [
                (UID, 1, state("SCHEDULED")),
                (UID, 5, dataset(ScheduledStationNameCodeSequence=[code_dataset(LINAC1)])),
                (UID, 1, state("IN PROGRESS")),
                (UID, 3, progress(40)),
                (UID, 2, why),
            ]
            uid, type_id, information = await heard.next()
            assert (uid, type_id, information.SCPStatus) == (GLOBAL_UID, 4, "GOING DOWN")


async def test_a_filtered_subscription_locks_its_steps_until_it_ends():
    heard = Heard()
    other = scheduled("1.2.3.2", station=LINAC2)
    keys = watcher(
        DeletionLock="TRUE", ScheduledStationNameCodeSequence=[dataset(CodeValue="LINAC2")]
    )
    with stock_scp([EVENT], {evt.EVT_N_EVENT_REPORT: heard.handle}, "WATCHER") as peer:
        async with tms(scheduled(), other, receivers=[peer]) as (worklist, scu):
            assert await scu.status("n_action", watcher(), 5, PUSH, GLOBAL_UID) == 0
            assert await scu.status("n_action", keys, 3, PUSH, FILTERED_GLOBAL_UID) == 0
            for uid in (UID, other.uid):
                assert await scu.status("n_action", None, 2, PUSH, uid) == 0
            reports = [await heard.next() for _ in range(3)]
            assert [(uid, found.ProcedureStepState) for uid, _, found in reports] == [
                (other.uid, state) for state in ("SCHEDULED", "IN PROGRESS", "CANCELED")
            ]
            assert worklist.purge() == (UID,)
            for _ in range(2):
                assert await scu.status("n_action", watcher(), 4, PUSH, other.uid) == 0
            assert worklist.purge() == (other.uid,)


@pytest.mark.parametrize("sop_class", [PULL, WATCH, QUERY])
async def test_a_query_returns_the_requested_keys_of_the_matching_steps(sop_class):
    wanted = scheduled(patient=Patient("PH-2", "Fantôme^Eau"))
    wanted = wanted.amended(changes(stations=[LINAC1, LINAC2]), NOW)
    keys = dataset(
        SOPClassUID="",
        TransactionUID="",
        PatientName="",
        ScheduledProcedureStepStartDateTime="20260308000000-20260310235959",
        ScheduledStationNameCodeSequence=[
            dataset(CodeValue="LINAC2", CodingSchemeDesignator="", CodeMeaning="")
        ],
    )
    async with tms(scheduled("1.2.3.2"), wanted) as (_, scu):
        statuses, (found,) = await scu.find(keys, sop_class)
    assert statuses == [0xFF00, 0]
    assert found == dataset(
        SpecificCharacterSet="ISO_IR 100",
        SOPClassUID=PUSH,
        PatientName="Fantôme^Eau",
        ScheduledProcedureStepStartDateTime="20260309103000+0000",
        ScheduledStationNameCodeSequence=[code_dataset(LINAC2)],
    )


async def test_a_query_with_ignored_misprinted_or_invalid_keys():
    async with tms(scheduled()) as (_, scu):
        assert (await scu.find(dataset(PatientID="", TransactionUID=RIVAL)))[0] == [0xFF01, 0]
        two_items = dataset(ScheduledStationNameCodeSequence=[code_dataset(LINAC1)] * 2)
        assert await scu.find(two_items) == ([0xA900], [])
        misprinted = dataset()
        misprinted.add_new(0x00081016, "UI", "")
        assert (await scu.find(misprinted))[1] == [dataset(SOPClassUID=PUSH)]


async def test_a_real_answer_is_served_as_it_came():
    real = pydicom.dcmread(vendor_file("worklist-response.dcm"))
    keys = dataset(**{element.keyword: None for element in real})
    async with tms(Workitem(real.SOPInstanceUID, Attributes.from_dataset(real))) as (_, scu):
        _, (found,) = await scu.find(keys)
    assert list(found) == list(real)


async def test_c_cancel_ends_a_query_and_the_association_goes_on():
    class Held(Provider):
        """Finishes its first answer only when the C-CANCEL is in."""

        async def handle(self, request):
            send = request.origin.pending

            async def pending(response):
                await send(response)
                while request.abstract_syntax == PULL and not request.cancelled:
                    await anyio.lowlevel.checkpoint()

            request.origin = SimpleNamespace(pending=pending)
            return await super().handle(request)

    worklist = Worklist("TMS")
    for n in range(3):
        worklist.add(scheduled(f"1.2.3.{n}"))
    async with (
        serve("TMS", "127.0.0.1", 0, [Held(worklist)]) as server,
        stock_scu(server.port) as scu,
    ):
        assert (await scu.find(dataset(PatientID=""), cancel=True))[0] == [0xFF00, 0xFE00]
        assert len((await scu.find(dataset(PatientID=""), WATCH))[1]) == 3


def request(command, data, abstract_syntax=PULL):
    return Request(
        command=command,
        caller=Caller("DEVICE", "127.0.0.1"),
        abstract_syntax=abstract_syntax,
        transfer_syntax=IMPLICIT_VR,
        sop_instance_uid=UID,
        type_id=1,
        data=data,
    )


@pytest.mark.parametrize(("sop_class", "own_only"), [(PULL, True), (WATCH, False), (QUERY, False)])
async def test_the_backend_learns_whether_a_query_came_on_pull(sop_class, own_only):
    asked = []

    class Backend:
        async def candidates(self, caller, *, own_only):
            asked.append(own_only)
            return []

    await Provider(Backend()).handle(request(Command.C_FIND, implicit(0x00100020, b""), sop_class))
    assert asked == [own_only]


@pytest.mark.parametrize(("data", "cause"), [(b"\x10\x00\x20", "cut short"), (nested(3), "deeper")])
@pytest.mark.parametrize(
    ("command", "status"),
    [
        (Command.C_FIND, 0xA900),
        (Command.N_CREATE, 0x0106),
        (Command.N_SET, 0x0106),
        (Command.N_ACTION, 0x0115),
    ],
)
async def test_malformed_data_gets_a_status_that_names_the_cause(command, status, data, cause):
    provider = Provider(Worklist("TMS"), Limits(max_sequence_depth=2))
    with refused(status, cause):
        await provider.handle(request(command, data))


async def test_a_large_data_set_is_read_and_checked_like_any_other():
    worklist = Worklist("TMS")
    worklist.add(scheduled())
    images = [replace(PLAN, sop_instance_uid=f"1.2.9.{n}") for n in range(500)]
    data = changes(inputs=images).encode(IMPLICIT_VR)
    with refused(0x0106, "cut short"):
        await Provider(worklist).handle(request(Command.N_SET, data[:-1]))
    await Provider(worklist).handle(request(Command.N_SET, data))
    assert list(worklist[UID].inputs) == images


async def test_an_event_is_acknowledged_or_refused_as_its_handler_says():
    received = []

    async def on_event(caller, uid, event, received_at):
        received.append((caller.ae_title, uid, event))
        if event.progress.percent == 2:
            raise Refused(0x0110, "The monitor is not ready")

    async with (
        serve("TMS", "127.0.0.1", 0, [EventReceiver(on_event)]) as server,
        stock_scu(server.port, [EVENT]) as scu,
    ):
        assert await scu.status("n_event_report", progress(1), 3, PUSH, UID) == 0
        status, _ = await scu.send("n_event_report", progress(2), 3, PUSH, UID)
        assert (status.Status, status.ErrorComment) == (0x0110, "The monitor is not ready")
        assert await scu.status("n_event_report", progress(3), 9, PUSH, UID) == 0x0113
        assert await scu.status("n_set", progress(4), PUSH, UID) == 0x0211
    assert received == [("DEVICE", UID, ProgressReport(Progress(n))) for n in (1, 2)]
