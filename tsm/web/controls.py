"""How a simulator puts its own buttons on the console."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass

__all__ = ["Control", "Controls"]


@dataclass(frozen=True)
class Control:
    """One button. `run` returns a sentence for the user, or raises a `ServiceError`."""

    group: str
    label: str
    run: Callable[[], Awaitable[str]]


Controls = Callable[[str], Sequence[Control]]
"""Gives a station's buttons. It is asked afresh each time, so they may come and go."""
