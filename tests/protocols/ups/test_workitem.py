import pickle
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone

import pydicom
import pytest
from pydantic import TypeAdapter

from protocols import Code, Patient
from protocols.net import EXPLICIT_VR, IMPLICIT_VR
from protocols.ups import (
    GLOBAL_UID,
    PUSH,
    Attributes,
    Cancellation,
    Contact,
    Parameter,
    Progress,
    State,
    Workitem,
    changes,
)
from tests.protocols.ups.samples import (
    FAILURE,
    HOLDER,
    LATER,
    LINAC1,
    LINAC2,
    NOW,
    PATIENT,
    PERFORMED,
    PLAN,
    RECORD,
    RIVAL,
    TREAT,
    UID,
    implicit,
    in_state,
    item_of,
    refused,
    scheduled,
)
from tests.support.environment import vendor_file

PERFORMED_SEQUENCE = "UnifiedProcedureStepPerformedProcedureSequence"
PROGRESS_SEQUENCE = "ProcedureStepProgressInformationSequence"
HALF = changes(progress=Progress(50))
TYPE_1 = [
    "ProcedureStepState",
    "ScheduledProcedureStepPriority",
    "ProcedureStepLabel",
    "ScheduledProcedureStepStartDateTime",
    "InputReadinessState",
]


def change(state, transaction_uid):
    return lambda item: item.change_state(state, transaction_uid, LATER)


def update(transaction_uid):
    return lambda item: (item.set(HALF, transaction_uid, LATER), 0)


def request_cancel(item):
    return item.request_cancel(Cancellation(), LATER)


# PS3.4 table CC.1.1-2. Columns: SCHEDULED, IN PROGRESS, COMPLETED, CANCELED.
STATE_TABLE = {
    "claim": (change(State.IN_PROGRESS, HOLDER), "0000 C302 C300 C300"),
    "complete": (change(State.COMPLETED, HOLDER), "C310 0000 B306 C300"),
    "cancel": (change(State.CANCELED, HOLDER), "C310 0000 C300 B304"),
    "claim, rival": (change(State.IN_PROGRESS, RIVAL), "0000 C301 C301 C301"),
    "complete, rival": (change(State.COMPLETED, RIVAL), "C310 C301 C301 C301"),
    "cancel, rival": (change(State.CANCELED, RIVAL), "C310 C301 C301 C301"),
    "claim, no UID": (change(State.IN_PROGRESS, ""), "C301 C301 C301 C301"),
    "complete, no UID": (change(State.COMPLETED, ""), "C301 C301 C301 C301"),
    "cancel, no UID": (change(State.CANCELED, ""), "C301 C301 C301 C301"),
    "schedule": (change(State.SCHEDULED, HOLDER), "C303 C303 C303 C303"),
    "schedule, no UID": (change(State.SCHEDULED, ""), "C303 C303 C303 C303"),
    "request cancel": (request_cancel, "0000 0000 C311 B304"),
    "set": (update(HOLDER), "C310 0000 C300 C300"),
    "set, rival": (update(RIVAL), "C310 C301 C300 C300"),
    "set, no UID": (update(""), "0000 C301 C300 C300"),
}
NEXT_STATE = {
    ("claim", State.SCHEDULED): State.IN_PROGRESS,
    ("claim, rival", State.SCHEDULED): State.IN_PROGRESS,
    ("complete", State.IN_PROGRESS): State.COMPLETED,
    ("cancel", State.IN_PROGRESS): State.CANCELED,
    ("request cancel", State.SCHEDULED): State.CANCELED,
}


@pytest.mark.parametrize("state", State)
@pytest.mark.parametrize("row", STATE_TABLE)
def test_each_cell_of_the_state_table(row, state):
    operation, statuses = STATE_TABLE[row]
    expected = int(dict(zip(State, statuses.split(), strict=True))[state], 16)
    before = in_state(state)
    if expected >= 0xC000:
        with refused(expected, r": \w.{,63}$"):
            operation(before)
    else:
        after, status = operation(before)
        assert (status, after.state) == (expected, NEXT_STATE.get((row, state), state))
        assert status == 0 or after == before


