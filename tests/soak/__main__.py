"""`python -m tests.soak`: run many seeds, or replay one with its trace."""

import argparse
import gc
import math
import multiprocessing
import os
import sys
import time
from collections import Counter
from functools import partial

from tests.soak import trace
from tests.soak.checkers import Violation
from tests.soak.world import World

_SESSIONS_PER_BATCH = 1000
_SEEDS_PER_BATCH = 1000


def run_batch(first_seed: int, sessions: int) -> tuple[Counter, list[str]]:
    """Run seeds from `first_seed` on until that many sessions have been opened."""
    counts, failures, seed = Counter(), [], first_seed
    while counts["sessions"] < sessions:
        world = World(seed)
        try:
            world.run()
        except Violation as violation:
            failures.append(f"seed {seed}: {trace.shortened(str(violation))}")
        except Exception as error:
            error.add_note(f"in seed {seed}")
            raise
        counts.update(world.counts)
        counts["runs"] += 1
        seed += 1
    return counts, failures


def replay(seed: int) -> int:
    world = World(seed, traced=True)
    try:
        world.run()
    except Violation as violation:
        world.trace.append(trace.shortened(f"VIOLATION of {violation}"))
        return 1
    finally:
        print("\n".join(world.trace))
    return 0


def soak(sessions: int, first_seed: int, jobs: int, limit_s: float) -> int:
    batches = -(-sessions // _SESSIONS_PER_BATCH)
    seeds = range(first_seed, first_seed + batches * _SEEDS_PER_BATCH, _SEEDS_PER_BATCH)
    work = partial(run_batch, sessions=-(-sessions // batches))
    counts, failed, started_at = Counter(), 0, time.monotonic()
    gc.freeze()
    gc.set_threshold(50_000)
    with multiprocessing.Pool(min(jobs, batches)) as pool:
        for found, failures in pool.imap(work, seeds):
            counts.update(found)
            failed += len(failures)
            for failure in failures:
                print(failure, flush=True)
            print(f"{counts['sessions']:,} sessions, {failed} violations", file=sys.stderr)
            if time.monotonic() - started_at > limit_s:
                break
    for what, number in sorted(counts.items()):
        print(f"{number:>10,}  {what}")
    spent, taken_s = os.times(), time.monotonic() - started_at
    print(
        f"{counts['sessions']:,} sessions, {failed} violations, {taken_s:.0f} s "
        f"({spent.children_user + spent.children_system:.0f} s of processor time)"
    )
    if failed:
        print("Replay one with: python -m tests.soak --replay SEED")
    return 1 if failed else 0


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
    parser.add_argument("--sessions", type=int, default=100_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count() or 1)
    parser.add_argument("--minutes", type=float, default=math.inf, help="stop early after these")
    parser.add_argument("--replay", type=int, metavar="SEED", help="print one run's trace")
    given = parser.parse_args()
    if given.sessions < 1 or given.jobs < 1:
        parser.error("--sessions and --jobs must be at least 1")
    if given.replay is not None:
        return replay(given.replay)
    return soak(given.sessions, given.first_seed, given.jobs, 60 * given.minutes)


if __name__ == "__main__":
    sys.exit(main())
