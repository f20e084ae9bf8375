import pytest
from pydantic import TypeAdapter

from protocols import Code
from protocols.net import IMPLICIT_VR
from protocols.ups import (
    Assigned,
    Attributes,
    Cancellation,
    CancelRequested,
    Event,
    Parameter,
    Progress,
    ProgressReport,
    ScpStatus,
    State,
    StateReport,
    changes,
    decode_event,
    encode_event,
    events_between,
)
from tests.protocols.ups.samples import (
    FAILURE,
    HOLDER,
    LATER,
    LINAC1,
    LINAC2,
    NOW,
    in_state,
    refused,
    scheduled,
)

of = Attributes.of
TEAM = Code("TEAM_A", "99T", "Team A")


def events_of(item, update):
    return events_between(item, item.amended(update, LATER))


def test_a_new_step_reports_its_state_and_any_station():
    report = StateReport(State.SCHEDULED, ready=True)
    assert events_between(None, scheduled()) == (report, Assigned((LINAC1,)))
    assert events_between(None, scheduled().amended(changes(stations=[]), NOW)) == (report,)


def test_cancelling_a_scheduled_step_reports_both_states():
    why = Cancellation(FAILURE, "No beam")
    assert events_between(scheduled(), scheduled().request_cancel(why, NOW)[0]) == (
        StateReport(State.IN_PROGRESS, True),
        StateReport(State.CANCELED, True, why),
    )


def test_the_scps_own_change_raises_the_same_events_as_a_performers():
    item = in_state(State.IN_PROGRESS)
    by_performer = events_between(item, item.change_state(State.COMPLETED, HOLDER, NOW)[0])
    assert by_performer == (StateReport(State.COMPLETED, True),)
    assert events_between(item, item.forced(State.COMPLETED, NOW)) == by_performer


def test_a_change_of_readiness_is_a_state_report():
    assert events_of(scheduled(ready=False), changes(ready=True)) == (
        StateReport(State.SCHEDULED, True),
    )


@pytest.mark.parametrize(
    "progress",
    [Progress(0), Progress(description="Arc"), Progress(parameters=(Parameter(TEAM, 1),))],
)
def test_any_change_of_progress_is_reported_once(progress):
    item, update = in_state(State.IN_PROGRESS), changes(progress=progress)
    assert events_of(item, update) == (ProgressReport(progress),)
    assert events_of(item.amended(update, NOW), update) == ()


def test_a_change_of_station_or_performer_is_an_assignment():
    assert events_of(scheduled(), changes(stations=[LINAC2])) == (Assigned((LINAC2,)),)
    person = of(
        HumanPerformerCodeSequence=[of(CodeValue="TEAM_A", CodingSchemeDesignator="99T")],
        HumanPerformerOrganization="Physics",
    )
    assert events_of(scheduled(), of(ScheduledHumanPerformersSequence=[person])) == (
        Assigned((LINAC1,), (TEAM,), "Physics"),
    )


def test_other_changes_raise_no_event():
    assert events_of(scheduled(), of(ProcedureStepLabel="Renamed")) == ()


@pytest.mark.parametrize(
    ("event", "type_id", "tags"),
    [
        (StateReport(State.SCHEDULED, False), 1, {0x00741000, 0x00404041}),
        (
            StateReport(State.CANCELED, True, Cancellation(FAILURE, "Why")),
            1,
            {0x00741000, 0x00404041, 0x00741238, 0x0074100E},
        ),
        (CancelRequested("TMS", Cancellation()), 2, {0x00741236}),
        (
            CancelRequested("TMS", Cancellation(FAILURE, "Why", None, "tel:1", "Desk")),
            2,
            {0x00741236, 0x00741238, 0x0074100E, 0x0074100A, 0x0074100C},
        ),
        (ProgressReport(Progress(0, "Start", (Parameter(TEAM, "x"),))), 3, {0x00741002}),
        (ProgressReport(Progress()), 3, {0x00741002}),
        (ScpStatus(going_down=False, warm=True), 4, {0x00741242, 0x00741244, 0x00741246}),
        (ScpStatus(going_down=True, warm=False), 4, {0x00741242, 0x00741244, 0x00741246}),
        (Assigned((LINAC1,), (TEAM,), "Physics"), 5, {0x00404025, 0x00404009, 0x00404036}),
    ],
)
def test_each_event_has_the_standards_type_and_attributes(event, type_id, tags):
    sent_id, information = encode_event(event)
    assert (sent_id, set(information.to_dataset().keys())) == (type_id, tags)
    assert (
        decode_event(type_id, Attributes.decode(information.encode(IMPLICIT_VR), IMPLICIT_VR))
        == event
    )
    adapter = TypeAdapter(Event)
    assert adapter.validate_json(adapter.dump_json(event)) == event


@pytest.mark.parametrize("cold", ["COLD START", "COLD STARTED"])
def test_a_restart_is_cold_if_either_list_is(cold):
    report = of(
        SCPStatus="RESTARTED",
        SubscriptionListStatus=cold,
        UnifiedProcedureStepListStatus="WARM START",
    )
    assert decode_event(4, report) == ScpStatus(going_down=False, warm=False)


def test_an_impossible_percentage_does_not_cost_a_report_its_parameters():
    parameters = (Parameter(TEAM, "OFF"),)
    report = decode_event(3, changes(progress=Progress(250, parameters=parameters)))
    assert report == ProgressReport(Progress(parameters=parameters))


@pytest.mark.parametrize(
    ("type_id", "status"), [(1, 0x0115), (3, 0x0115), (4, 0x0115), (6, 0x0113), (None, 0x0113)]
)
def test_an_event_without_its_content_or_of_no_known_type_is_refused(type_id, status):
    with refused(status):
        decode_event(type_id, of())