def test_a_step_cancelled_before_any_claim_can_no_longer_be_claimed():
    item, _ = request_cancel(scheduled())
    with refused(0xC300):
        item.change_state(State.IN_PROGRESS, HOLDER, NOW)


@pytest.mark.parametrize("transaction_uid", ["", RIVAL])
def test_nobody_can_act_on_a_step_that_the_scp_started_itself(transaction_uid):
    item = scheduled().forced(State.IN_PROGRESS, NOW)
    with refused(0xC301):
        item.change_state(State.CANCELED, transaction_uid, NOW)
    with refused(0xC301):
        item.set(HALF, transaction_uid, NOW)


@pytest.mark.parametrize(
    "keyword",
    [
        "PerformedStationNameCodeSequence",
        "PerformedWorkitemCodeSequence",
        "PerformedProcedureStepStartDateTime",
        "PerformedProcedureStepEndDateTime",
        "OutputInformationSequence",
    ],
)
def test_completion_needs_each_performed_attribute(keyword):
    partial = changes(performed=PERFORMED).first(PERFORMED_SEQUENCE).without(keyword)
    item = in_state(State.IN_PROGRESS).set(
        Attributes.of(**{PERFORMED_SEQUENCE: [partial]}), HOLDER, NOW
    )
    assert item.unmet(State.COMPLETED) == (keyword,)
    with refused(0xC304, keyword):
        item.change_state(State.COMPLETED, HOLDER, NOW)


def test_completion_needs_a_final_update_but_no_outputs():
    item, _ = scheduled().change_state(State.IN_PROGRESS, HOLDER, NOW)
    with refused(0xC304):
        item.change_state(State.COMPLETED, HOLDER, NOW)
    item = item.set(changes(performed=replace(PERFORMED, outputs=())), HOLDER, NOW)
    assert item.change_state(State.COMPLETED, HOLDER, NOW)[0].state is State.COMPLETED


@pytest.mark.parametrize("state", [State.COMPLETED, State.CANCELED])
@pytest.mark.parametrize(
    "keyword",
    [
        "ScheduledProcedureStepPriority",
        "ScheduledProcedureStepStartDateTime",
        "InputReadinessState",
    ],
)
def test_both_final_states_need_the_scheduling_attributes(state, keyword):
    item = Workitem(UID, in_state(State.IN_PROGRESS).attributes.without(keyword), HOLDER)
    with refused(0xC304, keyword):
        item.change_state(state, HOLDER, NOW)


def test_a_cancellation_with_no_reason_is_given_one_and_a_time():
    item = in_state(State.IN_PROGRESS).set(HALF, HOLDER, NOW)
    item, _ = item.change_state(State.CANCELED, HOLDER, LATER)
    assert item.cancellation == Cancellation(Code("110513", "DCM"), at=LATER)
    assert item.progress.percent == 50


def test_a_performers_own_reason_and_time_are_kept():
    why = Cancellation(FAILURE, "Interlock", NOW)
    item = in_state(State.IN_PROGRESS).set(
        changes(progress=Progress(0), cancellation=why), HOLDER, NOW
    )
    item, _ = item.change_state(State.CANCELED, HOLDER, LATER)
    assert (item.cancellation, item.progress.percent) == (why, 0)


def test_the_scp_can_end_a_step_whose_transaction_uid_is_lost():
    why = Cancellation(FAILURE, "Ended by the operator")
    item = in_state(State.IN_PROGRESS).forced(State.CANCELED, LATER, cancellation=why)
    assert (item.state, item.outputs) == (State.CANCELED, (RECORD,))
    assert item.cancellation == replace(why, at=LATER)
    assert item.progress.percent is None
    assert item.change_state(State.CANCELED, HOLDER, LATER)[1] == 0xB304


