"""What every simulated device has: a clock, and a way to break."""

import asyncio
import math

import anyio

from actors import Adapter, EquipmentFailure, Step, StepSummary

DEFAULT_SPEED = 1000.0


class SimulatedDevice(Adapter):
    """`speed` is how many times faster than life the device works; 1 is human speed."""

    def __init__(self, speed: float = DEFAULT_SPEED) -> None:
        if not (math.isfinite(speed) and speed > 0):
            raise ValueError(f"speed must be above zero, not {speed}")
        self.speed = speed
        self.fault: str | None = None
        """Why the device is broken, if it is."""
        self._broke = asyncio.Event()

    def break_down(self, reason: str = "Simulated equipment failure") -> None:
        """Fail the step in hand, and every later one until `mend`."""
        self.fault = reason
        self._broke.set()

    def mend(self) -> None:
        self.fault = None

    async def run(self) -> None:
        while True:
            await self._broke.wait()
            self._broke.clear()
            self._check_health()

    async def wants(self, step: StepSummary) -> bool:
        """Its patients are phantoms, so it takes each in turn."""
        return True

    async def check(self, step: Step) -> None:
        self._check_health()

    def _check_health(self) -> None:
        if self.fault is not None:
            raise EquipmentFailure(self.fault)

    async def _take(self, seconds: float) -> None:
        """Spend the time that something takes in life."""
        await anyio.sleep(seconds / self.speed)
        self._check_health()
