"""Random rooms and worklists, and the truth about each patient that the checkers go by."""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta

from pydicom import uid as sop

from protocols import Code, InstanceRef, Patient, rt
from protocols.dpdw import Delivery, Resolution, Role, codes
from protocols.ups import Workitem
from tsm.session.room import Archive, Device, Room

MORNING = datetime(2030, 3, 4, 8, tzinfo=UTC)
UNKNOWN_WORK = Code("NOBODY", "99TEST", "Work that no device does")

_IMAGING = (Role.PPAS, Role.PPRS)
_LAYOUTS = {
    "separate devices": ((Role.PPAS,), (Role.PPRS,), (Role.PPD_MASTER,), (Role.TDD,)),
    "an Aux": (_IMAGING, (Role.PPD_MASTER,), (Role.PPD_AUX,), (Role.TDD,)),
    "multi-role devices": (_IMAGING, (Role.PPD_MASTER, Role.TDD)),
    "a polling machine": (_IMAGING, (Role.PPD_MASTER,), (Role.TDD,)),
    "an integrated machine": ((*_IMAGING, Role.PPD_MASTER, Role.TDD),),
    "no positioning": ((Role.TDD,),),
}
_POLLING = ("a polling machine", "an integrated machine")
_POSITION = (codes.ACQUIRE_CBCT, codes.REGISTER_3D, codes.ADJUST)


@dataclass(eq=False)
class Visit:
    """One patient's time in a room, as it really is."""

    station: str
    patient: Patient
    items: list[Workitem] = field(default_factory=list)
    fractions: list["Fraction"] = field(default_factory=list)
    displaced: int = 0
    """Numbers the patient's movement until it is made good; 0 when in position."""
    couch_moves: int = 0
    couch_moving: bool = False
    waived: set[str | None] = field(default_factory=set)
    """The monitors that the operator has asked to do without."""
    deserted: bool = False
    """A device went away with a step in hand."""
    treated_at: float = 0


@dataclass(eq=False)
class Fraction:
    visit: Visit
    plan: rt.Plan
    instruction: rt.Instruction
    monitors: tuple[str | None, ...]
    dose: dict[int, float]
    """What the machine has really delivered, by beam."""
    tms_uid: str = ""
    delivered_today: bool = False

    @property
    def is_complete(self) -> bool:
        return all(self.dose[beam.number] == beam.meterset for beam in self.plan.group().beams)


@dataclass(frozen=True)
class Measurement:
    """What an image or a correction says of the patient, and how often the couch had moved."""

    couch_moves: int
    shift: rt.CouchShift


def make_room(world, name: str) -> Room:
    pick = world.random
    layout = pick.choice(list(_LAYOUTS))
    world.count(f"rooms with {layout}")
    devices = [
        Device(f"{name}_{roles[-1].name}", frozenset(roles), takes_events=True)
        for roles in _LAYOUTS[layout]
    ]
    if layout in _POLLING:
        devices[-1] = replace(devices[-1], takes_events=False)
    monitors = 0 if layout == "an integrated machine" else pick.choice((0, 1, 1, 1, 2))
    devices += [Device(f"{name}_PPMS{n}", frozenset({Role.PPMS})) for n in range(monitors)]
    if monitors == 2:
        world.count("rooms with two monitors")
    if pick.random() < 0.2:
        devices.append(Device(f"{name}_OBSERVER", frozenset({Role.OBSERVER})))
    always_monitor = bool(monitors) and pick.random() < 0.4
    if always_monitor:
        world.count("rooms that always monitor")
    return Room(
        name,
        "TSM",
        tuple(devices),
        (Archive("OST"),),
        always_monitor=always_monitor,
        policy=pick.choice((*Resolution, None, None, None)),
    )


