"""Devices that never lie, but may be slow, fail, vanish or lose a record.

One that takes events acts on them alone, so an event that the TSM forgets stalls its session.
"""

from collections import Counter
from dataclasses import dataclass, replace

from pydicom import uid as sop

from protocols import rt
from protocols.dpdw import Kind, MonitorState, Resolution, Role, Signal, codes, kind_of
from protocols.ups import (
    GLOBAL_UID,
    Assigned,
    Cancellation,
    CancelRequested,
    Performed,
    Progress,
    ProgressReport,
    State,
    StateReport,
    Status,
    Workitem,
    changes,
)
from tests.soak.cases import MORNING, Measurement, Visit
from tests.soak.clock import Bell, sleep
from tests.soak.shell import DISK_FAULT
from tsm.session import inputs, watching
from tsm.session.effects import Answer

_NO_SIGNAL = Signal()
_TIMEOUT_S = 3


@dataclass(slots=True)
class Message:
    """A request, and for the checkers what its sender really meant by it."""

    request: inputs.Input
    signal: Signal = _NO_SIGNAL
    job: "Job | None" = None
    since_s: float = 0
    """Of beam-on: when the activation before ended. Of READY: when its activation was relayed."""


@dataclass(eq=False)
class Job:
    """A step in a device's hands."""

    uid: str
    transaction_uid: str
    item: Workitem | None = None
    visit: Visit | None = None
    stop: Cancellation | None = None
    taken_away: bool = False
    outputs: tuple = ()
    percent: float | None = None


