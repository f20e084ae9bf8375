"""A handful of the kills that `make kill-test` runs."""

from dataclasses import replace

import pytest

from tests.tsm.service.killing import SAME, Trials, judge

TRIALS = Trials()


@pytest.mark.parametrize("seed", [0, 5, 10, 15, 6])
async def test_a_killed_session_ends_as_an_undisturbed_one(seed):
    assert (await TRIALS.run(seed))[2] == SAME


async def test_a_second_move_or_unrecorded_radiation_would_be_noticed():
    good = await TRIALS.reference("reacquire")
    moved_again = good.result.model_copy(update={"couch_moves": good.result.couch_moves * 2})
    still_open = [step.model_copy(update={"state": "IN PROGRESS"}) for step in good.result.steps]
    for bad, complaint in (
        (replace(good, result=moved_again), "an extra couch move"),
        (replace(good, radiated=good.radiated | {2: 96.5}), "96.5 radiated"),
        (replace(good, result=good.result.model_copy(update={"steps": still_open})), "IN PROGRESS"),
    ):
        with pytest.raises(AssertionError, match=complaint):
            judge(bad, good)
