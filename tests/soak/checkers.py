"""The seven safety rules, and that sessions end.

Each checker goes by what crossed the wire and by what the models really did. Only rule 1's reads
the rules' state, because what the journal holds is its subject.
"""

from collections import defaultdict

from protocols import rt
from protocols.dpdw import BeamState, MonitorState, Signal
from protocols.ups import ProgressReport, State, StateReport, Status, Workitem
from tsm.session import inputs

BUDGET_S = 0.1
"""The time within which a beam-on is answered."""


class Violation(Exception):
    def __init__(self, rule: str, text: str):
        super().__init__(rule, text)
        self.rule = rule

    def __str__(self):
        return ": ".join(self.args)


class OnDisk:
    """Rule 1. Nothing is acknowledged before it is on disk."""

    def __init__(self, world):
        self.world = world

    def acknowledged(self, request):
        disk = self.world.disks[self.world.devices[request.who].room.station]
        if not self._holds(disk, request):
            raise Violation("rule 1", f"{request} was acknowledged, and is not on disk")

    def _holds(self, disk, request) -> bool:
        if isinstance(request, inputs.Stored):
            return request.ref.sop_instance_uid in disk.forwards
        if not isinstance(request, inputs.Create | inputs.ChangeState | inputs.Set):
            return True
        uid = request.item.uid if isinstance(request, inputs.Create) else request.uid
        session = disk.state.holding(uid)
        if session is None or isinstance(request, inputs.Create):
            return session is not None
        item = session.step(uid).item
        if isinstance(request, inputs.ChangeState):
            claims = request.state is State.IN_PROGRESS
            ours = item.transaction_uid == request.transaction_uid
            return ours and (claims or item.state is request.state)
        named = Workitem(uid, request.attributes).outputs
        treatment = session.step(uid).treatment
        kept = [*item.outputs, *(each.ref for each in (treatment.evidence if treatment else ()))]
        return {r.sop_instance_uid for r in named} <= {r.sop_instance_uid for r in kept}

    def granted(self, message, arrived_at):
        disk = self.world.disks[message.job.visit.station]
        arrival = self.world.moment(arrived_at)
        for audit in reversed(disk.audits):
            if (audit.action, audit.step_uid, audit.at) == ("beam-on", message.job.uid, arrival):
                return
        raise Violation("rule 1", "beam-on was granted, and is not on disk")

    def decided(self, disk, audits_before, decision):
        if not any(audit.who == decision.who for audit in disk.audits[audits_before:]):
            raise Violation("rule 1", f"{decision} was accepted, and is not on disk")

    def recovered(self, disk, state, reports):
        if (state, reports) != (disk.state, disk.reports):
            raise Violation(
                "rule 1", f"the journal of {disk.station} does not read back as written"
            )


class BeamGate:
    """Rule 2. Beam-on needs every monitor ready and heard in time; beam-off is never refused."""

    def __init__(self, world):
        self.world = world
        self._last_word = {}
        self._acknowledged = defaultdict(list)
        self._told_on = defaultdict(set)

    def arrived(self, message):
        request = message.request
        if state := message.signal.monitor_state:
            last = self._last_word.get((request.who, request.uid))
            # A READY for an earlier activation counts for nothing, either way.
            both_ready = last and state is last.signal.monitor_state is MonitorState.READY
            if not (both_ready and message.since_s < last.since_s):
                self._last_word[request.who, request.uid] = message
        elif isinstance(request, inputs.ChangeState) and request.state.is_final:
            self._last_word.pop((request.who, request.uid), None)

    def doubt(self, device=None):
        """After a monitor is lost, or a restart, what was said before counts for nothing."""
        self._last_word = {k: v for k, v in self._last_word.items() if device not in (None, k[0])}
        if device is None:
            self._told_on.clear()

    def sent(self, notify):
        state = Signal.from_progress(notify.event.progress).beam_state
        if state is BeamState.ON and notify.awaited:
            self._told_on[notify.uid].add(notify.device)
        elif state:
            self._told_on[notify.uid].discard(notify.device)

    def acknowledged(self, outgoing):
        self._acknowledged[outgoing.notify.device].append(outgoing.issued_at)

    def switched_off(self, uid):
        for monitor in sorted(self._told_on[uid]):
            if any(m.job.visit is self.world.visits_by_step[uid] for m in self._ready(monitor)):
                raise Violation("rule 2", f"{monitor} was told ON, and is not told OFF")

    def _ready(self, monitor):
        return [
            message
            for (who, uid), message in self._last_word.items()
            if who == monitor
            and message.signal.monitor_state is MonitorState.READY
            and uid not in self.world.rules.rooms.ended
        ]

    def granted(self, message, fraction, arrived_at):
        for monitor in fraction.monitors:
            if monitor in fraction.visit.waived:
                continue
            if not any(
                said.since_s >= message.since_s and said.signal.beam == message.signal.beam
                for said in self._ready(monitor)
            ):
                raise Violation("rule 2", f"beam-on was granted, and {monitor} is not ready for it")
            late = self.world.clock.now - arrived_at > BUDGET_S
            if late or arrived_at not in self._acknowledged[monitor]:
                raise Violation("rule 2", f"beam-on was granted without {monitor}'s timely answer")

    def off_answered(self, message, answer):
        if answer.status and self.world.rules.rooms.is_recent(message.job.visit):
            raise Violation("rule 2", f"beam-off was refused: {answer}")


