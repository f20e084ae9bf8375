"""A wall display that prints what happens in the room."""

import asyncio
from pathlib import Path

from actors import DeviceConfig, ObserverAdapter, Peer, Session, StepSummary, serve
from protocols.dpdw import Signal

CONFIG = DeviceConfig(
    ae_title="OBSERVER",
    port=11120,
    data_dir=Path("data"),
    tsm=Peer("TSM", "127.0.0.1", 11112),
    storage=Peer("OST", "127.0.0.1", 11114),
)


class WallDisplay(ObserverAdapter):
    async def session_opened(self, session: Session) -> None:
        print(f"Session for {session.patient.id}")

    async def step_changed(self, step: StepSummary) -> None:
        print(f"{step.label}: {step.state}")

    async def signal_received(self, step: StepSummary, signal: Signal) -> None:
        if word := signal.beam_state or signal.monitor_state:
            print(f"Beam {signal.beam}: {word}")
        if signal.resolution:
            print(f"The operator chose {signal.resolution}")


if __name__ == "__main__":
    asyncio.run(serve(CONFIG, WallDisplay()))
