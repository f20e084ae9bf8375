"""A simulated observer, which writes down what it hears."""

from collections import deque

from actors import ObserverAdapter, StepSummary
from actors.simulated._simulated import SimulatedDevice
from protocols.dpdw import Signal

_KEPT = 10_000


class Observer(SimulatedDevice, ObserverAdapter):
    def __init__(self) -> None:
        super().__init__()
        self.steps: deque[StepSummary] = deque(maxlen=_KEPT)
        self.signals: deque[Signal] = deque(maxlen=_KEPT)

    async def step_changed(self, step: StepSummary) -> None:
        if self.fault is None:
            self.steps.append(step)

    async def signal_received(self, step: StepSummary, signal: Signal) -> None:
        if self.fault is None:
            self.signals.append(signal)
