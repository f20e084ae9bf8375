"""A surface monitor. Its camera is a stand-in that sees a patient lying still."""

import asyncio
import random
from pathlib import Path

from actors import Beam, DeviceConfig, MonitoringAdapter, Peer, serve

CONFIG = DeviceConfig(
    ae_title="PPMS",
    port=11116,
    data_dir=Path("data"),
    tsm=Peer("TSM", "127.0.0.1", 11112),
    storage=Peer("OST", "127.0.0.1", 11114),
)


async def measure_mm() -> float:
    """Your camera goes here: it gives the distance from the reference surface."""
    await asyncio.sleep(0.02)
    return random.uniform(0.1, 0.5)


class SurfaceMonitor(MonitoringAdapter):
    tolerance_mm = 2.0

    async def beam_activated(self, beam: Beam) -> None:
        print(f"Watching beam {beam.number}")
        while True:  # Until the beam is deactivated, which cancels this.
            deviation_mm = await measure_mm()
            if deviation_mm <= self.tolerance_mm:
                await beam.report_ready(deviation_mm)
            else:
                await beam.report_out_of_tolerance(deviation_mm)


if __name__ == "__main__":
    asyncio.run(serve(CONFIG, SurfaceMonitor()))
