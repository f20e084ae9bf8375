import pytest

from protocols import Patient, rt
from protocols.dpdw import BeamState, Delivery, MonitorState, Resolution, codes
from protocols.net import Refused
from protocols.ups import Cancellation, CancelRequested, State
from tests.tsm.session.stage import FULL, Stage, correction, image
from tsm.session import inputs
from tsm.session.inputs import Declined
from tsm.session.room import ShiftLimits
from tsm.session.state import Phase

READY, _, OUT_OF_TOLERANCE = MonitorState
REACQUIRE, AUTO, MANUAL, ADAPT, TERMINATE = Resolution


def interrupted(**settings):
    stage = Stage(*FULL, **settings).open().position().treating()
    stage.monitor(OUT_OF_TOLERANCE, deviation_mm=4.0)
    stage.beam(BeamState.OFF)
    return stage


def stop(stage, *records, name="treat", percent=20):
    stage.finish(name, *records, state=State.CANCELED, percent=percent)


def position_again(stage):
    stage.perform("Re-acquisition", image())
    stage.perform("Re-registration", correction())
    stage.perform("Position adjustment")


def test_nothing_resumes_before_the_decision():
    stage = interrupted()
    assert stage.signals("TDD")[-1].monitor_state is OUT_OF_TOLERANCE
    stage.monitor(READY)
    with pytest.raises(Refused, match="interrupted"):
        stage.beam_on()


@pytest.mark.parametrize("resolution", [MANUAL, ADAPT])
def test_the_same_step_resumes_once_the_monitor_is_ready_again(resolution):
    stage = interrupted()
    for times in (1, 2, 3):
        stage.resolve(resolution)
        assert stage.signals("OBSERVER")[-1].resolution is resolution
        stage.monitor(OUT_OF_TOLERANCE)
        assert len(stage.session.interruptions) == times
        with pytest.raises(Refused, match="not ready"):
            stage.beam_on()
        stage.monitor(READY)
        stage.beam_on()
        stage.monitor(OUT_OF_TOLERANCE)


def test_an_outdated_or_repeated_decision_is_declined_but_an_escalation_is_not():
    stage = interrupted()
    revision = stage.session.revision
    with pytest.raises(Declined, match="has changed"):
        stage.resolve(MANUAL, revision - 1)
    stage.resolve(MANUAL, revision)
    with pytest.raises(Declined, match="already decided"):
        stage.resolve(MANUAL)
    stage.resolve(TERMINATE)
    assert stage.session.phase is Phase.CLOSING


def test_a_monitors_correction_waits_for_the_decision_and_the_beam_for_the_couch():
    stage = interrupted()
    stage.create("PPMS")
    assert stage.offered == []
    stage.resolve(AUTO)
    stage.claim("created")
    stage.monitor(READY)
    with pytest.raises(Refused, match="Waits for created"):
        stage.beam_on()
    stage.finish("created")
    assert stage.signals("TDD")[-1].monitor_state is READY
    stage.beam_on()
    assert stage.session.interruption is None


def test_another_resolution_discards_the_monitors_correction():
    stage = interrupted()
    stage.create("PPMS")
    stage.resolve(MANUAL)
    assert stage.step("created").state is State.CANCELED


def test_a_policy_moves_the_couch_only_within_its_single_and_total_limits():
    stage = interrupted(policy=AUTO, auto_limits=ShiftLimits(shift_mm=5, total_shift_mm=8))
    stage.create("PPMS", 5.0, label="first")
    stage.perform("first")
    stage.monitor(READY)
    stage.monitor(OUT_OF_TOLERANCE)
    stage.create("PPMS", -4.0, label="second")
    assert stage.offered == []
    assert "total shift of 9.0 mm" in stage.session.interruption.message
    stage.resolve(AUTO)
    assert stage.offered == ["second"]
    assert [each.decided_by for each in stage.session.interruptions] == ["policy", "therapist"]


def test_a_failed_automatic_move_goes_back_to_the_operator():
    stage = interrupted(policy=AUTO)
    stage.create("PPMS")
    stage.claim("created")
    stage.finish("created", state=State.CANCELED, why=Cancellation(codes.EQUIPMENT_FAILURE))
    assert stage.session.interruption.resolution is None
    stage.resolve(MANUAL)
    stage.monitor(READY)
    stage.beam_on()
    assert stage.session.gate.state is BeamState.ON


