"""A simulated treatment machine.

Its counter moves in steps that depend on the beam alone, and time only spaces them out. So what
it delivers, and where a cue or an interlock stops it, is the same under any load.
"""

import asyncio
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import anyio

from actors import DeliveryAdapter, Step, StepCancelled, TreatmentBeam
from actors.simulated._phantom import Phantom
from actors.simulated._positioning import Couch, Imager, Registrar
from actors.simulated._simulated import DEFAULT_SPEED, SimulatedDevice
from protocols import Code
from protocols.dpdw import Actuals, codes
from protocols.verification import MachineParameters, Verification

_BEAM_S = 30
_GANTRY_TURN_S = 3
_TICK_S = 0.1

Remedy = Literal["stop", "adjust", "override"]


@dataclass(eq=False)
class _Cue:
    beam: int | None
    plan_uid: str | None
    meterset: float | None
    percent: float
    action: Callable[[], object]
    hold: bool
    error: Exception | None = None
    over: asyncio.Event = field(default_factory=asyncio.Event)

    def place_in(self, beam: TreatmentBeam) -> float:
        """Where in this beam the cue lies, or infinity if it does not lie ahead."""
        at = (
            beam.planned_meterset * (self.percent / 100) if self.meterset is None else self.meterset
        )
        ours = self.beam in (None, beam.number) and self.plan_uid in (None, _plan_uid(beam))
        return at if ours and beam.meterset <= at <= beam.end_meterset else math.inf