def make_visit(world, room: Room) -> Visit:
    """Schedule a session. On a calm day it is one that the room can perform as it stands."""
    pick, odd = world.random, world.weather.mishaps
    visit = Visit(room.station, Patient(f"PHANTOM-{world.serial()}", "PHANTOM^SOAK", "20000101"))
    watching = room.with_role(Role.PPMS) if room.always_monitor else []

    def add(code, inputs, parameters=()):
        item = Workitem.schedule(
            world.uid(),
            code=code,
            label=f"{code.meaning.removeprefix('RT ').removeprefix('Patient ')[:24]}",
            station=codes.station(room.station),
            patient=visit.patient,
            study_uid="2.25.1",
            start=MORNING + timedelta(minutes=len(visit.items)),
            inputs=inputs,
            parameters=parameters,
        )
        visit.items.append(item)
        return item.uid

    can_position = bool(room.with_role(Role.PPAS)) or world.chance(odd)
    for number in range(pick.choice((1, 1, 1, 1, 1, 2))):
        plan = _make_plan(world, visit)
        if can_position and pick.random() < (0.3 if number else 0.5):
            setup = (codes.SETUP,) if pick.random() < 0.1 else ()
            for code in (*setup, *_POSITION[: pick.choice((1, 2, 3, 3, 3))]):
                add(code, [plan.ref])
        if world.chance(odd / 2):
            add(UNKNOWN_WORK, [])
        if not number and visit.items and pick.random() < 0.05:
            return visit  # imaging only
        able = room.with_role(Role.PPMS) or ([None] if world.chance(odd / 2) else [])
        for monitor in able[: pick.choice((0, 0, 1) if number else (0, 1, 2, 2))]:
            add(codes.MONITOR, [plan.ref])
            watching = [*dict.fromkeys([*watching, monitor])]
            if pick.random() < 0.1:
                add(codes.REGISTER_3D, [plan.ref])
        fraction, earlier = _make_fraction(world, visit, plan, tuple(watching))
        said = Delivery(bool(earlier), plan.label, 3, 25)
        if world.chance(odd / 2):
            said = replace(said, plan_label="Another label")
        inputs = [plan.ref, fraction.instruction.ref, *earlier]
        fraction.tms_uid = add(codes.TREAT, inputs, said.parameters())
    if can_position and pick.random() < 0.1:
        add(codes.ACQUIRE_KV, [plan.ref])
    return visit


def _make_plan(world, visit: Visit) -> rt.Plan:
    pick = world.random
    ion = pick.random() < 0.3
    unit, radiation, most = ("NP", "PROTON", 9e9) if ion else ("MU", "PHOTON", 400)
    beams = tuple(
        rt.Beam(n + 1, f"Beam {n + 1}", round(pick.uniform(most / 20, most), 1), unit, radiation)
        for n in range(pick.choice((1, 1, 2, 2, 3)))
    )
    ref = world.ref(sop.RTIonPlanStorage if ion else sop.RTPlanStorage)
    groups = (rt.FractionGroup(1, 25, beams),)
    plan = rt.Plan(ref, visit.patient, "Phantom", is_ion=ion, fraction_groups=groups)
    world.objects[ref.sop_instance_uid] = plan
    world.count("ion plans" if ion else "photon plans")
    return plan


def _make_fraction(world, visit, plan, monitors) -> tuple[Fraction, list[InstanceRef]]:
    """A whole fraction, or yesterday's remainder, which the TMS may have worked out wrongly."""
    beams = plan.group().beams
    dose = {beam.number: 0.0 for beam in beams}
    tasks, earlier = [rt.BeamTask(beam.number, 3) for beam in beams], []
    if world.random.random() < 0.1:
        first = beams[0]
        start = dose[first.number] = round(first.meterset * world.random.uniform(0.2, 0.8), 1)
        record = make_record(world, plan, [rt.Span(first.number, 0, start)])
        world.objects[record.ref.sop_instance_uid] = record
        earlier.append(record.ref)
        end = first.meterset
        if world.chance(world.weather.mishaps):
            start, end = world.random.choice(((start / 2, end), (start, 1.5 * end)))
            world.count("overdosing instructions from the TMS")
        tasks[0] = rt.BeamTask(first.number, 3, True, start, end, unit=first.unit)
        world.count("remainders scheduled by the TMS")
    ref = world.ref(sop.RTBeamsDeliveryInstructionStorage, "TMS")
    instruction = rt.Instruction(ref, visit.patient, plan.ref.sop_instance_uid, tuple(tasks))
    world.objects[ref.sop_instance_uid] = instruction
    fraction = Fraction(visit, plan, instruction, monitors, dose)
    visit.fractions.append(fraction)
    world.fractions[plan.ref.sop_instance_uid] = fraction
    return fraction, earlier


def make_record(world, plan: rt.Plan, spans: list[rt.Span]) -> rt.Record:
    group = plan.group()
    items = tuple(
        rt.DeliveredBeam(
            span.beam,
            3,
            span.start_meterset,
            span.end_meterset,
            span.end_meterset - span.start_meterset,
            group.beam(span.beam).meterset,
            continuation=span.start_meterset > 0,
        )
        for span in spans
    )
    kind = (
        sop.RTIonBeamsTreatmentRecordStorage if plan.is_ion else sop.RTBeamsTreatmentRecordStorage
    )
    plan_uid = plan.ref.sop_instance_uid
    return rt.Record(world.ref(kind), plan.patient, plan_uid, 1, items, group.beams[0].unit)