def test_a_fraction_reacquired_twice_is_one_completed_step_with_every_record():
    stage = interrupted()
    stage.resolve(REACQUIRE)
    assert stage.events("TDD", CancelRequested)[0].cancellation.code == codes.PATIENT_MOVEMENT
    records = [stage.record((1, 0.0, 40.0))]
    stop(stage, records[0])
    position_again(stage)
    step = stage.step("Continuation")
    assert step.treatment.instruction.tasks == (
        rt.BeamTask(1, 1, True, 40.0, 100.0, unit="MU"),
        rt.BeamTask(2, 1),
    )
    assert Delivery.from_parameters(step.item.parameters) == Delivery(True, "Phantom", 1, 25)
    assert records[0] in step.item.inputs
    assert not stage.events("PPMS", CancelRequested)

    stage.claim("Continuation")
    stage.start_beam(1, "Continuation").start_beam(2, "Continuation").monitor(OUT_OF_TOLERANCE)
    stage.resolve(REACQUIRE)
    records.append(stage.record((1, 40.0, 100.0), (2, 0.0, 70.0)))
    stop(stage, records[1], name="Continuation")
    position_again(stage)
    instruction = stage.step("Continuation").treatment.instruction
    assert (instruction.omitted, instruction.tasks[0].start_meterset) == ((1,), 70.0)

    stage.claim("Continuation")
    stage.start_beam(2, "Continuation")
    with pytest.raises(Refused, match="omitted"):
        stage.beam(BeamState.ACTIVATED, 1, "Continuation")
    records.append(stage.record((2, 70.0, 100.0)))
    stage.finish("Continuation", records[2])
    stage.finish("monitor")
    state, treat = stage.at_tms("treat")
    assert (state, list(treat.outputs)) == (State.COMPLETED, records)
    assert not any(label.startswith("Continuation") for label in stage.reports())


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        (lambda stage: [], "record is missing"),
        (lambda stage: [stage.record((1, 10.0, 40.0))], "gap"),
        (lambda stage: [stage.record((1, 0.0, 40.0)), stage.record((1, 30.0, 50.0))], "overlap"),
        (lambda stage: [stage.record((1, 0.0, 40.0), fraction=2)], "fraction 2"),
        (
            lambda stage: [stage.record((1, 0.0, 40.0), termination=rt.Termination.UNKNOWN)],
            "UNKNOWN",
        ),
        (lambda stage: [stage.record((1, 0.0, 40.0), patient=Patient("PHANTOM-2"))], "PHANTOM-2"),
    ],
)
def test_doubtful_records_give_no_continuation_and_are_still_reported(records, cause):
    stage = interrupted()
    stage.resolve(REACQUIRE)
    listed = records(stage)
    stop(stage, *listed)
    assert cause in stage.session.interruption.message
    assert len(stage.session.steps) == len(FULL)
    stage.resolve(TERMINATE)
    stage.finish("monitor")
    _, treat = stage.at_tms("treat")
    assert (list(treat.outputs), treat.progress.percent > 0) == (listed, True)
    assert "dose is not known" in treat.cancellation.reason
    assert any(notice.review for notice in stage.session.notices)


def test_a_record_that_comes_late_makes_the_continuation_possible():
    stage = interrupted()
    stage.act("end", "treat")
    stage.resolve(REACQUIRE)
    assert stage.offered == []
    late = stage.record((1, 0.0, 40.0))
    stage.give(inputs.Stored("TDD", late, stage.records[late.sop_instance_uid]))
    stage.resolve(REACQUIRE)
    assert stage.step("Continuation").treatment.instruction.tasks[0].start_meterset == 40.0


def test_a_step_that_the_tms_has_withdrawn_is_not_continued():
    stage = interrupted()
    stage.give(inputs.RequestCancel("TMS", stage.step("treat").uid, Cancellation()))
    stop(stage, stage.record((1, 0.0, 40.0)))
    with pytest.raises(Declined, match="Nothing is interrupted"):
        stage.resolve(REACQUIRE)


def test_termination_reports_the_records_progress_not_the_machines():
    stage = interrupted()
    stage.resolve(TERMINATE)
    record = stage.record((1, 0.0, 50.0))
    stop(stage, record, percent=0)
    stage.finish("monitor")
    state, treat = stage.at_tms("treat")
    assert (state, treat.progress.percent, treat.outputs) == (State.CANCELED, 25, (record,))
    assert treat.cancellation.code == codes.PATIENT_MOVEMENT


@pytest.mark.parametrize(("spans", "percent"), [([], 1), ([(1, 0.0, 0.0)], 0)])
def test_after_a_grant_only_a_record_can_say_that_nothing_was_delivered(spans, percent):
    stage = Stage("monitor", "treat").open().treating()
    stop(stage, *(stage.record(span) for span in spans), percent=0)
    stage.finish("monitor")
    assert stage.at_tms("treat")[1].progress.percent == percent
