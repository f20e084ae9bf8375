from dataclasses import replace
from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocols import Patient, new_uid, rt
from tests.protocols.rt.objects import instruction_of, item, plan_of, record, resume, salvaged
from tests.support.environment import vendor_file

PLAN = plan_of(100.0, 80.0, 60.0)
WHOLE = rt.first_instruction(PLAN, 3)
FROM_40 = instruction_of(resume(2, 40.0, 80.0), rt.BeamTask(3, 3), omitted=(1,))
UNKNOWN = rt.Termination.UNKNOWN


def rest(instruction, *records, plan=PLAN, started=None):
    return rt.continuation(plan, instruction, records, "1.2.7", started)


def real(plan_name, fraction, *record_names):
    plan = rt.read_plan(vendor_file(plan_name))
    records = [rt.read_record(vendor_file(name)) for name in record_names]
    return plan, rt.first_instruction(plan, fraction), records


def test_the_real_interrupted_proton_beam_resumes_where_its_record_ends():
    (task,) = rt.continuation(*real("ion-plan.dcm", 4, "ion-record-interrupted.dcm"), "1.2").tasks
    assert task == rt.BeamTask(1, 4, True, 4294.66, 9335.681486, unit="MU")


@pytest.mark.parametrize(
    "names",
    [
        ("cyberknife-plan.dcm", 4, "cyberknife-record.dcm"),
        ("ion-plan.dcm", 1, "ion-record-complete.dcm"),
    ],
)
def test_real_records_that_end_within_rounding_leave_nothing(names):
    plan, instruction, records = real(*names)
    assert rt.continuation(plan, instruction, records, "1.2") is None
    assert rt.account(plan, instruction, records).percent == 100
    assert rt.check_record(plan.patient, plan, instruction, records[0]) == ()


def test_the_real_record_of_fraction_1_does_not_count_towards_fraction_4():
    plan, instruction, records = real(
        "ion-plan.dcm", 4, "ion-record-complete.dcm", "ion-record-interrupted.dcm"
    )
    assert rt.account(plan, instruction, records).beams[0].delivered == 4294.66
    with pytest.raises(rt.NoContinuation, match="is of fraction 1, not 4"):
        rt.continuation(plan, instruction, records, "1.2")
    assert rt.records_of_fraction(instruction, records) == (records[1],)


def test_finished_beams_are_omitted_the_interrupted_one_resumes_and_the_others_stay():
    partial = record(item(1, 0, 100), item(2, 0, 40))
    following = rest(WHOLE, partial)
    assert (following.tasks, following.omitted) == (FROM_40.tasks, (1,))
    assert following.earlier_records == (partial.ref.sop_instance_uid,)
    assert following.ref.sop_instance_uid == "1.2.7"
    assert following == rest(WHOLE, partial)
    assert rt.account(PLAN, WHOLE, [partial]).percent == pytest.approx(100 * 140 / 240)


@pytest.mark.parametrize(
    "records",
    [
        [record(item(1, 0, 40)), record(item(1, 40, 70))],
        [record(item(1, 40, 70)), record(item(1, 0, 40))],
        [record(item(1, 0, 40), item(1, 40, 70))],
        [record(item(1, 0, 0), item(1, 0, 70), item(1, 70, 70))],
        [record(item(1, 0, 70))] * 2,
        [record(item(1, 0, 70, delivered_meterset=None))],
        [record(item(1, 0, 40.04)), record(item(1, 40, 70))],
        [record(item(1, 0, 40)), record(item(1, 40, 70, specified_meterset=60))],
        [record(item(None, 0, 70, name="B1"))],
        [record(item(1, 0, 70), fraction_group=3)],
        [record(salvaged(1, 70, continuation=False))],
        [record(item(1, 0, 40)), record(salvaged(1, 30, continuation=True))],
        [record(item(1, 0, 10), item(1, 40, 70)), record(salvaged(1, 30, continuation=True))],
    ],
)
def test_stretches_that_follow_one_another_resume_at_their_end(records):
    assert rest(WHOLE, *records).tasks[0] == resume(1, 70, 100)