def test_creation_takes_sop_uids_in_the_data_set_and_fills_type_2_attributes():
    held = scheduled().attributes
    sparse = Attributes.of(
        **{keyword: held.get(keyword) for keyword in TYPE_1},
        SOPClassUID=PUSH,
        SOPInstanceUID=UID,
        TransactionUID="",
        ProcedureStepProgressInformationSequence=[Attributes.of(ProcedureStepProgress="")],
    )
    attributes = Workitem.create(UID, sparse, LATER).attributes
    assert attributes.get("ScheduledProcedureStepModificationDateTime") == "20260309104000+0000"
    assert attributes.get("WorklistLabel") == "DEFAULT"
    assert (attributes.get("PatientName"), attributes.get(PROGRESS_SEQUENCE)) == ("", ())
    assert "TransactionUID" not in attributes


@pytest.mark.parametrize("keyword", TYPE_1)
def test_creation_needs_each_type_1_attribute_with_a_value(keyword):
    attributes = scheduled().attributes
    with refused(0x0120, keyword):
        Workitem.create(UID, attributes.without(keyword), NOW)
    with refused(0x0121, keyword):
        Workitem.create(UID, attributes.merged(Attributes.of(**{keyword: ""})), NOW)


@pytest.mark.parametrize(
    ("extra", "status"),
    [
        (Attributes.of(ProcedureStepState="IN PROGRESS"), 0xC309),
        (Attributes.of(TransactionUID=HOLDER), 0x0106),
        (HALF, 0x0106),
        (changes(performed=PERFORMED), 0x0106),
        (Attributes.of(ScheduledProcedureStepPriority="URGENT"), 0x0106),
        (Attributes.of(InputReadinessState="SOON"), 0x0106),
        (Attributes.of(ScheduledProcedureStepStartDateTime="20260231"), 0x0106),
    ],
)
def test_creation_refuses_wrong_values(extra, status):
    with refused(status):
        Workitem.create(UID, scheduled().attributes.merged(extra), NOW)


@pytest.mark.parametrize("uid", ["", "../step", "1." * 40 + "1", GLOBAL_UID])
def test_creation_refuses_what_cannot_be_a_steps_uid(uid):
    with refused(0x0117):
        Workitem.create(uid, scheduled().attributes, NOW)


@pytest.mark.parametrize(
    "wrong",
    [
        Attributes.of(SOPInstanceUID="1.2.3.2"),
        Attributes.of(ProcedureStepState="COMPLETED"),
        Attributes.of(PatientID="PH-2"),
        Attributes.of(PatientName="Phantom^Lung"),
        Attributes.of(PatientBirthDate="19990101"),
        Attributes.of(PatientSex="F"),
        Attributes.of(IssuerOfPatientID="Elsewhere"),
        Attributes.of(AdmissionID="7"),
        Attributes.of(ReferencedRequestSequence=[Attributes.of(AccessionNumber="7")]),
        Attributes.of(ReplacedProcedureStepSequence=[Attributes.of(ReferencedSOPInstanceUID="1")]),
        changes(progress=Progress(101)),
        changes(progress=Progress(-1)),
        Attributes.of(**{PROGRESS_SEQUENCE: [Attributes.of(ProcedureStepProgress="half")]}),
        Attributes.of(**{PROGRESS_SEQUENCE: [Attributes.of(), Attributes.of()]}),
        Attributes.of(
            **{PERFORMED_SEQUENCE: [Attributes.of(PerformedProcedureStepEndDateTime="now")]}
        ),
        Attributes({0x00404021: ("LO", "not a sequence")}),
    ],
    ids=repr,
)
def test_an_update_may_not_change_identity_or_state_or_hold_wrong_values(wrong):
    with refused(0x0106):
        in_state(State.IN_PROGRESS).set(HALF.merged(wrong), HOLDER, NOW)


def test_an_update_may_not_empty_a_required_attribute():
    with refused(0x0121):
        in_state(State.IN_PROGRESS).set(Attributes.of(InputReadinessState=""), HOLDER, NOW)


def test_an_update_may_echo_what_it_may_not_change():
    item = in_state(State.IN_PROGRESS)
    echo = item.published.merged(HALF).merged(Attributes.of(PatientName="", TransactionUID=HOLDER))
    assert item.set(echo, HOLDER, LATER) == item.set(HALF, HOLDER, LATER)


