"""One run: two rooms, their patients, and whatever goes wrong, all drawn from one seed."""

import itertools
import random
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

from protocols import InstanceRef
from protocols.dpdw import BeamState, Role, Signal
from protocols.net import Refused
from protocols.ups import Cancellation, State
from tests.soak import cases, trace
from tests.soak.checkers import Rules, Violation
from tests.soak.clock import Bell, Clock
from tests.soak.devices import Device, Message, Monitor
from tests.soak.journal import Disk, DiskFault
from tests.soak.machine import Machine
from tests.soak.shell import Shell
from tests.soak.therapist import Therapist
from tests.soak.tms import Tms
from tsm.session import inputs, watching
from tsm.session.state import Phase

_VISITS_PER_ROOM = 2
_MOST_ACTIONS = 200_000
_MOST_BLOWS = 20
_COUNTED = {
    "repeat": "steps repeated",
    "waive": "steps waived",
    "end": "steps ended by the operator",
    "override": "mismatches overridden",
    "closed early": "sessions closed early",
    "cancellation requested": "cancellation requests",
    "interrupted": "interruptions",
    "re-positioning": "automatic re-positionings",
}


@dataclass(frozen=True)
class Weather:
    """The odds of each kind of trouble, at each chance for it."""

    delays: float = 0
    losses: float = 0
    mishaps: float = 0
    motion: float = 0
    blows: float = 0
    """Per action of the clock: a crash, an outage, or somebody's interference."""


def _any_weather(pick: random.Random) -> Weather:
    if pick.random() < 0.1:
        return Weather()
    return Weather(
        delays=pick.choice((0, 0.02, 0.1)),
        losses=pick.choice((0, 0, 0.01, 0.04)),
        mishaps=pick.choice((0, 0.05, 0.1, 0.25)),
        motion=pick.choice((0.05, 0.25, 0.4)),
        blows=pick.choice((0, 0.002, 0.005, 0.015)),
    )