FIRST = record(item(1, 0, 40))


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        ([], "record is missing"),
        ([FIRST, record(item(1, 50, 70))], "beam 1: there is a gap from 40 to 50 MU"),
        ([record(item(1, 40, 70))], "gap from 0 to 40 MU"),
        ([record(item(1, 40, 40))], "gap from 0 to 40 MU"),
        ([FIRST, record(item(1, 30, 70))], "overlap from 30 to 40 MU"),
        ([FIRST, record(item(1, 0, 40))], "overlap from 0 to 40 MU"),
        ([FIRST, record(salvaged(1, 40, continuation=False))], "overlap"),
        ([FIRST, record(item(1, 0, 50), ref=FIRST.ref)], "two different records"),
        ([record(item(1, 0, 40, fraction=2))], "is of fraction 2, not 3"),
        ([record(item(1, 0, 40, fraction=None))], "does not state its fraction"),
        ([record(item(1, 0, 40), plan_uid="9.9")], "another plan, 9.9"),
        ([record(item(1, 0, 40), plan_uid="")], "names no plan"),
        ([record(item(1, 0, 40), patient=Patient("OTHER"))], "patient ID"),
        ([record(item(1, 0, 40), unit="MINUTE")], "counts in MINUTE"),
        ([record(item(1, 0, 40, termination=UNKNOWN))], "UNKNOWN"),
        ([record(item(1, 0, 0, termination=UNKNOWN))], "UNKNOWN"),
        ([record(replace(salvaged(1, 9, None), termination=UNKNOWN))], "UNKNOWN"),
        ([record(item(1, 0, 40, delivered_meterset=45))], "states 45 MU delivered"),
        ([record(item(1, 0, 40, specified_meterset=90))], "specifies 90 MU, the plan 100"),
        ([record(item(1, 0, 40, irregular=True))], "steadily"),
        ([record(salvaged(1, None, False))], "does not state the meterset"),
        ([record(salvaged(1, 30, continuation=True))], "no record of what came before"),
        ([record(item(1, 0, 101))], "101 MU were delivered, past the 100 MU"),
        ([record(item(9, 0, 40))], "beam 9, not one of"),
        ([record(item(None, 0, 40))], "unnumbered"),
        ([record(*(item(1, n * 10.0, n * 10 + 10.08) for n in range(5)))], "add up to 50.4"),
    ],
)
def test_doubt_gives_no_continuation_and_names_its_cause(records, cause):
    with pytest.raises(rt.NoContinuation, match=cause):
        rest(WHOLE, *records)
    assert not rt.account(PLAN, WHOLE, records).complete


def test_a_doubtful_delivery_still_counts_as_progress():
    doubtful = [record(item(1, 0, 40, termination=UNKNOWN), item(1, 30, 50))]
    assert rt.account(PLAN, WHOLE, doubtful).beams[0].delivered == 60


def test_a_beam_that_was_switched_on_needs_a_record_even_of_nothing():
    with pytest.raises(rt.NoContinuation, match="beam 2 was switched on but its record is missing"):
        rest(WHOLE, record(item(1, 0, 100)), started=[1, 2])
    following = rest(WHOLE, record(item(1, 0, 100), item(2, 0, 0)), started=[1, 2])
    assert following.tasks == WHOLE.tasks[1:]


def test_with_no_beam_switched_on_the_same_tasks_are_issued_again():
    assert rest(FROM_40, started=()).tasks == FROM_40.tasks


EARLIER = record(item(1, 0, 100), item(2, 0, 40))


@pytest.mark.parametrize("earlier", [[], [EARLIER]], ids=["alone", "with its earlier record"])
@pytest.mark.parametrize("latest", [item(2, 40, 55), salvaged(2, 15, continuation=True)])
def test_a_continuation_can_be_continued(earlier, latest):
    following = rest(FROM_40, *earlier, record(latest))
    assert (following.tasks, following.omitted) == ((resume(2, 55, 80), rt.BeamTask(3, 3)), (1,))
    assert rest(FROM_40, *earlier, record(item(2, 40, 80), item(3, 0, 60))) is None


@pytest.mark.parametrize(
    ("records", "cause"),
    [
        ([EARLIER], "record is missing"),
        ([record(item(2, 0, 30)), record(item(2, 40, 55))], "earlier records end at 30 MU"),
        ([record(item(2, 0, 55))], "overlap from 0 to 40"),
        ([record(item(2, 0, 40, continuation=True))], "counts from zero"),
        ([EARLIER, record(item(1, 0, 100), item(2, 40, 55))], "beam 1: deliveries overlap"),
        ([record(item(1, 0, 90), item(2, 40, 55))], "beam 1: the earlier records end at 90"),
    ],
)
def test_records_must_agree_with_what_the_instruction_takes_as_delivered(records, cause):
    with pytest.raises(rt.NoContinuation, match=cause):
        rest(FROM_40, *records)