class Device:
    def __init__(self, world, room, config):
        self.world, self.room, self.name = world, room, config.ae_title
        self.roles, self.takes_events = config.roles, config.takes_events
        self.away_until = 0.0
        self.jobs: dict[str, Job] = {}
        self.news = Bell()
        self._begun: set[str] = set()
        self._offers = Counter()
        self._lives = 1
        self._claims_all = world.random.random() < 0.5
        self._creates_adjustments = world.random.random() < 0.5
        self._work = {
            Kind.ACQUISITION: self._acquire,
            Kind.REGISTRATION: self._register,
            Kind.ADJUSTMENT: self._adjust,
        }

    def switch_on(self):
        if not self.takes_events:
            self.world.clock.start(self._poll(), self)
        elif Role.OBSERVER in self.roles:
            request = inputs.Subscribe(self.name, GLOBAL_UID, self.name, self._claims_all)
            self.world.clock.start(self.insist(request), self)

    @property
    def is_reachable(self):
        return self.world.clock.now >= self.away_until

    def vanish(self):
        """Restart with no memory of the steps in hand."""
        self.world.note(self.name, "vanishes")
        for job in self.jobs.values():
            self.world.visits_by_step[job.uid].deserted = True
            if job.visit and kind_of(job.item.code) is Kind.ADJUSTMENT:
                job.visit.couch_moving = False
        self.world.clock.kill(self)
        self._begun.difference_update(self.jobs)
        self.jobs.clear()
        self._lives += 1
        self.switch_on()

    # The network

    async def ask(self, message) -> Answer | None:
        world, odds, answered = self.world, self.world.weather.losses, Bell()
        if world.chance(odds):
            world.count("lost requests")
        else:
            world.clock.after(world.latency_s(), world.arrive, message, answered)
        if world.chance(odds):
            world.count("requests repeated out of order")
            world.clock.after(world.random.uniform(0, 1), world.arrive, message, Bell())
        if world.chance(odds):
            world.count("lost answers")
            answered = Bell()
        return await answered.result(None if world.is_calm else _TIMEOUT_S)

    async def insist(self, request, signal=_NO_SIGNAL, job=None, since_s=0) -> Answer:
        message = Message(request, signal, job, since_s)
        while (answer := await self.ask(message)) in (None, DISK_FAULT):
            await sleep(0.5)
        if job and answer.status == Status.NO_LONGER_UPDATABLE:
            job.taken_away = True
        return answer

    async def set(self, job, signal=_NO_SIGNAL, since_s=0, **content) -> Answer:
        if signal is not _NO_SIGNAL:
            content["progress"] = Progress(job.percent, parameters=signal.parameters())
        request = inputs.Set(self.name, job.uid, job.transaction_uid, changes(**content))
        return await self.insist(request, signal, job, since_s)

    async def query(self, read):
        while self.world.shell is None:
            await sleep(1)
        return read(self.world.shell.home(self.name, "").state)

    def hear(self, outgoing) -> bool:
        uid, event = outgoing.notify.uid, outgoing.notify.event
        job, accepted = self.jobs.get(uid), True
        if isinstance(event, ProgressReport):
            signal = Signal.from_progress(event.progress)
            if signal == _NO_SIGNAL:
                return True
            self.world.note(self.name, "hears", signal)
            accepted = self.signalled(uid, signal, outgoing.issued_at)
        elif isinstance(event, Assigned) and Role.OBSERVER not in self.roles:
            self._offers[uid] += 1
            if uid not in self._begun:
                self._begun.add(uid)
                self.jobs[uid] = job = self._new_job(uid)
                self.world.clock.start(self._take(job), self)
        elif job and isinstance(event, CancelRequested):
            job.stop = event.cancellation
        elif job and isinstance(event, StateReport) and event.state is State.CANCELED:
            job.taken_away = True
        self.news.ring()
        return accepted

    def signalled(self, uid, signal, issued_at) -> bool:
        return True

    # Steps

    def _new_job(self, uid):
        return Job(uid, f"{uid}.{self._lives}")

    async def _poll(self):
        def offers(state):
            found = watching.visible(self.room, state, self.name, own_only=True)
            self.world.rules.rooms.saw(self.name, [item.uid for item in found])
            return [item for item in found if item.state is State.SCHEDULED]

        while True:
            items = await self.query(offers)
            if not items:
                await self.world.revised[self.room.station].wait()
                await sleep(0.5)
            jobs = [self._new_job(item.uid) for item in items]
            jobs = jobs if self._claims_all else jobs[:1]
            self.jobs.update((job.uid, job) for job in jobs)
            for job in [job for job in jobs if await self._claim(job)]:
                await self._perform(job)

    async def _take(self, job):
        if await self._claim(job):
            await self._perform(job)

    async def _claim(self, job) -> bool:
        request = inputs.ChangeState(self.name, job.uid, State.IN_PROGRESS, job.transaction_uid)
        while True:
            offers = self._offers[job.uid]
            answer = await self.insist(request)
            if answer.status in (Status.SUCCESS, Status.ALREADY_IN_PROGRESS):
                break
            if offers == self._offers[job.uid]:  # else it was offered anew
                self._begun.discard(job.uid)
                del self.jobs[job.uid]
                return False
        job.item = await self.query(lambda state: watching.look_up(state, job.uid))
        job.visit = self.world.visits[job.item.patient.id]
        return True

    async def _perform(self, job):
        world = self.world
        why = await self._work.get(kind_of(job.item.code), self._idle)(job)
        progress = Progress(job.percent if why else 100)
        await self.set(job, progress=progress, performed=self.performed(job), cancellation=why)
        state = State.CANCELED if why else State.COMPLETED
        await self.insist(inputs.ChangeState(self.name, job.uid, state, job.transaction_uid))
        world.note(self.name, "is done with", job.uid)
        del self.jobs[job.uid]

    def performed(self, job):
        return Performed(job.item.stations[0], job.item.code, MORNING, MORNING, job.outputs)

    def reason_to_stop(self, job, *, may_fail=True) -> Cancellation | None:
        if job.stop or job.taken_away:
            return Cancellation(codes.UNSPECIFIED, "Stopped on request")
        if may_fail and self.world.chance(self.world.weather.mishaps / 2):
            self.world.count("equipment failures")
            return Cancellation(codes.EQUIPMENT_FAILURE, "It broke down")
        return None

    async def _idle(self, job):
        await sleep(8 if self.world.chance(self.world.weather.delays) else 0.5)
        return self.reason_to_stop(job)

    def _inputs(self, job, wanted):
        return [self.world.objects[r.sop_instance_uid] for r in job.item.inputs if wanted(r)]

    def measure(self, sop_class, measurement):
        ref = self.world.ref(sop_class)
        self.world.objects[ref.sop_instance_uid] = measurement
        return ref

    def sighting(self, visit):
        return Measurement(visit.couch_moves, rt.CouchShift(self.world.random.choice((1, 3, 4, 7))))

    async def _acquire(self, job):
        why = await self._idle(job)
        if not why:
            job.outputs = (self.measure(sop.CTImageStorage, self.sighting(job.visit)),)
        return why

    async def _register(self, job):
        why = await self._idle(job)
        images = self._inputs(job, rt.is_image)
        if images and not why and Role.PPRS in self.roles:
            correction = self.measure(sop.SpatialRegistrationStorage, images[-1])
            job.outputs = (correction,)
            if self._creates_adjustments and self.takes_events:
                await self.create(job, correction, self.room.station)
                if self.world.chance(self.world.weather.mishaps):  # it thinks again
                    again = self.measure(sop.SpatialRegistrationStorage, images[-1])
                    await self.create(job, again, self.room.station)
                why = self.reason_to_stop(job)
        return why

    async def create(self, job, correction, station):
        """Store a correction and create its step. A monitor gives up once the couch moves."""
        item = Workitem.schedule(
            self.world.uid(),
            code=codes.ADJUST,
            label=f"Adjustment by {self.name}",
            station=codes.station(station),
            patient=job.visit.patient,
            study_uid="2.25.1",
            start=MORNING,
            inputs=[correction],
        )
        shift, moves = self.world.objects[correction.sop_instance_uid].shift, job.visit.couch_moves
        for request in (
            inputs.Stored(self.name, correction),
            inputs.Create(self.name, item, correction, shift),
        ):
            while job.visit.couch_moves == moves or Role.PPMS not in self.roles:
                if await self.ask(Message(request)) not in (None, DISK_FAULT):
                    break
                await sleep(0.5)

    async def _adjust(self, job):
        world, visit = self.world, job.visit
        corrections = self._inputs(job, rt.is_registration)
        if not corrections or job.taken_away:
            return await self._idle(job)
        correction = corrections[0]
        if Role.PPD_AUX in self.roles:
            world.rules.couch.handed_over(job, correction)
            return await self._idle(job)
        world.rules.couch.moves(job, correction)
        visit.couch_moves += 1
        visit.couch_moving = True
        await sleep(2)
        why = self.reason_to_stop(job)
        if not why and (aux := self.room.with_role(Role.PPD_AUX)):
            rest = self.measure(sop.SpatialRegistrationStorage, replace(correction))
            await self.create(job, rest, aux[0])
            await sleep(1)
        visit.couch_moving = False
        if not why:
            visit.displaced = 0
            if visit.fractions and world.chance(world.weather.motion / 4):
                world.move_patient(visit)
            job.outputs = (self.measure(sop.SpatialRegistrationStorage, correction),)
        world.patient_changed(visit)
        return why


