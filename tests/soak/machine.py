"""A treatment machine. It delivers whatever it is instructed to, and knows what it delivered."""

from dataclasses import replace

from protocols import rt
from protocols.dpdw import BeamState, Kind, MonitorState, Resolution, Signal, codes
from protocols.ups import Cancellation, Progress, changes
from tests.soak.cases import make_record
from tests.soak.checkers import Violation
from tests.soak.clock import sleep
from tests.soak.devices import Device, Message
from tsm.session import inputs


class Machine(Device):
    def __init__(self, world, room, config):
        super().__init__(world, room, config)
        pick = world.random
        self._work[Kind.TREATMENT] = self._treat
        self._signals_by_set = pick.random() < 0.3
        self._stores_to_tsm = pick.random() < 0.3
        self._records_each = pick.choice(("step", "step", "beam", "stretch"))
        if not self.takes_events and self._records_each == "stretch":
            self._records_each = "beam"
        self._ready: set[str] = set()
        self._deactivated_at = 0.0
        self._unrecorded: list[rt.Span] = []
        self._in_hand = None

    def signalled(self, uid, signal, issued_at):
        if signal.resolution is Resolution.ADAPT:
            self.world.make_good(self.room.station)
        if signal.monitor_state is MonitorState.READY:
            self._ready.add(uid)
        else:
            self._ready.discard(uid)
        return True

    def vanish(self):
        """What it had delivered may turn up in a record later."""
        spans, self._unrecorded = self._unrecorded, []
        fraction, self._in_hand = self._in_hand, None
        super().vanish()
        if spans and self.world.random.random() < 0.7:
            record = make_record(self.world, fraction.plan, spans)
            self.world.objects[record.ref.sop_instance_uid] = record
            stored = self.insist(inputs.Stored(self.name, record.ref, record))
            self.world.clock.start(stored, delay_s=self.world.random.choice((1, 20, 200)))

    async def _treat(self, job):
        while self._in_hand:
            await sleep(0.5)
        (plan,) = self._inputs(job, rt.is_plan)
        (ref,) = filter(rt.is_instruction, job.item.inputs)
        instruction = self.world.objects.get(ref.sop_instance_uid)
        if instruction is None:
            raise Violation("rule 3", f"step {job.uid} was offered without its instruction")
        fraction = self._in_hand = self.world.fractions[plan.ref.sop_instance_uid]
        self.world.rules.dose.instructed(job, fraction, instruction)
        spans = rt.spans_to_deliver(plan, instruction)
        job.percent, why = 0, None
        for number, span in enumerate(spans):
            why = self.reason_to_stop(job) or await self._beam(job, span, number, len(spans))
            if why:
                break
            if self._records_each != "step" and span is not spans[-1]:
                await self._record(job, name_it=True)
        await self._record(job, name_it=False)
        self._in_hand = None
        return why

    async def _beam(self, job, span, number, beams):
        world, position, patience_s, active = self.world, span.start_meterset, 1, False
        monitors = len(self._in_hand.monitors)
        if not self.takes_events:
            job.percent = round(100 * number / beams)
            await self.set(job, Signal(span.beam))
        why = None
        while position < span.end_meterset and not why:
            if self.takes_events and not active:
                self._ready.clear()
                active = await self._signal(job, span.beam, BeamState.ACTIVATED)
            until = world.clock.now + (0 if world.chance(world.weather.mishaps) else patience_s)
            while self._waits(job, active, monitors) and world.clock.now < until:
                await self.news.wait(until - world.clock.now + 1e-6)
            if why := self.reason_to_stop(job, may_fail=False):
                break
            if not self.takes_events and job.visit.displaced:
                why = Cancellation(codes.PATIENT_MOVEMENT, "Stopped at the console")
            elif not self.takes_events or await self._signal(job, span.beam, BeamState.ON):
                position, why = await self._irradiate(job, span, position, number, beams)
            else:
                await self._signal(job, span.beam, BeamState.OFF)
                patience_s = min(2 * patience_s, 8)
                if not active or world.random.random() < 0.7:
                    active = await self._deactivate(job, span.beam)
                    await sleep(0.3)
        if active:
            await self._deactivate(job, span.beam)
        return why

    def _waits(self, job, active, monitors):
        if job.stop or job.taken_away:
            return False
        if self.takes_events:
            return active and len(self._ready) < monitors
        return bool(job.visit.displaced)

    async def _irradiate(self, job, span, start, number, beams):
        world, fraction, end = self.world, self._in_hand, span.end_meterset
        why = self.reason_to_stop(job)
        moves = bool(fraction.monitors) and world.chance(world.weather.motion)
        if why or moves or world.chance(world.weather.mishaps):
            share = world.random.choice((0, 0.2, 0.5, 0.7))
            end = round(start + share * (end - start), 1) if end - start > end / 10 else end
        end = start if job.visit.displaced else end  # the monitor's hardware interlock
        world.note(self.name, "delivers beam", span.beam, "from", start, "to", end)
        world.rules.dose.delivered(fraction, span.beam, end - start)
        job.visit.treated_at = world.clock.now
        self._unrecorded.append(rt.Span(span.beam, start, end))
        share = (end - span.start_meterset) / (span.end_meterset - span.start_meterset)
        job.percent = round(100 * (number + share) / beams)
        await sleep(1)
        if moves:
            world.move_patient(job.visit)
            self._ready.clear()
        if self.takes_events:
            await self._signal(job, span.beam, BeamState.OFF)
            if self._records_each == "stretch":
                await self._record(job, name_it=True)
        elif end < span.end_meterset:
            await sleep(5)
        return end, why if end < span.end_meterset else None

    async def _deactivate(self, job, beam):
        self._deactivated_at = self.world.clock.now
        await self._signal(job, beam, BeamState.DEACTIVATED)
        return False

    async def _signal(self, job, beam, state) -> bool:
        signal = Signal(beam, state)
        if self._signals_by_set:
            content = changes(progress=Progress(job.percent, parameters=signal.parameters()))
            request = inputs.Set(self.name, job.uid, job.transaction_uid, content)
        else:
            request = inputs.BeamReport(self.name, job.uid, signal)
        if state in (BeamState.OFF, BeamState.DEACTIVATED):
            return not (await self.insist(request, signal, job)).status
        answer = await self.ask(Message(request, signal, job, self._deactivated_at))
        if answer and "CANCELED" in answer.comment:
            job.taken_away = True
        return bool(answer) and not answer.status

    async def _record(self, job, *, name_it):
        world = self.world
        spans, self._unrecorded = self._unrecorded, []
        if not spans:
            return
        record = make_record(world, self._in_hand.plan, spans)
        ref, fate = record.ref, "kept"
        if world.chance(world.weather.mishaps):
            fate = world.random.choice(("lost", "named but lost", "slow to arrive"))
            world.count(f"records {fate}")
        world.note(self.name, "records", ref.sop_instance_uid, fate, spans)
        if fate == "lost":
            return
        if fate == "slow to arrive":
            world.clock.after(6, world.objects.__setitem__, ref.sop_instance_uid, record)
        elif fate == "kept":
            world.objects[ref.sop_instance_uid] = record
            if self._stores_to_tsm or job.taken_away:
                ref = replace(ref, retrieve_ae="TSM")
                await self.insist(inputs.Stored(self.name, ref, record))
        job.outputs += (ref,)
        if name_it:
            await self.set(job, performed=self.performed(job))