class Machine(SimulatedDevice, DeliveryAdapter):
    """Delivers any plan's beams, each in 30 s at human speed.

    `setup_errors` sets the gantry wrongly for some beams, by degrees, for a verifier to find.
    `on_not_verified` is what the therapist then does, for every beam or for each: `stop`, `adjust`
    the gantry, or ask once more so that the verifier's operator can `override`.
    """

    def __init__(
        self,
        phantom: Phantom,
        *,
        speed: float = DEFAULT_SPEED,
        setup_errors: Mapping[int, float] | None = None,
        on_not_verified: Remedy | Mapping[int, Remedy] = "stop",
    ) -> None:
        super().__init__(speed)
        self.phantom = phantom
        self.setup_errors = dict(setup_errors or {})
        self.on_not_verified = on_not_verified
        self.is_on = False
        self.delivered: dict[int, float] = {}
        """By beam number, all that the machine has ever radiated."""
        self.round_trips_ms: list[float] = []
        """From asking for beam-on to the grant, for each time that the beam went on."""
        self._counter = 0.0
        self._gantry_deg: float | None = None
        self._gantry_error_deg = 0.0
        self._asked_again = False
        self._cues: list[_Cue] = []
        self._due: asyncio.Queue[_Cue] = asyncio.Queue(1)
        self._acting: _Cue | None = None
        self._stop_button = asyncio.Event()
        self._stop_reason = StepCancelled("Stopped at the machine")

    def at(
        self,
        beam: int | None,
        action: Callable[[], object],
        *,
        meterset: float | None = None,
        percent: float | None = None,
        plan_uid: str | None = None,
        hold: bool = False,
    ) -> None:
        """Call `action` once, when a beam is on at exactly this meterset, or percent of its plan.

        `beam` None is the first beam to get there. `action` may be async: the counter stands
        still until it returns, and with `hold` until the beam is switched off.
        """
        if (meterset is None) == (percent is None):
            raise ValueError("a cue needs either a meterset or a percent")
        if not (0 <= (percent or 0) <= 100 and 0 <= (meterset or 0) < math.inf):
            raise ValueError("a cue must lie within the beam")
        self._cues.append(_Cue(beam, plan_uid, meterset, percent or 0.0, action, hold))

    def stop(self, reason: str, code: Code = codes.PATIENT_MOVEMENT) -> None:
        """End the step in hand at the machine itself: one that polls hears no request to."""
        self._stop_reason = StepCancelled(reason, code)
        self._stop_button.set()

    async def run(self) -> None:
        """Actions run here, because one may outlast the beam that cued it."""
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(super().run)
            tasks.start_soon(self._watch_the_stop_button)
            while True:
                tasks.start_soon(_act, await self._due.get())

    async def prepare(self, step: Step, beams: Sequence[TreatmentBeam]) -> None:
        await self._finish_acting()

    async def prepare_beam(self, beam: TreatmentBeam) -> None:
        self._counter, self._asked_again = beam.meterset, False
        self._gantry_error_deg = self.setup_errors.get(beam.number, 0.0)
        self._gantry_deg = None
        await self._take(_GANTRY_TURN_S)

    async def beam_on(self, beam: TreatmentBeam) -> None:
        self.is_on = True
        if beam.grant_ms is not None:
            self.round_trips_ms.append(beam.grant_ms)
        ticks = math.ceil(_BEAM_S / self.speed / _TICK_S)
        stride = beam.planned_meterset / ticks
        await self._finish_acting()
        while True:
            await self._take_cues(beam)
            if self._counter >= beam.end_meterset:
                return
            stops = (cue.place_in(beam) for cue in self._cues)
            target = min(self._counter + stride, beam.end_meterset, *stops)
            await self._take(_BEAM_S * (target - self._counter) / beam.planned_meterset)
            await self._respect_interlocks(beam)
            if not self.is_on:
                return
            total = self.delivered.get(beam.number, 0.0)
            self.delivered[beam.number] = total + target - self._counter
            self._counter = target
            await beam.report_meterset(target)

    async def beam_off(self, beam: TreatmentBeam) -> float:
        self.is_on = False
        return self._counter

    async def adapt(self, beam: TreatmentBeam) -> str:
        self.phantom.aim(self.phantom.offset)
        return f"Aimed {self.phantom.offset.distance_mm:.1f} mm from the planned position"

    async def machine_parameters(
        self, beam: TreatmentBeam, planned: MachineParameters
    ) -> MachineParameters:
        if planned.gantry_deg is not None:
            self._gantry_deg = (planned.gantry_deg + self._gantry_error_deg) % 360
        return replace(planned, gantry_deg=self._gantry_deg)

    async def not_verified(self, beam: TreatmentBeam, verification: Verification) -> bool:
        choices = self.on_not_verified
        remedy = choices if isinstance(choices, str) else choices.get(beam.number, "stop")
        if remedy == "stop" or self._asked_again:
            return False
        self._asked_again = True
        if remedy == "adjust":
            self._gantry_error_deg = 0.0
            await self._take(_GANTRY_TURN_S)
        return True

    async def actuals(self) -> Actuals:
        self._check_health()
        return Actuals(gantry_deg=self._gantry_deg)

    async def _watch_the_stop_button(self) -> None:
        await self._stop_button.wait()
        self._stop_button.clear()
        raise self._stop_reason

    async def _take_cues(self, beam: TreatmentBeam) -> None:
        while cue := next((c for c in self._cues if c.place_in(beam) == self._counter), None):
            self._cues.remove(cue)
            self._acting = cue
            self._due.put_nowait(cue)
            await self._finish_acting()
            if cue.hold:
                await anyio.sleep_forever()

    async def _finish_acting(self) -> None:
        if cue := self._acting:
            await cue.over.wait()
            self._acting = None
            if cue.error:
                raise cue.error
        self._check_health()

    async def _respect_interlocks(self, beam: TreatmentBeam) -> None:
        """Once held, only the monitor that held the beam releases it; going away does not."""
        wires = self.phantom.interlocks
        holding = [wire for wire in wires if wire() is False]
        if holding and beam.gated:  # The hold will come through the session manager too.
            self.phantom.notify()
            await anyio.sleep_forever()
        while holding:
            await self.phantom.changed()
            holding = [w for w in wires if w() is False or (w in holding and not w())]


async def _act(cue: _Cue) -> None:
    try:
        if inspect.isawaitable(result := cue.action()):
            await result
    except Exception as error:
        cue.error = error
    finally:
        cue.over.set()


def _plan_uid(beam: TreatmentBeam) -> str:
    return beam.step.plan.ref.sop_instance_uid


def integrated_machine(
    phantom: Phantom, *, speed: float = DEFAULT_SPEED
) -> tuple[Imager, Registrar, Couch, Machine]:
    """The adapters of one IPDW machine, to run with the profile `ipdw`."""
    return (
        Imager(phantom, speed=speed),
        Registrar(speed=speed),
        Couch(phantom, speed=speed),
        Machine(phantom, speed=speed),
    )
