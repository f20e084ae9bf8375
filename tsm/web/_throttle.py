"""Slows down the guessing of passwords."""

from collections.abc import Hashable

_FIRST_WAIT_S = 5
_LONGEST_WAIT_S = 300
_FORGET_AFTER_S = 900
_MOST_KEYS = 10_000


class Throttle:
    """After `free` attempts with one key, each further one waits twice as long as the last."""

    def __init__(self, free: int) -> None:
        self._free = free
        self._attempts: dict[Hashable, tuple[int, float]] = {}

    def wait_s(self, key: Hashable, now: float) -> float:
        count, latest = self._recent(key, now)
        if count < self._free:
            return 0
        pause_s = min(_FIRST_WAIT_S << (count - self._free), _LONGEST_WAIT_S)
        return max(0, latest + pause_s - now)

    def count(self, key: Hashable, now: float) -> None:
        count, _ = self._recent(key, now)
        self._attempts.pop(key, None)
        self._attempts[key] = count + 1, now
        if len(self._attempts) > _MOST_KEYS:
            del self._attempts[next(iter(self._attempts))]

    def refund(self, key: Hashable) -> None:
        """Take back one attempt, which turned out to be honest."""
        if key in self._attempts:
            count, latest = self._attempts[key]
            self._attempts[key] = max(0, count - 1), latest

    def forget(self, key: Hashable) -> None:
        self._attempts.pop(key, None)

    def _recent(self, key: Hashable, now: float) -> tuple[int, float]:
        count, latest = self._attempts.get(key, (0, now))
        return (count, latest) if now - latest < _FORGET_AFTER_S else (0, now)
