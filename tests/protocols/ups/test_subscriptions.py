import pytest
from pydantic import TypeAdapter

from protocols.ups import FILTERED_GLOBAL_UID, GLOBAL_UID, Attributes, Subscriptions
from tests.protocols.ups.samples import LINAC2, UID, refused, scheduled

OLD, NEW = scheduled(), scheduled("1.2.3.2")
ELSEWHERE = scheduled("1.2.3.3", station=LINAC2)
ON_LINAC2 = Attributes.of(ScheduledStationNameCodeSequence=[Attributes.of(CodeValue="LINAC2")])


def subscribe(uid, lock):
    return lambda table: table.subscribe("A", uid, lock, None, [OLD])


def standing(table, uid):
    if "A" not in table.receivers(uid):
        return "none"
    return "locked" if table.locked(uid) else "unlocked"


# PS3.4 table CC.2.3-2: the result from none, locked and unlocked; whether a State Report is owed.
@pytest.mark.parametrize("column", range(3))
@pytest.mark.parametrize(
    ("action", "results", "reported"),
    [
        (subscribe(GLOBAL_UID, True), "locked locked unlocked", True),
        (subscribe(GLOBAL_UID, False), "unlocked locked unlocked", False),
        (subscribe(UID, True), "locked locked locked", True),
        (subscribe(UID, False), "unlocked unlocked unlocked", True),
        (lambda table: (table.unsubscribe("A", UID), ()), "none none none", False),
        (lambda table: (table.unsubscribe("A", GLOBAL_UID), ()), "none none none", False),
        (lambda table: (table.suspend("A"), ()), "none locked unlocked", False),
    ],
)
def test_each_cell_of_the_subscription_table(action, results, reported, column):
    table, _ = Subscriptions().subscribe("B", UID, False, None, [OLD])
    if column:
        table, _ = subscribe(UID, column == 1)(table)
    table, owed = action(table)
    assert standing(table, UID) == results.split()[column]
    assert owed == ((UID,) if reported else ())
    assert table.receivers(UID) in (("B",), ("B", "A"))


@pytest.mark.parametrize(("lock", "inherited"), [(True, "locked"), (False, "unlocked")])
def test_a_new_step_inherits_the_latest_global_subscription(lock, inherited):
    table, _ = subscribe(GLOBAL_UID, not lock)(Subscriptions())
    table, _ = subscribe(GLOBAL_UID, lock)(table)
    table = table.created(NEW).created(NEW)
    assert (standing(table, NEW.uid), table.receivers(NEW.uid)) == (inherited, ("A",))


def test_suspending_or_unsubscribing_globally_keeps_new_steps_out():
    table, _ = subscribe(GLOBAL_UID, True)(Subscriptions())
    assert standing(table.suspend("A").created(NEW), NEW.uid) == "none"
    assert table.unsubscribe("A", FILTERED_GLOBAL_UID).created(NEW) == Subscriptions()
    assert standing(table.unsubscribe("A", UID).created(NEW), NEW.uid) == "locked"


def test_a_filter_applies_to_old_and_new_steps_and_survives_storage():
    table, owed = Subscriptions().subscribe(
        "A", FILTERED_GLOBAL_UID, True, ON_LINAC2, [OLD, ELSEWHERE]
    )
    adapter = TypeAdapter(Subscriptions)
    table = adapter.validate_json(adapter.dump_json(table))
    table = table.created(NEW).created(scheduled("1.2.3.4", station=LINAC2))
    assert owed == (ELSEWHERE.uid,)
    assert [standing(table, f"1.2.3.{n}") for n in "1234"] == ["none", "none", "locked", "locked"]


def test_an_unknown_step_or_an_unmatchable_filter_is_refused():
    with refused(0xC307):
        subscribe("1.9", False)(Subscriptions())
    with refused(0x0115):
        Subscriptions().subscribe("A", FILTERED_GLOBAL_UID, False, Attributes.of(StudyDate="x"), [])


def test_everyone_is_each_subscriber_once_until_its_steps_are_forgotten():
    table, _ = subscribe(GLOBAL_UID, False)(Subscriptions())
    table, _ = table.subscribe("B", UID, True, None, [OLD])
    assert table.everyone() == ("A", "B")
    assert table.forget(UID).everyone() == ("A",)