class Monitor(Device):
    def __init__(self, world, room, config):
        super().__init__(world, room, config)
        self._work[Kind.MONITORING] = self._monitor
        self._corrects = world.random.random() < 0.8
        self._restates = world.random.random() < 0.7
        self._activation = None
        self._relayed_at = 0.0
        self._said = None
        self._asked = 0

    def signalled(self, uid, signal, issued_at):
        if signal.resolution is Resolution.MANUAL_REPOSITION:
            self.world.make_good(self.room.station)
        if signal.beam_state == "ON":
            return self._said is MonitorState.READY or self._claims_all  # a lax one accepts any
        if signal.beam_state == "ACTIVATED":
            self._activation, self._relayed_at = signal, issued_at
        if signal.beam_state == "ACTIVATED" or signal.resolution:
            self.look_again()
        return True

    def look_again(self):
        self._asked += 1
        self.news.ring()

    async def _monitor(self, job):
        world, visit, answered, offered_for = self.world, job.visit, self._asked, 0
        self._said = None
        if world.is_stormy:
            answered -= 1
        while not job.stop and not job.taken_away:
            if answered == self._asked or visit.couch_moving:
                await self.news.wait()
                continue
            answered = self._asked
            if world.chance(world.weather.mishaps / 4):
                world.count("equipment failures")
                return Cancellation(codes.EQUIPMENT_FAILURE, "The camera failed")
            if visit.displaced:
                offers = self._corrects and offered_for != visit.displaced
                offered_for = visit.displaced
                if offers and self._creates_adjustments:
                    await self._offer(job)
                if self._restates or self._said is not MonitorState.OUT_OF_TOLERANCE:
                    await self._say(job, MonitorState.OUT_OF_TOLERANCE)
                if offers and not self._creates_adjustments:
                    await self._offer(job)
                continue
            await self._say(job, MonitorState.READY)
            if world.chance(world.weather.mishaps):
                await sleep(world.random.choice((0, 0.002, 0.5)))
                await self._say(job, MonitorState.NOT_READY)
                await sleep(1)
                self._asked += 1
        finished = job.stop and job.stop.reason == codes.TREATMENT_FINISHED
        return None if finished else self.reason_to_stop(job)

    async def _say(self, job, state):
        self._said, heard = state, self._activation or _NO_SIGNAL
        signal = Signal(heard.beam, activation=heard.activation, monitor_state=state)
        await self.set(job, signal, self._relayed_at)

    async def _offer(self, job):
        if job.visit.displaced and not job.visit.couch_moving:
            correction = self.measure(sop.SpatialRegistrationStorage, self.sighting(job.visit))
            await self.create(job, correction, self.room.station)
