"""Slows down the guessing of passwords."""

from collections.abc import Hashable
from contextlib import suppress

_FIRST_WAIT_S = 5
_LONGEST_WAIT_S = 300
_FORGET_AFTER_S = 900
_MOST_KEYS = 10_000
_MOST_DOUBLINGS = 8


class Throttle:
    """After `free` attempts with one key, each further one waits twice as long as the last."""

    def __init__(self, free: int) -> None:
        self._free = free
        self._attempts: dict[Hashable, list[float]] = {}

    def wait_s(self, key: Hashable, now: float) -> float:
        times = self._recent(key, now)
        if len(times) < self._free:
            return 0
        pause_s = min(_FIRST_WAIT_S << (len(times) - self._free), _LONGEST_WAIT_S)
        return max(0, times[-1] + pause_s - now)

    def count(self, key: Hashable, now: float) -> None:
        times = [*self._recent(key, now), now]
        self._attempts.pop(key, None)
        self._attempts[key] = times[-(self._free + _MOST_DOUBLINGS) :]
        if len(self._attempts) > _MOST_KEYS:
            del self._attempts[next(iter(self._attempts))]

    def refund(self, key: Hashable, counted_at: float) -> None:
        """Take back an attempt that turned out to be honest, as if it had not been made."""
        with suppress(KeyError, ValueError):
            self._attempts[key].remove(counted_at)

    def forget(self, key: Hashable) -> None:
        self._attempts.pop(key, None)

    def _recent(self, key: Hashable, now: float) -> list[float]:
        times = self._attempts.get(key, [])
        return times if times and now - times[-1] < _FORGET_AFTER_S else []
