"""Keeps the interpreter's own pauses out of the way of beam events."""

import gc
import sys
from collections.abc import Callable

import anyio

# How long a busy worker thread may keep the event loop waiting. Python's own 5 ms would be paid
# at each hand-over on a beam event's way.
_SWITCH_INTERVAL_S = 0.0003
# Young objects are collected little and often, and the old ones never unasked.
_THRESHOLDS = (250, 2, 1 << 30)
_LOOK_EVERY_S = 1
# Counted in collections of the middle generation since the last full one.
_DUE = 100
_OVERDUE = 2000


def keep_pauses_short() -> None:
    """Among other things, spare collections the libraries' objects, which never die."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(*_THRESHOLDS)
    sys.setswitchinterval(_SWITCH_INTERVAL_S)


def collect_if_due(is_treating: bool) -> None:
    """A full collection takes tens of milliseconds, so it waits, though not for ever."""
    if gc.get_count()[2] >= (_OVERDUE if is_treating else _DUE):
        gc.collect()


async def collect_between_beams(is_treating: Callable[[], bool]) -> None:
    while True:
        await anyio.sleep(_LOOK_EVERY_S)
        collect_if_due(is_treating())
