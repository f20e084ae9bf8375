"""The quick batch. `make soak` is the same simulation, run for longer."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.soak.__main__ import run_batch

MUST_REACH = """
    calm sessions completed unaided
    rooms with separate devices
    rooms with multi-role devices
    rooms with a polling machine
    rooms with an integrated machine
    rooms with an Aux
    rooms with two monitors
    rooms that always monitor
    photon plans
    ion plans
    remainders scheduled by the TMS
    overdosing instructions from the TMS
    mismatches overridden
    beam-ons granted
    beam-ons refused
    beam-ons refused for a late acknowledgement or write
    interruptions resolved by REACQUIRE
    interruptions resolved by AUTO_REPOSITION
    interruptions resolved by MANUAL_REPOSITION
    interruptions resolved by ADAPT
    interruptions resolved by TERMINATE
    interruptions resolved by the room's policy
    automatic re-positionings
    moves handed over to an Aux
    continuations performed
    continuations refused
    fractions completed
    fractions cancelled in part
    fractions cancelled with nothing delivered
    fractions cancelled with the dose unknown
    records lost
    records named but lost
    records slow to arrive
    equipment failures
    devices that vanished
    lost requests
    lost answers
    lost events
    requests repeated out of order
    steps repeated
    steps waived
    steps ended by the operator
    sessions closed early
    stale decisions declined
    cancellation requests
    reaches into the other room
    attempts to open a second session
    requests that found the TMS down
    answers that the TMS lost
    N-CREATEs that the TMS declined
    steps created at the TMS
    steps claimed by a rival
    openings abandoned
    reports left to the operator
    failed journal writes
    crashes
    crashes while opening
    crashes while reporting
    rooms read back from journal rows
"""


@pytest.fixture(scope="module")
def batch():
    return run_batch(first_seed=0, sessions=1200)


def test_the_quick_batch_breaks_no_rule(batch):
    _, failures = batch
    assert failures == [], "replay with: python -m tests.soak --replay SEED"


def test_the_quick_batch_reaches_every_kind_of_trouble(batch):
    counts, _ = batch
    wanted = [line.strip() for line in MUST_REACH.strip().splitlines()]
    assert [what for what in wanted if not counts[what]] == []


def test_a_seed_replays_the_same_trace_in_any_process():
    first, second = (
        subprocess.run(
            [sys.executable, "-m", "tests.soak", "--replay", "7"],
            cwd=Path(__file__).parents[2],
            env={**os.environ, "PYTHONHASHSEED": hash_seed},
            capture_output=True,
            text=True,
            check=True,
        ).stdout
        for hash_seed in ("1", "2")
    )
    assert first == second
    assert "A operator: Begin" in first
    assert "TMS change_state" in first