def test_an_earlier_record_does_not_stand_in_for_the_missing_latest():
    stalled = record(item(2, 40, 40))
    again = rest(FROM_40, EARLIER, stalled, started=[2])
    with pytest.raises(rt.NoContinuation, match="beam 2 was switched on"):
        rest(again, EARLIER, stalled, started=[2])


def test_a_salvage_record_that_an_instruction_took_into_account_is_not_counted_again():
    history = [FIRST, record(salvaged(1, 30, continuation=True))]
    following = rest(WHOLE, *history)
    latest = record(salvaged(1, 30, continuation=True))
    assert rest(following, *history, latest).omitted == (1,)
    unnamed = replace(following, earlier_records=())
    assert rest(unnamed, *history, record(item(1, 70, 75))).tasks[0] == resume(1, 75, 100)


def test_an_instruction_for_part_of_a_plan_is_not_widened():
    part = instruction_of(resume(1, 20, 70), rt.BeamTask(2, 3))
    assert rest(part, record(item(1, 20, 50))).tasks == (resume(1, 50, 70), rt.BeamTask(2, 3))
    following = rest(part, record(item(1, 20, 70)))
    assert (following.tasks, following.omitted) == ((rt.BeamTask(2, 3),), ())
    with pytest.raises(rt.NoContinuation, match="beam 3 was delivered but not instructed"):
        rest(instruction_of(rt.BeamTask(2, 3)), record(item(2, 0, 5), item(3, 0, 5)))


def test_a_setup_beam_that_is_instructed_and_recorded_is_no_part_of_the_sum():
    plan = replace(plan_of(100.0), other_beams=(5,))
    instruction = instruction_of(rt.BeamTask(5, 3), rt.BeamTask(1, 3))
    assert rt.spans_to_deliver(plan, instruction) == (rt.Span(1, 0, 100),)
    assert rest(instruction, record(item(5, 0, 2), item(1, 0, 100)), plan=plan, started=[5]) is None


def test_the_fraction_group_is_kept_and_another_groups_record_refused():
    boost = rt.FractionGroup(2, 5, (rt.Beam(1, "B1", 50.0),))
    plan = replace(PLAN, fraction_groups=(*PLAN.fraction_groups, boost))
    instruction = rt.first_instruction(plan, 3, 2)
    (task,) = rest(instruction, record(item(1, 0, 20), fraction_group=2), plan=plan).tasks
    assert (task.fraction_group, task.end_meterset) == (2, 50)
    with pytest.raises(rt.NoContinuation, match="fraction group 1, not 2"):
        rest(instruction, record(item(1, 0, 20), fraction_group=1), plan=plan)
    with pytest.raises(rt.NoContinuation, match="does not identify one fraction group"):
        rest(instruction_of(rt.BeamTask(1, 3)), FIRST, plan=plan)
    assert rest(WHOLE, FIRST, plan=plan).tasks[0].fraction_group == 1


@pytest.mark.parametrize(
    ("unit", "planned", "rounding", "remainder"),
    [
        ("MU", 100, 99.9, 99.89),
        ("MU", 2, 1.97, 1.95),
        ("MU", 50000, 49999.5, 49999.4),
        ("MINUTE", 1.5, 1.49, 1.48),
        ("NP", 4.123456e9, 4.12345e9, 4.1234e9),
    ],
)
def test_rounding_is_not_a_remainder_but_anything_more_is(unit, planned, rounding, remainder):
    plan = plan_of(planned, unit=unit)
    instruction = rt.first_instruction(plan, 3)
    assert rest(instruction, record(item(1, 0, rounding)), plan=plan) is None
    (task,) = rest(instruction, record(item(1, 0, remainder)), plan=plan).tasks
    assert (task.start_meterset, task.unit) == (remainder, unit)


def test_a_machine_is_never_sent_past_the_plan_or_through_a_beam_twice():
    overridden = instruction_of(resume(1, -5, 150), rt.BeamTask(1, 3), rt.BeamTask(9, 3))
    assert rt.spans_to_deliver(PLAN, overridden) == (rt.Span(1, 0, 100),)
    with pytest.raises(ValueError, match="no start meterset"):
        rt.spans_to_deliver(PLAN, instruction_of(resume(1, None, 100)))


metersets = st.lists(st.floats(0.5, 20000), min_size=1, max_size=5)