def test_an_update_replaces_sequences_whole_and_is_idempotent():
    item = in_state(State.IN_PROGRESS).set(changes(progress=Progress(10, "Beam 1")), HOLDER, NOW)
    once = item.set(HALF, HOLDER, LATER)
    assert (once.progress, once.performed) == (Progress(50), PERFORMED)
    assert (
        once.attributes.get("ScheduledProcedureStepModificationDateTime") == "20260309104000+0000"
    )
    assert once.set(HALF, HOLDER, LATER) == once
    assert item.progress.percent == 10


@pytest.mark.parametrize("syntax", [EXPLICIT_VR, IMPLICIT_VR])
def test_every_value_survives_the_wire(syntax):
    parameters = (
        Parameter(Code("A", "99T", "Text"), "words"),
        Parameter(Code("A_CODE_OF_OVER_16_CHARACTERS", "99T", "Count"), 0.0),
        Parameter(Code("C", "99T", "Length"), -1.25, Code("mm", "UCUM")),
    )
    progress = Progress(12.5, "Arc", parameters, (Contact("tel:100", "Console"),))
    ended = datetime(2026, 3, 9, 5, 45, 1, 250_000, timezone(-timedelta(hours=3, minutes=30)))
    performed = replace(PERFORMED, ended=ended, parameters=parameters, description="Done")
    sent = changes(
        progress=progress,
        performed=performed,
        inputs=[PLAN, RECORD],
        ready=False,
        stations=[LINAC2, LINAC1],
        parameters=parameters,
    )
    item = scheduled(treatment_session_uid="1.2.6").amended(sent, NOW)
    item = Workitem(UID, Attributes.decode(item.attributes.encode(syntax), syntax))

    assert (item.progress, item.performed, item.parameters) == (progress, performed, parameters)
    assert (item.inputs, item.outputs, item.stations) == (
        (PLAN, RECORD),
        (RECORD,),
        (LINAC2, LINAC1),
    )
    assert (item.ready, item.label, item.code, item.patient) == (
        False,
        "Fraction 1",
        TREAT,
        PATIENT,
    )
    assert (item.study_uid, item.treatment_session_uid, item.scheduled_start) == (
        "1.2.7",
        "1.2.6",
        NOW,
    )


def test_only_the_performed_station_has_ipdws_fixed_meaning():
    item = in_state(State.COMPLETED)
    assert item.performed.station.meaning == "Performed Station Name"
    assert item.stations[0].meaning == "First linac"


def test_free_text_is_cut_to_fit_its_attribute():
    assert scheduled(label="a\\b\n" + "c" * 99).label == "a/b " + "c" * 60


@pytest.mark.parametrize(
    ("text", "zone", "expected"),
    [
        ("20260309113000+0100", "-0800", NOW),
        ("202603090530-0500", "", NOW),
        ("20260309103000.5+0000", "", NOW + timedelta(milliseconds=500)),
        ("202603091600", "+0530", NOW),
        ("20260309", "+0000", datetime(2026, 3, 9, tzinfo=UTC)),
        ("20260309103000", "", datetime(2026, 3, 9, 10, 30).astimezone()),
        ("20261301", "", None),
        ("tomorrow", "", None),
    ],
)
def test_date_times_are_read_as_instants(text, zone, expected):
    attributes = Attributes.of(ScheduledProcedureStepStartDateTime=text, TimezoneOffsetFromUTC=zone)
    assert Workitem(UID, attributes).scheduled_start == expected


