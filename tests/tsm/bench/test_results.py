import pytest

from tsm.bench._load import during
from tsm.bench._relay import shares
from tsm.bench._wire import Trip
from tsm.bench.results import BenchError, Counts, Latency, Target, percentile


def taking(milliseconds, status=0):
    return Trip(0, milliseconds / 1000, status)


@pytest.mark.parametrize(
    ("count", "expected"),
    [(1, (1, 1, 1)), (2, (1, 2, 2)), (100, (50, 99, 100)), (5000, (2500, 4950, 4995))],
)
def test_a_percentile_is_the_nearest_rank(count, expected):
    ordered = range(1, count + 1)
    assert tuple(percentile(ordered, per_mille) for per_mille in (500, 990, 999)) == expected


def test_a_late_answer_and_a_quick_refusal_are_both_missed():
    trips = [taking(250), taking(1, status=0x0110), taking(125), *[taking(2)] * 97]
    assert Latency.of("relay", trips, budget_ms=125) == Latency("relay", 100, 2, 125, 250, 250, 2)


def test_a_relay_that_mostly_refuses_gets_no_figures():
    with pytest.raises(BenchError, match="relay: most requests were refused"):
        Latency.of("relay", [taking(1, status=0x0110), taking(1)], budget_ms=100)


@pytest.mark.parametrize(
    ("value", "limit", "reference", "ratio", "met"),
    [
        (1, 1 / 4, 4, 0.25, True),
        (1.01, 1 / 4, 4, 0.2525, False),
        (200, 200, None, None, True),
        (1, 0, None, None, False),
    ],
)
def test_a_target_is_met_up_to_its_limit(value, limit, reference, ratio, met):
    target = Target("target", "ms", value, limit, reference)
    assert (target.ratio, target.met) == (ratio, met)


def test_turns_add_up_and_none_is_empty():
    assert shares(125, 20) == [6] * 15 + [7] * 5
    assert shares(3, 20) == [1, 1, 1]
    assert Counts(events=1).share(40) == 1


def test_only_a_trip_that_began_within_a_span_counts_as_during_it():
    before, within, between = Trip(0.5, 1.5), Trip(1.5, 2.5), Trip(2.5, 3.5)
    assert during([before, within, between], [Trip(1, 2), Trip(3, 4)]) == [within]