class Dose:
    """Rule 3. A continuation is exact, and no beam is instructed past its planned meterset."""

    def __init__(self, world):
        self.world = world

    def instructed(self, job, fraction, instruction):
        tasks = {task.beam: task for task in instruction.tasks}
        is_ours = job.uid != fraction.tms_uid
        for beam in fraction.plan.group().beams:
            task, given = tasks.get(beam.number), fraction.dose[beam.number]
            start, end = (0, beam.meterset) if task else (given, given)
            if task and task.continuation:
                start, end = task.start_meterset, task.end_meterset
            total = given + end - start
            told = (
                f"beam {beam.number} has had {given} of {beam.meterset}, and runs {start} to {end}"
            )
            if total > beam.meterset * (1 + 1e-9):
                raise Violation("rule 3", told)
            if is_ours and (total < beam.meterset * (1 - 1e-9) or start != given):
                raise Violation("rule 3", f"the continuation is not exact: {told}")
        if is_ours:
            self.world.count("continuations performed")

    def delivered(self, fraction, beam, meterset):
        fraction.dose[beam] = round(fraction.dose[beam] + meterset, 1)
        fraction.delivered_today |= meterset > 0
        if fraction.dose[beam] > fraction.plan.group().beam(beam).meterset:
            raise Violation("rule 3", f"beam {beam} has had {fraction.dose[beam]}, past its plan")


class Honesty:
    """Rule 4. After a grant, the TMS hears "nothing delivered" only on a record's word."""

    def __init__(self, world):
        self.world = world
        self._granted = defaultdict(set)
        self._named = defaultdict(set)

    def granted(self, fraction, beam):
        self._granted[fraction.tms_uid].add(beam)

    def named(self, fraction, refs):
        self._named[fraction.tms_uid].update(ref.sop_instance_uid for ref in refs)

    def reported(self, item):
        plans = (self.world.fractions.get(ref.sop_instance_uid) for ref in item.inputs)
        fraction = next((each for each in plans if each and each.tms_uid == item.uid), None)
        if fraction is None:
            return
        listed = [ref.sop_instance_uid for ref in item.outputs if rt.is_record(ref)]
        if missing := self._named[item.uid].difference(listed):
            raise Violation("rule 4", f"the TMS is not told of records {sorted(missing)}")
        if item.state is State.COMPLETED:
            if not fraction.is_complete:
                raise Violation("rule 4", f"{item.uid} is COMPLETED, with only {fraction.dose}")
            self.world.count("fractions completed")
        elif item.progress.percent:
            unknown = "not known" in item.cancellation.reason
            self.world.count(
                "fractions cancelled " + ("with the dose unknown" if unknown else "in part")
            )
        else:
            records = [self.world.objects.get(uid) for uid in listed]
            shown = {beam.beam for record in records if record for beam in record.beams}
            if fraction.delivered_today or self._granted[item.uid] - shown:
                raise Violation("rule 4", f"the TMS hears that {item.uid} delivered nothing")
            self.world.count("fractions cancelled with nothing delivered")


class Couch:
    """Rule 5. One correction moves the patient once, and so does one look at the patient."""

    def __init__(self, world):
        self.world = world
        self._handed_over = set()

    def moves(self, job, correction):
        if correction.couch_moves != job.visit.couch_moves:
            raise Violation("rule 5", f"{job.uid} corrects what the couch has already moved for")
        self.world.count("couch moves")

    def handed_over(self, job, rest):
        if (job.visit, rest.couch_moves) in self._handed_over:
            raise Violation("rule 5", f"{job.uid} has the Aux make its share a second time")
        self._handed_over.add((job.visit, rest.couch_moves))
        self.world.count("moves handed over to an Aux")


