"""A simulated imager, registration system and couches. Only the imager sees the phantom."""

from collections.abc import Collection
from dataclasses import astuple

from anyio import to_thread

from actors import (
    AcquisitionAdapter,
    Axis,
    CouchShift,
    PositioningAdapter,
    RegistrationAdapter,
    Step,
    StepCancelled,
)
from actors.simulated._phantom import Phantom
from actors.simulated._simulated import DEFAULT_SPEED, SimulatedDevice
from protocols import rt
from protocols.dpdw import Actuals, Role, codes

_SCAN_S = 20
_REVIEW_S = 10
_MOVE_S = 5
# PS3.16 CID 9242 and 9260: single and dual plane, MV and kV
_PLANAR = frozenset(map(str, range(121702, 121707)))
_ALL_AXES = frozenset(Axis)
_ACTUALS = ("lateral_mm", "longitudinal_mm", "vertical_mm", "support_deg", "pitch_deg", "roll_deg")


class Imager(SimulatedDevice, AcquisitionAdapter):
    """Takes a CBCT or a pair of 2D images, as the step's code says, and reports the dose."""

    def __init__(self, phantom: Phantom, *, speed: float = DEFAULT_SPEED) -> None:
        super().__init__(speed)
        self.phantom = phantom

    async def acquire(self, step: Step) -> None:
        await self._take(_SCAN_S)
        self.phantom.aim(CouchShift())  # Positioning starts again from the plan.
        offset, plan, study_uid = self.phantom.offset, step.plan_path, step.study_uid
        planar = step.code is not None and step.code.value in _PLANAR

        def expose() -> tuple[bytes, ...]:
            images = rt.build_images(offset, plan, planar=planar, study_uid=study_uid)
            return (*images, rt.build_dose_report(images, plan, study_uid=study_uid))

        await step.store(*await to_thread.run_sync(expose))


class Registrar(SimulatedDevice, RegistrationAdapter):
    """Finds the phantom in the stored pixels. Its therapist may limit or omit the correction."""

    def __init__(
        self,
        axes: Collection[Axis] | None = None,
        *,
        omit: bool = False,
        speed: float = DEFAULT_SPEED,
    ) -> None:
        super().__init__(speed)
        self.accepted_axes = () if omit else _ALL_AXES if axes is None else frozenset(axes)
        self.corrections: list[CouchShift] = []

    async def register(self, step: Step) -> CouchShift:
        images = [each.path for each in step.inputs if rt.is_image(each.ref)]
        if not images:
            raise StepCancelled("There are no images to register", codes.RESOURCE_INADEQUATE)
        offset = await to_thread.run_sync(rt.locate_phantom, images, step.plan)
        await self._take(_REVIEW_S)
        self.corrections.append(offset.inverse().limited_to(self.accepted_axes))
        return self.corrections[-1]


class Couch(SimulatedDevice, PositioningAdapter):
    """The master. With `aux`, the AE title of an `AuxCouch`, it hands over the axes it lacks."""

    def __init__(
        self,
        phantom: Phantom,
        axes: Collection[Axis] = _ALL_AXES,
        *,
        aux: str | None = None,
        speed: float = DEFAULT_SPEED,
    ) -> None:
        super().__init__(speed)
        self.phantom = phantom
        self.axes = frozenset(map(Axis, axes))
        self.aux = aux
        self.position = CouchShift()

    async def move(self, shift: CouchShift) -> None:
        await self._take(_MOVE_S)
        self.position = self.position.then(shift)
        self.phantom.carry(shift)

    async def actuals(self) -> Actuals:
        self._check_health()
        values = zip(Axis, _ACTUALS, astuple(self.position), strict=True)
        return Actuals(**{name: value for axis, name, value in values if axis in self.axes})


class AuxCouch(Couch):
    """A device on top of the couch, such as a tilting table top."""

    role = Role.PPD_AUX

    def __init__(
        self, phantom: Phantom, axes: Collection[Axis] = _ALL_AXES, *, speed: float = DEFAULT_SPEED
    ) -> None:
        super().__init__(phantom, axes, speed=speed)

    async def actuals(self) -> Actuals:
        """Only the axes that it has moved, so as not to hide the master's."""
        whole, moved = await super().actuals(), self.position.axes
        names = (name for axis, name in zip(Axis, _ACTUALS, strict=True) if axis in moved)
        return Actuals(**{name: getattr(whole, name) for name in names})
