"""A couch with six axes. Its motors are a stand-in that only keeps count."""

import asyncio
from pathlib import Path

from actors import CouchShift, DeviceConfig, EquipmentFailure, Peer, PositioningAdapter, serve
from protocols.dpdw import Actuals

CONFIG = DeviceConfig(
    ae_title="PPD",
    port=11119,
    data_dir=Path("data"),
    tsm=Peer("TSM", "127.0.0.1", 11112),
    storage=Peer("OST", "127.0.0.1", 11114),
)


class RoboticCouch(PositioningAdapter):
    reach_mm = 50

    def __init__(self) -> None:
        self.position = CouchShift()

    async def move(self, shift: CouchShift) -> None:
        target = self.position.then(shift)
        if target.distance_mm > self.reach_mm:
            raise EquipmentFailure("The correction is beyond the couch's reach")
        await asyncio.sleep(shift.distance_mm / 100)  # Drive your motors here.
        self.position = target
        print(f"Moved {shift.distance_mm:.1f} mm and {shift.angle_deg:.1f} degrees")

    async def actuals(self) -> Actuals:
        at = self.position
        return Actuals(
            lateral_mm=at.lateral_mm, longitudinal_mm=at.longitudinal_mm, vertical_mm=at.vertical_mm
        )


if __name__ == "__main__":
    asyncio.run(serve(CONFIG, RoboticCouch()))
