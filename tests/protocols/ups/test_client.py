"""Our clients, against stock pynetdicom playing the TMSs that are met in practice."""

import re
import threading
from datetime import timedelta

import pydicom
import pytest
from pydicom.uid import ImplicitVRLittleEndian
from pynetdicom import evt
from structlog.testing import capture_logs

from protocols import Patient
from protocols.net import DicomError, Limits, NoAnswer, NotSupported
from protocols.ups import (
    FILTERED_GLOBAL_UID,
    GLOBAL_UID,
    Attributes,
    Cancellation,
    EventSender,
    Progress,
    ProgressReport,
    State,
    UpsClient,
    changes,
)
from tests.protocols.ups.samples import (
    FAILURE,
    HOLDER,
    LATER,
    LINAC2,
    NOW,
    UID,
    dataset,
    in_state,
    refused,
    scheduled,
)
from tests.protocols.ups.stock import EVENT, PULL, PUSH, QUERY, WAIT_S, WATCH, Heard, stock_scp
from tests.support.environment import vendor_file

HALF = changes(progress=Progress(50))


class Tms:
    """Records each request, and gives the answers that it is told to."""

    def __init__(self, found=(), status=0, final=0):
        self.found, self.status, self.final = found, status, final
        self.events = []
        self.handlers = {
            evt.EVT_C_FIND: self._find,
            **dict.fromkeys((evt.EVT_N_ACTION, evt.EVT_N_SET, evt.EVT_N_CREATE), self._answer),
            evt.EVT_N_GET: lambda event: (0, self.found[0] if self.found else None),
        }

    def _find(self, event):
        self.events.append(event)
        yield from ((0xFF00, identifier) for identifier in self.found)
        yield self.final, None

    def _answer(self, event):
        self.events.append(event)
        return dataset(Status=self.status, ErrorComment="Because"), None


async def test_a_tms_that_accepts_only_pull_is_enough_to_perform_its_real_step():
    tms = Tms([pydicom.dcmread(vendor_file("worklist-response.dcm"))])
    with stock_scp([PULL], tms.handlers, syntaxes=[ImplicitVRLittleEndian]) as peer:
        async with UpsClient("TSM", peer) as ups:
            await ups.echo()
            (item,) = await ups.find(station="FX1", state=State.SCHEDULED, start=NOW, end=LATER)
            for unsupported in (
                lambda: ups.create(scheduled()),
                lambda: ups.subscribe(item.uid, "TSM"),
                lambda: ups.find(watch=True),
                lambda: ups.report(item.uid, ProgressReport(Progress(1))),
            ):
                with pytest.raises(NotSupported, match="TMS at"):
                    await unsupported()
            assert await ups.change_state(item.uid, State.IN_PROGRESS, HOLDER) == 0
            assert await ups.set(item.uid, HOLDER, HALF) == 0

    _, claim, update = tms.events
    assert len({event.assoc for event in tms.events}) == 1
    assert (item.patient.id, len(item.inputs)) == ("202304061", 2)
    for event in (claim, update):
        assert (event.context.abstract_syntax, event.request.RequestedSOPClassUID) == (PULL, PUSH)
        assert event.request.RequestedSOPInstanceUID == item.uid
    assert claim.action_type == 1
    assert claim.action_information == dataset(
        ProcedureStepState="IN PROGRESS", TransactionUID=HOLDER
    )
    assert update.modification_list == dataset(
        TransactionUID=HOLDER,
        ProcedureStepProgressInformationSequence=[dataset(ProcedureStepProgress=50)],
    )


@pytest.mark.parametrize(
    "bounds", [{"start": NOW}, {"end": NOW}, {"start": NOW, "end": NOW + timedelta(1)}]
)
async def test_a_query_sends_a_full_range_and_asks_for_what_a_performer_needs(bounds):
    tms = Tms()
    with stock_scp([PULL], tms.handlers) as peer:
        async with UpsClient("TSM", peer) as ups:
            assert await ups.find(station=LINAC2, state=State.SCHEDULED, **bounds) == []
    keys = tms.events[0].identifier
    assert tms.events[0].request.AffectedSOPClassUID == PULL
    assert re.fullmatch(r"\d{14}-\d{14}", keys.ScheduledProcedureStepStartDateTime)
    assert f"{NOW.astimezone():%Y%m%d%H%M%S}" in keys.ScheduledProcedureStepStartDateTime
    assert keys.ProcedureStepState == "SCHEDULED"
    assert list(keys.ScheduledStationNameCodeSequence) == [
        dataset(CodeValue="LINAC2", CodingSchemeDesignator="", CodeMeaning="")
    ]
    assert "TransactionUID" not in keys
    assert {element.keyword for element in keys if element.is_empty} >= {
        *("SOPInstanceUID", "PatientID", "PatientName", "PatientBirthDate", "PatientSex"),
        *("StudyInstanceUID", "ProcedureStepLabel", "InputReadinessState", "TreatmentSessionUID"),
        *("ScheduledWorkitemCodeSequence", "InputInformationSequence"),
        "ScheduledProcessingParametersSequence",
    }


async def test_steps_that_contradict_the_query_are_dropped_and_extra_keys_are_kept():
    wanted = scheduled().amended(Attributes.of(AccessionNumber="7", TransactionUID=HOLDER), NOW)
    others = [
        scheduled("1.2.3.2", patient=Patient("PH-10")),
        scheduled("1.2.3.3", station=LINAC2),
        in_state(State.COMPLETED, "1.2.3.4"),
    ]
    tms = Tms([item.published.to_dataset() for item in (wanted, *others, wanted)])
    with stock_scp([QUERY], tms.handlers) as peer:
        async with UpsClient("TSM", peer) as ups:
            (item,) = await ups.find(
                station="LINAC1", state=State.SCHEDULED, patient_id="PH-1", watch=True
            )
            assert [step.uid for step in await ups.find(uid="1.2.3.3", watch=True)] == ["1.2.3.3"]
    assert (item.uid, item.attributes.get("AccessionNumber")) == (UID, "7")


