"""The `simulated_room` fixture. pytest loads this for every run, so it imports next to nothing."""

import itertools
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from tsm.simulation import SimulatedRoom

_Room = AbstractAsyncContextManager["SimulatedRoom"]


@pytest.fixture
def simulated_room(tmp_path: Path) -> Callable[..., _Room]:
    """`tsm.simulation.simulated_room`, with each room's files kept under `tmp_path`."""
    from tsm import simulation

    numbers = itertools.count(1)

    def room(*scenario: Any, **options: Any) -> _Room:
        options.setdefault("folder", tmp_path / f"room-{next(numbers)}")
        return simulation.simulated_room(*scenario, **options)

    return room