class Rooms:
    """Rule 6. A device sees and changes only its own room, which has one open session."""

    def __init__(self, world):
        self.world = world
        self.ended: set[str] = set()
        self._stations: dict[str, str] = {}
        self._open: dict[str, str] = {}
        self._visits = defaultdict(list)

    def sent(self, station, notify):
        if self.world.devices[notify.device].room.station != station:
            raise Violation("rule 6", f"{notify.device} is sent an event of {station}")
        self._stations[notify.uid] = station
        if isinstance(notify.event, StateReport) and notify.event.state.is_final:
            self.ended.add(notify.uid)

    def journalled(self, station, audit):
        if audit.action == "opening":
            if station in self._open:
                raise Violation("rule 6", f"{station} opens a second session")
            self._open[station] = audit.session_uid
            self._visits[station].append(self.world.present[station])
        elif audit.action == "closed" or audit.detail.startswith("The session could not be opened"):
            self._open.pop(station, None)

    def is_recent(self, visit):
        """The TSM answers for a room's present session and the one before."""
        return visit in self._visits[visit.station][-2:]

    def saw(self, device, uids):
        own = self.world.devices[device].room.station
        for uid in uids:
            visit = self.world.visits_by_step.get(uid)
            if (visit.station if visit else self._stations.get(uid, own)) != own:
                raise Violation("rule 6", f"{device} reaches {uid}, which is another room's")


class Claims:
    """Rule 7. Every step claimed at the TMS ends there."""

    def __init__(self, world):
        self.world = world
        self._taken: list[str] = []

    def taken(self, uid):
        self._taken.append(uid)

    def refused(self, report, cause):
        """Only a TMS that has ended a step on its own leaves a report to the operator."""
        if not {report.uid, report.serves} & self.world.tms.ended_itself:
            raise Violation("rule 7", f"the report on {report.uid} is given up: {cause}")

    def at_rest(self):
        for uid in self._taken:
            if not (state := self.world.tms.items[uid].state).is_final:
                raise Violation("rule 7", f"{uid} is left {state} at the TMS")


class Endings:
    """A session completes by itself on a calm day, and never waits for nothing."""

    def __init__(self, world):
        self.world = world

    def stalled(self, visit, view):
        if not visit.deserted:
            steps = "; ".join(f"{s.uid} {s.label} {s.state} {s.note}" for s in view.steps)
            raise Violation(
                "endings", f"every device is well, and the session stands still: {steps}"
            )

    def at_rest(self):
        world = self.world
        if not all(therapist.is_done for therapist in world.therapists):
            raise Violation("endings", "a session never ends")
        if not world.is_calm:
            return
        for visit in world.visits.values():
            for item in visit.items:
                if (state := world.tms.items[item.uid].state) is not State.COMPLETED:
                    raise Violation("endings", f"nothing went wrong, and {item.uid} is {state}")
            world.count("calm sessions completed unaided")


class Rules:
    """Shows each checker what concerns it."""

    def __init__(self, world):
        self.world = world
        self.disk = OnDisk(world)
        self.gate = BeamGate(world)
        self.dose = Dose(world)
        self.honesty = Honesty(world)
        self.couch = Couch(world)
        self.rooms = Rooms(world)
        self.claims = Claims(world)
        self.endings = Endings(world)

    def sent(self, station, outgoing):
        self.rooms.sent(station, outgoing.notify)
        if outgoing.notify.urgent and isinstance(outgoing.notify.event, ProgressReport):
            self.gate.sent(outgoing.notify)

    def answered(self, message, answer, arrived_at):
        request, state = message.request, message.signal.beam_state
        if message.job and state is BeamState.OFF:
            self.gate.off_answered(message, answer)
        if answer.status != Status.SUCCESS:
            if state is BeamState.ON:
                self.world.count("beam-ons refused")
            return
        if uid := getattr(request, "uid", ""):
            self.rooms.saw(request.who, [uid])
        if state is BeamState.ON:
            fraction = self._fraction(message.job)
            self.world.count("beam-ons granted")
            self.disk.granted(message, arrived_at)
            self.gate.granted(message, fraction, arrived_at)
            self.honesty.granted(fraction, message.signal.beam)
        elif not state:
            self.disk.acknowledged(request)
            if isinstance(request, inputs.Set) and message.job and message.job.outputs:
                records = list(filter(rt.is_record, Workitem("", request.attributes).outputs))
                if records:
                    self.honesty.named(self._fraction(message.job), records)

    def _fraction(self, job):
        return self.world.fractions[next(filter(rt.is_plan, job.item.inputs)).sop_instance_uid]