async def test_a_query_that_fails_part_way_returns_no_partial_worklist():
    tms = Tms([scheduled().published.to_dataset()], final=0xA700)
    with stock_scp([PULL], tms.handlers) as peer:
        async with UpsClient("TSM", peer) as ups:
            with refused(0xA700, "TMS at"):
                await ups.find()


@pytest.mark.parametrize(
    ("answer", "cause"),
    [(dataset(PatientID="1"), "no valid UID"), (scheduled().published.to_dataset(), "deeper")],
)
async def test_an_unusable_answer_is_one_clear_error(answer, cause):
    with stock_scp([PULL], Tms([answer]).handlers) as peer:
        async with UpsClient("TSM", peer, Limits(max_sequence_depth=1)) as ups:
            with pytest.raises(DicomError, match=f"TMS at .*{cause}"):
                await ups.find()
            await ups.echo()


async def test_ff00_is_success_and_is_warned_about_once():
    with stock_scp([PULL], Tms(status=0xFF00).handlers) as peer, capture_logs() as logs:
        async with UpsClient("TSM", peer) as ups:
            assert [await ups.set(UID, HOLDER, HALF) for _ in range(3)] == [0, 0, 0]
    assert [entry["log_level"] for entry in logs if "FF00" in entry["event"]] == ["warning"]


async def test_ff00_does_not_acknowledge_an_event():
    with stock_scp([EVENT], {evt.EVT_N_EVENT_REPORT: lambda event: (0xFF00, None)}) as peer:
        async with UpsClient("TDD", peer) as ups:
            with refused(0xFF00):
                await ups.report(UID, ProgressReport(Progress(1)))


async def test_a_warning_is_returned_and_a_failure_is_raised_with_its_comment():
    tms = Tms(status=0xB306)
    with stock_scp([PULL], tms.handlers) as peer:
        async with UpsClient("TSM", peer) as ups:
            assert await ups.change_state(UID, State.COMPLETED, HOLDER) == 0xB306
            tms.status = 0xC301
            with refused(0xC301, "TMS at .*Because"):
                await ups.change_state(UID, State.COMPLETED, HOLDER)


@pytest.mark.parametrize("ask", [lambda ups: ups.get(UID), lambda ups: ups.set(UID, HOLDER, HALF)])
async def test_a_tms_that_never_answers_is_a_timeout_that_names_it(ask):
    done = threading.Event()

    def stall(event):
        done.wait(WAIT_S)
        return 0, None

    with stock_scp([PULL], {evt.EVT_N_SET: stall, evt.EVT_N_GET: stall}) as peer:
        async with UpsClient("TSM", peer, Limits(response_timeout_s=0.3)) as ups:
            await ups.link.connect(WAIT_S)
            with pytest.raises(NoAnswer, match="TMS at"):
                await ask(ups)
            done.set()


async def test_n_get_reads_a_step_and_never_invents_a_state():
    item = in_state(State.COMPLETED)
    tms = Tms([item.attributes.to_dataset()])
    with stock_scp([WATCH], tms.handlers) as peer:
        async with UpsClient("TSM", peer) as ups:
            assert (await ups.get(UID)).attributes == item.attributes
            tms.found = ()
            with pytest.raises(DicomError, match="without the step's state"):
                await ups.get(UID)


async def test_creation_and_the_other_actions_carry_the_standards_attributes():
    tms = Tms()
    with stock_scp([PUSH, WATCH], tms.handlers) as peer:
        async with UpsClient("TSM", peer) as ups:
            await ups.create(scheduled().completed_for_service(NOW))
            await ups.request_cancel(UID, Cancellation(FAILURE, "Why", contact_name="Desk"))
            await ups.subscribe(FILTERED_GLOBAL_UID, "A", True, Attributes.of(PatientID="PH*"))
            await ups.unsubscribe(UID, "A")
            await ups.suspend("A")
    created, *actions = tms.events
    assert created.request.AffectedSOPInstanceUID == UID
    assert created.attribute_list["TransactionUID"].is_empty
    assert "SOPInstanceUID" not in created.attribute_list
    assert "ScheduledProcedureStepModificationDateTime" not in created.attribute_list
    assert [
        (e.action_type, e.context.abstract_syntax, e.request.RequestedSOPInstanceUID)
        for e in actions
    ] == [
        (2, PUSH, UID),
        (3, WATCH, FILTERED_GLOBAL_UID),
        (4, WATCH, UID),
        (5, WATCH, GLOBAL_UID),
    ]
    cancel, subscribe, *endings = (event.action_information for event in actions)
    assert (cancel.ReasonForCancellation, cancel.ContactDisplayName) == ("Why", "Desk")
    assert subscribe == dataset(PatientID="PH*", ReceivingAE="A", DeletionLock="TRUE")
    assert endings == [dataset(ReceivingAE="A")] * 2


@pytest.mark.parametrize(
    "roles",
    [{"scu_role": False, "scp_role": True}, {"scu_role": True, "scp_role": False}, {}],
    ids=["accepted", "refused", "ignored"],
)
async def test_events_arrive_whatever_becomes_of_role_selection(roles):
    heard = Heard()
    with stock_scp([EVENT], {evt.EVT_N_EVENT_REPORT: heard.handle}, **roles) as peer:
        async with EventSender("TSM", peer) as sender:
            await sender.report(UID, ProgressReport(Progress(50)))
    assert await heard.next() == (UID, 3, HALF.to_dataset())
