from protocols import Patient
from protocols.ups import Workitem
from tests.tsm.session.stage import make_plan, scheduled
from tsm.session.grouping import group, repeats

PLAN, OTHER_PLAN = [make_plan().ref], [make_plan().ref]


def labels(items, fraction_groups=None):
    return [[item.label for item in steps] for steps in group(items, fraction_groups or {})]


def test_steps_go_by_time_and_ties_by_kind():
    tied = [scheduled(name, 5) for name in ("treat", "monitor", "adjust", "register", "setup")]
    assert labels([*tied, scheduled("acquire2", 9), scheduled("acquire1", 0)]) == [
        ["acquire1", "setup", "register", "adjust", "monitor", "treat", "acquire2"]
    ]


def test_patients_never_share_a_session():
    other = scheduled("treat2", -5, patient=Patient("PHANTOM-2"))
    assert labels([scheduled("treat1"), other]) == [["treat2"], ["treat1"]]


def test_a_repeat_of_the_plan_starts_a_session_with_its_positioning():
    items = [
        scheduled("acquire1", 0),
        scheduled("treat1", 1, refs=PLAN),
        scheduled("acquire2", 30),
        scheduled("treat2", 31, refs=PLAN),
    ]
    assert labels(items) == [["acquire1", "treat1"], ["acquire2", "treat2"]]


def test_another_plan_or_fraction_group_stays_in_the_session():
    first, second = scheduled("treat1", 0, refs=PLAN), scheduled("treat2", 1, refs=PLAN)
    third = scheduled("treat3", 2, refs=OTHER_PLAN)
    assert repeats([first, second, third]) == [first, second]
    groups = {first.uid: 1, second.uid: 2}
    assert labels([first, second, third], groups) == [["treat1", "treat2", "treat3"]]
    assert labels([first, second], {first.uid: 1}) == [["treat1"], ["treat2"]]


def test_only_a_gap_of_over_two_hours_divides():
    assert len(labels([scheduled("acquire", 0), scheduled("treat", 120)])) == 1
    assert len(labels([scheduled("acquire", 0), scheduled("treat", 121)])) == 2


def test_a_treatment_session_uid_overrules_time_and_repeats():
    items = [
        scheduled("treat1", 0, refs=PLAN, session_uid="1.1"),
        scheduled("treat2", 1, refs=OTHER_PLAN, session_uid="1.2"),
        scheduled("treat3", 300, refs=PLAN, session_uid="1.1"),
    ]
    assert labels(items) == [["treat1", "treat3"], ["treat2"]]


def test_positioning_without_the_uid_joins_its_treatment():
    items = [scheduled("acquire", 0), scheduled("treat", 5, session_uid="1.1")]
    assert labels(items) == [["acquire", "treat"]]


def test_monitoring_after_the_last_treat_step_goes_before_it():
    items = [scheduled(name, at) for at, name in enumerate(["treat", "monitor", "register"])]
    assert labels(items) == [["monitor", "register", "treat"]]


def test_a_treat_step_with_no_time_comes_after_its_positioning():
    treat = scheduled("treat")
    untimed = Workitem(treat.uid, treat.attributes.without("ScheduledProcedureStepStartDateTime"))
    items = [untimed, scheduled("acquire", 0), scheduled("register", 3)]
    assert labels(items) == [["acquire", "register", "treat"]]
