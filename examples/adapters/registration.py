"""A registration system that finds the simulated phantom's markers in the images."""

import asyncio
from pathlib import Path

from actors import CouchShift, DeviceConfig, Peer, RegistrationAdapter, Step, StepCancelled, serve
from protocols import rt

CONFIG = DeviceConfig(
    ae_title="PPRS",
    port=11118,
    data_dir=Path("data"),
    tsm=Peer("TSM", "127.0.0.1", 11112),
    storage=Peer("OST", "127.0.0.1", 11114),
)


class MarkerMatch(RegistrationAdapter):
    largest_shift_mm = 20

    async def register(self, step: Step) -> CouchShift:
        images = [each.path for each in step.inputs if rt.is_image(each.ref)]
        offset = await asyncio.to_thread(rt.locate_phantom, images, step.plan)
        if offset.distance_mm > self.largest_shift_mm:
            raise StepCancelled(f"{offset.distance_mm:.0f} mm off: set the patient up again")
        correction = offset.inverse()
        print(f"Correcting by {correction.distance_mm:.1f} mm")
        return correction


if __name__ == "__main__":
    asyncio.run(serve(CONFIG, MarkerMatch()))