class World:
    def __init__(self, seed: int, weather: Weather | None = None, *, traced: bool = False):
        self.random = pick = random.Random(seed)
        self.serial = itertools.count(10).__next__
        self.clock = Clock()
        self.counts = Counter()
        self.trace = [] if traced else None
        self.weather = weather or _any_weather(pick)
        self.is_calm = self.weather == Weather()
        self.is_stormy = not self.is_calm
        self.rules = Rules(self)
        self.objects, self.fractions, self.present = {}, {}, {}
        self.tms = Tms(self)
        self.rooms = [cases.make_room(self, name) for name in ("A", "B")]
        as_rows = self.weather.blows and pick.random() < 0.1
        self.disks = {room.station: Disk(room.station, as_rows) for room in self.rooms}
        self.disk_fails_until = 0.0
        self.revised = {room.station: Bell() for room in self.rooms}
        self.devices = {
            each.ae_title: _model_of(each)(self, room, each)
            for room in self.rooms
            for each in room.devices
        }
        self.visits, self.visits_by_step, self.therapists = {}, {}, []
        for room in self.rooms:
            visits = [cases.make_visit(self, room) for _ in range(_VISITS_PER_ROOM)]
            self.therapists.append(Therapist(self, room, visits))
            for visit in visits:
                self.visits[visit.patient.id] = visit
                self.visits_by_step.update((item.uid, visit) for item in visit.items)
                self.tms.items.update((item.uid, item) for item in visit.items)
        self.shell = None

    def run(self) -> Counter:
        """Raises Violation."""
        self.note("world", self.weather, *self.rooms)
        try:
            self.shell = Shell(self)
            for device in self.devices.values():
                device.switch_on()
            for therapist in self.therapists:
                self.clock.start(therapist.work())
            for _ in range(_MOST_BLOWS if self.weather.blows else 0):
                if not self.clock.run(1 + int(self.random.expovariate(self.weather.blows))):
                    break
                self.random.choice(self._BLOWS)(self)
            if self.clock.run(_MOST_ACTIONS):
                raise Violation("endings", "the rooms never come to rest")
            self.rules.endings.at_rest()
            self.rules.claims.at_rest()
        finally:
            self.clock.close()
        return self.counts

    # What the models share

    def chance(self, odds):
        return odds and self.random.random() < odds

    def latency_s(self):
        if self.chance(self.weather.delays):
            return self.random.choice((0.02, 0.06, 0.15, 0.8))
        return 0.0005 + 0.001 * self.random.random()

    def moment(self, at_s=None):
        return cases.MORNING + timedelta(seconds=self.clock.now if at_s is None else at_s)

    def uid(self):
        return f"2.25.{self.serial()}"

    def ref(self, sop_class, retrieve_ae="OST"):
        return InstanceRef(str(sop_class), self.uid(), "2.25.1", "2.25.2", retrieve_ae)

    def count(self, what):
        self.counts[what] += 1

    def note(self, *parts):
        if self.trace is not None:
            self.trace.append(trace.line(self.clock.now, parts))

    def arrive(self, message, answered):
        if self.shell:
            self.shell.start(self.shell.serve(message, answered))

    def journalled(self, station, before, batch):
        session = batch.state.session
        for row in batch.rows:
            if action := getattr(row, "action", ""):
                self.rules.rooms.journalled(station, row)
                self._count_audit(row, action)
        if session and (before is None or session.revision != before.revision):
            if (
                before is None
                or len(before.steps) != len(session.steps)
                or session.uid != before.uid
            ):
                visit = self.visits[session.patient.id]
                self.visits_by_step.update((step.uid, visit) for step in session.steps)
            self.revised[station].ring()

    def _count_audit(self, audit, action):
        if action == "opening":
            self.count("sessions")
        elif action == "resolved":
            self.count(f"interruptions resolved by {audit.detail}")
            if audit.who == "policy":
                self.count("interruptions resolved by the room's policy")
        elif action in _COUNTED:
            self.count(_COUNTED[action])
        elif audit.detail.startswith("No continuation:"):
            self.count("continuations refused")

    # The patient

    def move_patient(self, visit):
        visit.displaced = self.serial()
        self.note(visit.station, "the patient moves")
        self.clock.after(self.random.choice((3, 15, 40, 40)), self._settle, visit, visit.displaced)
        self.patient_changed(visit)

    def _settle(self, visit, movement):
        if visit.displaced == movement:
            visit.displaced = 0
            self.note(visit.station, "the patient is in position")
            self.patient_changed(visit)

    def make_good(self, station):
        visit = self.present[station]
        if visit.displaced:
            self.clock.after(1, self._settle, visit, visit.displaced)

    def patient_changed(self, visit):
        for device in self.devices.values():
            if isinstance(device, Monitor) and device.room.station == visit.station:
                device.look_again()

    # Blows

    def crash(self):
        if self.shell is None:
            return
        self.note("TSM", "CRASHES")
        self.count("crashes")
        for runner in self.shell.runners.values():
            if runner.writing and self.random.random() < 0.5:
                runner.land(runner.writing)
            session = runner.disk.state.session
            if session and session.phase is Phase.OPENING:
                self.count("crashes while opening")
            if runner.disk.reports:
                self.count("crashes while reporting")
        self.clock.kill(self.shell)
        self.shell = None
        self.rules.gate.doubt()
        self.clock.after(self.random.choice((0.01, 1, 5)), self._restart)

    def _restart(self):
        self.note("TSM", "restarts")
        for disk in self.disks.values():
            if disk.as_rows:
                state, reports = disk.read_back()
                self.rules.disk.recovered(disk, state, reports)
                disk.state, disk.reports = state, reports
                self.count("rooms read back from journal rows")
        if self.chance(0.1):
            self.fail_disk()
        self.shell = Shell(self)

    def fail_disk(self):
        self.disk_fails_until = self.clock.now + self.random.choice((0.002, 0.002, 0.1, 1))

    def take_tms_down(self):
        self.tms.down_until = self.clock.now + self.random.choice((0.01, 2, 10))

    def cut_off_device(self):
        device = self.random.choice(list(self.devices.values()))
        if self.random.random() < 0.4:
            self.count("devices that vanished")
            device.vanish()
        device.away_until = self.clock.now + self.random.choice((0.5, 5))
        if self.shell and device.takes_events:
            self.shell.lose(device.name)

    def startle_patient(self):
        if self.present:
            self.move_patient(self.random.choice(list(self.present.values())))

    def meddle(self):
        therapist = self.random.choice(self.therapists)
        if self.random.random() < 0.85:
            self.clock.start(therapist.meddle())
        elif (session := therapist.disk.state.session) and self.shell and session.is_live:
            self.count("attempts to open a second session")
            item = cases.make_visit(self, therapist.room).items[0]
            second = inputs.Begin("operator", self.uid(), self.uid(), (item,))
            runner = self.shell.runners[therapist.room.station]
            if runner.head.session.is_live:
                with suppress(inputs.Declined):
                    runner.submit(second)

    def _any_uid(self, room):
        session = self.disks[room.station].state.session
        return session and self.random.choice((session, *session.steps, *session.steps)).uid

    def request_cancel(self):
        room = self.random.choice(self.rooms)
        if not (uid := self._any_uid(room)):
            return
        why = Cancellation(reason="The doctor says so")
        if uid not in self.tms.items or self.random.random() < 0.4:
            device = self.devices[self.random.choice(room.devices).ae_title]
            self.clock.start(device.ask(Message(inputs.RequestCancel(device.name, uid, why))))
        elif self.shell and self.disks[room.station].state.session.is_live:
            if self.random.random() < 0.3:
                self.tms.cancel_itself(uid)
            self.shell.start(self._tms_asks(room, inputs.RequestCancel("TMS", uid, why)))

    async def _tms_asks(self, room, request):
        with suppress(Refused, DiskFault):
            await self.shell.runners[room.station].apply(request)

    def reach_next_door(self):
        own, other = self.random.sample(self.rooms, 2)
        name, uid = self.random.choice(own.devices).ae_title, self._any_uid(other)
        if not uid or not self.shell:
            return
        self.count("reaches into the other room")
        state = self.shell.home(name, uid).state
        seen = watching.visible(own, state, name, own_only=False)
        with suppress(Refused):
            seen.append(watching.look_up(state, uid))
        self.rules.rooms.saw(name, [item.uid for item in seen])
        off = Signal(1, BeamState.OFF)
        for message in (
            Message(inputs.ChangeState(name, uid, State.IN_PROGRESS, self.uid())),
            Message(inputs.BeamReport(name, uid, off), off),
            Message(inputs.RequestCancel(name, uid, Cancellation())),
            Message(inputs.Subscribe(name, uid, name)),
        ):
            self.arrive(message, Bell())

    _BLOWS = (
        *(crash, crash, crash, fail_disk, fail_disk, take_tms_down, cut_off_device, cut_off_device),
        *(
            startle_patient,
            startle_patient,
            meddle,
            meddle,
            meddle,
            request_cancel,
            reach_next_door,
        ),
    )


def _model_of(device):
    if Role.TDD in device.roles:
        return Machine
    return Monitor if Role.PPMS in device.roles else Device