def test_an_update_in_ipdws_misprinted_tags_completes_a_step():
    def code(tag, value):
        return implicit(tag, item_of(implicit(0x00080100, value), implicit(0x00080102, b"DCM")))

    instance = item_of(
        implicit(0x00081150, RECORD.sop_class_uid.encode()), implicit(0x00081155, b"1.2.9.2")
    )
    series = item_of(
        implicit(0x00080054, b"OST"),
        implicit(0x00081199, instance),
        implicit(0x0020000E, b"1.2.8.2"),
    )
    performed = item_of(
        implicit(0x00400244, b"20260309"),
        implicit(0x00400245, b"1030"),
        implicit(0x00400250, b"20260309"),
        implicit(0x00400251, b"104000"),
        code(0x00404019, b"121726"),
        code(0x00404028, b"LINAC1"),
        implicit(0x00404033, item_of(implicit(0x00081115, series), implicit(0x0020000D, b"1.2.7"))),
    )
    item, _ = scheduled().change_state(State.IN_PROGRESS, HOLDER, NOW)
    for data in (
        implicit(0x00404003, item_of(implicit(0x00404010, b"100"))),
        implicit(0x00080201, b"+0000")
        + implicit(0x00404003, b"HIGH")
        + implicit(0x0040EEE8, performed),
    ):
        item = item.set(Attributes.decode(data, IMPLICIT_VR), HOLDER, NOW)
    item, _ = item.change_state(State.COMPLETED, HOLDER, NOW)

    assert (item.progress.percent, item.outputs) == (100, (RECORD,))
    assert (item.performed.started, item.performed.ended) == (NOW, LATER)
    assert item.attributes.get("ScheduledProcedureStepPriority") == "HIGH"


@pytest.fixture
def real_step():
    answer = pydicom.dcmread(vendor_file("worklist-response.dcm"))
    return Workitem(answer.SOPInstanceUID, Attributes.from_dataset(answer))


def test_a_real_sparse_answer_is_read(real_step):
    assert (real_step.scheduled_start, real_step.label, real_step.study_uid) == (None, "", "")
    assert real_step.patient == Patient("202304061", "head phantom^Hitachi")
    assert [(ref.sop_class_uid, ref.retrieve_ae) for ref in real_step.inputs] == [
        (pydicom.uid.RTIonPlanStorage, "IMS_IHERO_TMS1"),
        (pydicom.uid.RTBeamsDeliveryInstructionStorage, "IMS_IHERO_TMS1"),
    ]


@pytest.mark.parametrize(
    "dropped",
    [
        ("ReferencedSeriesSequence",),
        ("ReferencedSOPSequence", "SeriesInstanceUID", "DICOMRetrievalSequence"),
    ],
)
def test_the_old_and_the_new_form_of_real_inputs_each_say_the_same(real_step, dropped):
    inputs = [
        item.without(*dropped) for item in real_step.attributes.items("InputInformationSequence")
    ]
    assert Workitem(UID, Attributes.of(InputInformationSequence=inputs)).inputs == real_step.inputs


def test_a_real_sparse_answer_can_be_made_fit_to_serve(real_step):
    item = real_step.completed_for_service(NOW)
    assert (item.scheduled_start, item.label) == (NOW, TREAT.meaning)
    assert Workitem.create(item.uid, item.attributes, NOW) == item


def test_a_step_claimed_elsewhere_is_served_afresh():
    item = in_state(State.IN_PROGRESS).amended(HALF, NOW).completed_for_service(LATER)
    assert (item.state, item.transaction_uid, item.scheduled_start) == (State.SCHEDULED, "", NOW)
    assert (item.progress, item.outputs) == (Progress(), ())


def test_a_saved_step_is_a_private_dicom_file_without_the_transaction_uid(tmp_path):
    path = tmp_path / "step.dcm"
    in_state(State.COMPLETED).save(path)
    saved = pydicom.dcmread(path)
    assert (saved.SOPClassUID, saved.SOPInstanceUID, saved.ProcedureStepState) == (
        PUSH,
        UID,
        "COMPLETED",
    )
    assert HOLDER.encode() not in path.read_bytes()
    assert path.stat().st_mode & 0o077 == 0


def test_a_step_can_be_journalled_and_pickled_but_shows_no_secrets():
    @dataclass(frozen=True)
    class Entry:
        item: Workitem
        earlier: Workitem | None

    item = replace(in_state(State.COMPLETED), transaction_uid="odd: é")
    entry, adapter = Entry(item, scheduled()), TypeAdapter(Entry)
    assert adapter.validate_json(adapter.dump_json(entry)) == entry
    assert adapter.validate_python(adapter.dump_python(entry)) == entry
    assert pickle.loads(pickle.dumps(item)) == item
    assert repr(item) == f"Workitem(uid='{UID}')"
