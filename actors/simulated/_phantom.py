"""The one physical thing that a room's simulated devices share."""

import asyncio
from collections.abc import Callable

from actors import CouchShift

_AS_SET_UP = CouchShift(3.0, -4.0, 2.5, yaw_deg=1.0, pitch_deg=-0.6, roll_deg=0.4)


class Phantom:
    """A rigid body on the couch. Its `offset` from the planned position is in the couch's axes.

    Change it only from the event loop that the devices run in.
    """

    def __init__(self, offset: CouchShift = _AS_SET_UP) -> None:
        self.offset = offset
        self.couch_moves: list[CouchShift] = []
        self.interlocks: list[Callable[[], bool | None]] = []
        """The monitors' wires to the machine: whether the beam may run; None if not watching."""
        self._aim = CouchShift()
        self._changed = asyncio.Event()

    @property
    def error(self) -> CouchShift:
        """The offset from where the beam aims, which is the plan until a beam is adapted."""
        return self.offset.remainder(self._aim)

    def move(self, shift: CouchShift) -> None:
        """The patient moves."""
        self.offset = self.offset.then(shift)
        self.notify()

    def place(self, offset: CouchShift) -> None:
        """Lay the phantom down afresh."""
        self.offset, self._aim = offset, CouchShift()
        self.notify()

    def carry(self, shift: CouchShift) -> None:
        """A couch moves, and the phantom with it."""
        self.couch_moves.append(shift)
        self.move(shift)

    def aim(self, offset: CouchShift) -> None:
        """Aim the beam at the phantom as it would lie at `offset`."""
        self._aim = offset
        self.notify()

    def notify(self) -> None:
        """Wake whoever waits in `changed`."""
        self._changed.set()
        self._changed.clear()

    async def changed(self) -> None:
        """Wait until the phantom, or an interlock, may have changed."""
        await self._changed.wait()