def deliver(data, plan, instruction, dose):
    """Run a machine until it is interrupted; `dose` keeps what the patient really received."""
    spans = rt.spans_to_deliver(plan, instruction)
    stop = data.draw(st.integers(0, len(spans)))
    written = data.draw(st.sampled_from([float, lambda value: float(f"{value:.6g}")]))
    items = []
    for index, span in enumerate(spans[: stop + 1]):
        start, end = span.start_meterset, span.end_meterset
        if index == stop:
            end = start + (end - start) * data.draw(st.floats(0, 1))
        dose[span.beam] += end - start
        if data.draw(st.integers(0, 5)) == 0:
            items.append(salvaged(span.beam, end - start, continuation=start > 0))
        else:
            items.append(item(span.beam, written(start), written(end)))
    apart = data.draw(st.booleans())
    return [record(one) for one in items] if apart else [record(*items)], [i.beam for i in items]


@settings(max_examples=250)
@given(metersets, st.data())
def test_however_often_a_fraction_is_interrupted_each_beam_gets_its_meterset_once(planned, data):
    plan = plan_of(*planned)
    instruction, history = rt.first_instruction(plan, 3), []
    beams = plan.group().beams
    dose = dict.fromkeys((beam.number for beam in beams), 0.0)
    for attempt in range(1, 7):
        latest, started = deliver(data, plan, instruction, dose)
        shown = [*latest, *(history if data.draw(st.booleans()) else ()), latest[0]]
        history += latest
        instruction = rt.continuation(
            plan, instruction, data.draw(st.permutations(shown)), new_uid(), started
        )
        spans = rt.spans_to_deliver(plan, instruction) if instruction else ()
        ahead = {span.beam: span.end_meterset - span.start_meterset for span in spans}
        for beam in beams:
            digits = attempt * 1e-5 * beam.meterset
            excess = dose[beam.number] + ahead.get(beam.number, 0) - beam.meterset
            assert -rt.meterset_tolerance(beam.meterset, "MU") - digits <= excess <= digits
        if instruction is None:
            break
        assert {task.fraction for task in instruction.tasks} == {3}
        assert all(
            task.end_meterset in (None, planned[task.beam - 1]) for task in instruction.tasks
        )


@given(metersets, st.data())
def test_losing_or_repeating_any_delivery_gives_no_continuation(planned, data):
    plan = plan_of(*planned)
    beam = data.draw(st.sampled_from(plan.group().beams))
    tenths = sorted(data.draw(st.sets(st.integers(1, 9), min_size=2)))
    cuts = [0, *(beam.meterset * tenth / 10 for tenth in tenths)]
    items = [item(beam.number, start, end) for start, end in pairwise(cuts)]
    chosen = data.draw(st.sampled_from(items[:-1]))
    instruction = rt.first_instruction(plan, 3)
    for wrong in ([*items, chosen], [other for other in items if other is not chosen]):
        with pytest.raises(rt.NoContinuation, match=r"overlap|gap"):
            rest(instruction, *map(record, wrong), plan=plan)


any_meterset = st.none() | st.floats(-10, 120) | st.floats()
any_beam = st.integers(0, 4)
any_item = st.builds(
    rt.DeliveredBeam,
    st.none() | any_beam,
    st.sampled_from([3, 3, 3, 2, None]),
    *[any_meterset] * 4,
    continuation=st.none() | st.booleans(),
)
any_task = st.builds(rt.BeamTask, any_beam, st.just(3), st.booleans(), any_meterset, any_meterset)


@settings(max_examples=300)
@given(st.lists(any_task, max_size=3), st.lists(any_item, max_size=4), st.lists(any_beam))
def test_nonsense_never_raises_and_never_instructs_past_the_plan(tasks, items, omitted):
    instruction, records = instruction_of(*tasks, omitted=tuple(omitted)), [record(*items)]
    account = rt.account(PLAN, instruction, records)
    assert 0 <= account.percent <= 100
    if not account.problems and (following := rest(instruction, *records, started=())):
        assert rt.account(PLAN, following, records).problems == ()
        for span in rt.spans_to_deliver(PLAN, following):
            assert 0 <= span.start_meterset < span.end_meterset
            assert span.end_meterset <= PLAN.group().beam(span.beam).meterset


@pytest.mark.parametrize(
    ("task", "cause"),
    [
        (rt.BeamTask(1, 3, False, 40, 100), "is not a CONTINUATION"),
        (rt.BeamTask(1, 3, True, 0.4, 1, unit="MINUTE"), "continued in MINUTE"),
    ],
)
def test_a_beam_is_not_begun_where_its_start_is_in_doubt(task, cause):
    with pytest.raises(ValueError, match=cause):
        rt.spans_to_deliver(plan_of(100), instruction_of(task))
