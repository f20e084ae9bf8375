"""A TDW-II machine, and a DPDW device of any role."""

from contextlib import suppress
from copy import deepcopy

import anyio

from protocols import new_uid, rt
from protocols.dpdw import Role
from protocols.net import Command, Context, DicomError, Link, Response
from tests.tsm.conformance.scripted import (
    EVENT,
    PATIENT_ROOT,
    PERFORMED,
    PROGRESS,
    PULL,
    PUSH,
    SIGNALS,
    STUDY_ROOT,
    WATCH,
    Scripted,
    coded,
    data_of,
    dataset,
    holders,
    numeric_item,
    read,
    reference,
    text_item,
)

BEAM = coded("2018004", "99IHERO2018", "Referenced Beam Number")
BEAM_IN_PROGRESS = coded("121700", "DCM", "Referenced Beam Number in Progress")
GLOBAL = "1.2.840.10008.5.1.4.34.5"
_RETURN_KEYS = dict.fromkeys(
    ("SOPInstanceUID", "InputInformationSequence", "StudyInstanceUID", "PatientID", "PatientName")
)


def private(name):
    return coded(name, "99DPDW", name)


def signals_in(data):
    (*progress,), keyword = holders(data, SIGNALS)
    return {
        item.ConceptNameCodeSequence[0].CodeValue: item.get("TextValue", item.get("NumericValue"))
        for holder in progress
        for item in holder.get(keyword, ())
    }


class Performer(Scripted):
    def __init__(self, own, worklist, storage, fault=None):
        super().__init__(own, fault)
        self.worklist = worklist
        self.storage = storage
        self.peers = {peer.ae_title: peer for peer in (worklist, storage)}
        self.transaction_uid = new_uid()
        self.outputs = []
        self._started = False

    async def tell(self, run, instruction):
        if not self._started:
            self._started = True
            self.tasks.start_soon(self._work, run)

    async def _work(self, run):
        contexts = [Context(each) for each in (PULL, PUSH, WATCH, EVENT)]
        with suppress(DicomError):  # The check has seen enough, and has hung up.
            async with Link(self.own.ae_title, self.worklist, contexts) as self.link:
                await self.perform(run)

    async def handle(self, request):
        content = request.file.read_bytes()
        self.objects[request.sop_instance_uid] = content
        return Response()

    async def request(self, command, context, *points, **fields):
        sending = self.at(*points, **fields)
        if sending.skipped:
            return Response()
        return await self.link.request(
            command,
            context,
            sop_class_uid=sending.sop_class,
            sop_instance_uid=sending.uid,
            type_id=sending.type_id,
            data=sending.encode,
        )

    async def find(self, *points, **keys):
        sending = self.at(*points, sop_class=PULL, data=dataset(**_RETURN_KEYS | keys))
        async with self.link.responses(
            Command.C_FIND, sending.sop_class, data=sending.encode
        ) as answers:
            return [data_of(each) async for each in answers if each.is_pending]

    async def choose(self, matches=None):
        """Read the step whole, whatever the judged query left out."""
        steps = matches or await self.find(ProcedureStepState="SCHEDULED")
        keys = dict.fromkeys(("ScheduledStationNameCodeSequence", "ScheduledWorkitemCodeSequence"))
        (self.step,) = await self.find(SOPInstanceUID=steps[0].SOPInstanceUID, **keys)
        self.uid = self.step.SOPInstanceUID

    async def retrieve(self, point, wanted):
        """The bytes of the inputs of a kind, which a device that skips this has from elsewhere."""
        found = []
        for item in self.step.InputInformationSequence:
            instance = item.ReferencedSOPSequence[0]
            uid = instance.ReferencedSOPInstanceUID
            if wanted(instance.ReferencedSOPClassUID.name):
                keys = dataset(
                    QueryRetrieveLevel="IMAGE",
                    StudyInstanceUID=item.StudyInstanceUID,
                    SeriesInstanceUID=item.SeriesInstanceUID,
                    SOPInstanceUID=uid,
                    PatientID=self.step.PatientID,
                )
                holder = self.peers[item.DICOMRetrievalSequence[0].RetrieveAETitle]
                sending = self.at(point, sop_class=STUDY_ROOT, data=deepcopy(keys))
                if not sending.skipped:
                    await self._move(holder, sending)
                    if uid not in self.objects:
                        await self._move(holder, self.at(sop_class=STUDY_ROOT, data=keys))
                found.append(self.objects.get(uid))
        return found

    async def _move(self, holder, sending):
        contexts = [Context(STUDY_ROOT), Context(PATIENT_ROOT)]
        async with Link(self.own.ae_title, holder, contexts) as link:
            await link.request(
                Command.C_MOVE,
                sending.sop_class,
                move_destination=self.own.ae_title,
                data=sending.encode,
            )

    async def change_state(self, point, state, uid=None):
        data = dataset(ProcedureStepState=state, TransactionUID=self.transaction_uid)
        await self.request(Command.N_ACTION, PULL, point, uid=uid or self.uid, type_id=1, data=data)

    async def update(self, *points, **attributes):
        data = dataset(TransactionUID=self.transaction_uid, **attributes)
        await self.request(Command.N_SET, PULL, *points, uid=self.uid, data=data)

    async def store(self, point, part10, peer, *, listed=True):
        instance = read(part10)
        sending = self.at(
            point, "result", data=instance, uid=instance.SOPInstanceUID, to=peer.ae_title
        )
        if not sending.skipped:
            await self.send_object(self.peers[sending.to], sending)
            self.outputs += [reference(instance, sending.to)] if listed else []
        return reference(instance, sending.to)

    async def finish(self, state, percent):
        station = deepcopy(self.step.ScheduledStationNameCodeSequence)
        station[0].CodeMeaning = "Performed Station Name"
        performed = dataset(
            PerformedStationNameCodeSequence=station,
            PerformedWorkitemCodeSequence=deepcopy(self.step.ScheduledWorkitemCodeSequence),
            PerformedProcedureStepStartDateTime="20260101120000",
            PerformedProcedureStepEndDateTime="20260101121000.5+0100",
            OutputInformationSequence=self.outputs,
        )
        progress = dataset(ProcedureStepProgress=percent)
        await self.update("final", **{PROGRESS: [progress], PERFORMED: [performed]})
        await self.change_state("end", state)

    def record(self, plan_file, spans, fraction=1):
        study_uid = self.step.StudyInstanceUID
        return rt.build_record(spans, plan_file, fraction=fraction, study_uid=study_uid)


def whole(plan_file):
    plan = rt.read_plan(plan_file)
    return rt.spans_to_deliver(plan, rt.first_instruction(plan, 1))


class ScriptedTdd(Performer):
    """Speaks as the test scenarios print it, with the beam number as text."""

    def __init__(self, own, worklist, storage, plan_file, fault=None, *, ipdw_query=False):
        super().__init__(own, worklist, storage, fault)
        self.plan_file = plan_file
        self.ipdw_query = ipdw_query

    async def perform(self, run):
        matches = await self.find(
            "query",
            ProcedureStepState="SCHEDULED",
            ScheduledStationNameCodeSequence=coded("LINAC1", ""),
            ScheduledProcedureStepStartDateTime="20200101000000-0500-29990101",
            ScheduledWorkitemCodeSequence=[] if self.ipdw_query else coded("121726", "DCM"),
        )
        if not matches:
            return
        await self.choose(matches)
        await self.retrieve("plan", lambda name: "Plan" in name or "Record" in name)
        await self.change_state("claim", "IN PROGRESS")
        await self.retrieve("instruction", lambda name: "Instruction" in name)
        spans = whole(self.plan_file)
        if run == "cancel-without-radiation":
            if self.at("no record").skipped:
                await self.store("", self.record(self.plan_file, spans), self.storage)
            await self.finish("CANCELED", 0)
            return
        completes = run != "cancel-with-radiation"
        for percent in (0, 30, 100) if completes else (0, 30):
            await self._progress(percent)
        await self.store("record", self.record(self.plan_file, spans), self.storage)
        await self.finish(*(("COMPLETED", 100) if completes else ("CANCELED", 30)))

    async def _progress(self, percent):
        performed = dataset(
            PerformedProcessingParametersSequence=[text_item(deepcopy(BEAM_IN_PROGRESS), "1")],
            OutputInformationSequence=[],
            NonDICOMOutputCodeSequence=[],
        )
        attributes = {PROGRESS: [dataset(ProcedureStepProgress=percent)], PERFORMED: [performed]}
        await self.update("update", f"update {percent}", **attributes)


class ScriptedDevice(Performer):
    def __init__(self, own, worklist, storage, plan_file, role, fault=None, *, aux=""):
        super().__init__(own, worklist, storage, fault)
        self.plan_file = plan_file
        self.role = role
        self.aux = aux
        self._events = []
        self._heard = anyio.Event()

    async def handle(self, request):
        if request.command is Command.C_STORE:
            return await super().handle(request)
        if request.command is Command.N_GET:
            return await self.answer(request, "actuals", data=dataset(GantryAngle=0))
        data = data_of(request)
        signals = signals_in(data)
        name = signals.get("BEAM_STATE") or signals.get("MONITOR_STATE") or request.type_id
        if name == 1 and not self._events and self.at("patience").skipped:
            await self.choose()
            await self.change_state("", "IN PROGRESS")
        self._events.append((name, data))
        self._heard.set()
        return await self.answer(request, f"event {name}")

    async def hear(self, *names):
        """Wait for one of these events, and forget those before it."""
        while True:
            while self._events:
                name, data = self._events.pop(0)
                if name in names:
                    return name, data
            await self._heard.wait()
            self._heard = anyio.Event()

    async def perform(self, run):
        if self.role is Role.OBSERVER:
            await self._observe()
            return
        while 5 not in (name for name, _ in self._events):
            await self._heard.wait()
            self._heard = anyio.Event()
        if self.at("interest").skipped:
            return
        await self.choose()
        await self.change_state("claim", "IN PROGRESS")
        await self.retrieve("plan", lambda name: "Plan" in name)
        work = {
            Role.PPAS: self._acquire,
            Role.PPRS: self._register,
            Role.PPMS: self._monitor,
            Role.TDD: self._treat,
        }
        await self.finish(*await work.get(self.role, self._position)(run) or ("COMPLETED", 100))

    async def _observe(self):
        if self.at("watching").skipped:
            await self.change_state("", "IN PROGRESS", new_uid())
        data = dataset(ReceivingAE=self.own.ae_title, DeletionLock="FALSE")
        await self.request(Command.N_ACTION, WATCH, "subscribe", uid=GLOBAL, type_id=3, data=data)

    async def _acquire(self, run):
        images = rt.build_images(rt.CouchShift(), self.plan_file, planar=True)
        await self.store("image", images[0], self.storage)
        await self.store("dose", rt.build_dose_report(images, self.plan_file), self.storage)

    async def _register(self, run):
        await self._request_move(rt.CouchShift(1, 2, 3), "LINAC1", listed=True)

    async def _request_move(self, shift, station, *, listed):
        correction = rt.build_registration(shift, self.plan_file)
        stored = await self.store("correction", correction, self.worklist, listed=listed)
        step = dataset(
            ProcedureStepState="SCHEDULED",
            ScheduledProcedureStepPriority="MEDIUM",
            ProcedureStepLabel="Adjust",
            ScheduledProcedureStepStartDateTime="20260101120000",
            InputReadinessState="READY",
            PatientID=self.step.PatientID,
            ScheduledStationNameCodeSequence=coded(station, "99X", station),
            ScheduledWorkitemCodeSequence=coded("121722", "DCM", "Adjustment"),
            InputInformationSequence=[stored],
        )
        await self.request(Command.N_CREATE, PUSH, "create", uid=new_uid(), data=step)

    async def _position(self, run):
        (correction,) = await self.retrieve("correction input", lambda name: "Registr" in name)
        shift = rt.CouchShift(2)
        if correction:
            shift = rt.read_shift(correction, rt.read_plan(self.plan_file))
        if self.aux:
            await self._request_move(shift.limited_to([rt.Axis.PITCH]), self.aux, listed=False)
        if self.at("direction").skipped:
            shift = shift.inverse()
        holder = self.worklist if self.role is Role.PPD_AUX else self.storage
        await self.store("move", rt.build_registration(shift, self.plan_file), holder)

    async def _monitor(self, run):
        while (event := await self.hear("ACTIVATED", "ON", 2, 3))[0] != 2:
            name, data = event
            if name == "ACTIVATED":
                told = signals_in(data)
            if name != "ON" or run == "interrupted":
                state = "OUT_OF_TOLERANCE" if name == "ON" else "READY"
                for word in ("NOT_READY", state):
                    items = [
                        numeric_item(deepcopy(BEAM), told["2018004"]),
                        numeric_item(private("ACTIVATION"), told["ACTIVATION"]),
                        text_item(private("MONITOR_STATE"), word),
                    ]
                    progress = dataset(ProcedureStepProgressParametersSequence=items)
                    await self.update(word, **{PROGRESS: [progress]})
        if event[1].ReasonForCancellation != "TREATMENT FINISHED":
            return "CANCELED", 0
        report = rt.build_monitoring_report([], self.plan_file, tolerance_mm=2)
        await self.store("report", report, self.storage)
        return None

    async def _treat(self, run):
        spans = whole(self.plan_file)
        for span in spans:
            await self._beam("ACTIVATED", span.beam)
            granted = False
            while not granted:
                if self.at("readiness").skipped:
                    await self._beam("ON", span.beam)
                if not self.at("ACTIVATED").skipped:
                    await self.hear("READY")
                answer = await self._beam("ON", span.beam)
                granted = not answer.status or self.at("grant", "ACTIVATED").skipped
            if run == "interrupted":
                await self.hear("OUT_OF_TOLERANCE")
                await anyio.sleep(self.at("hold").delay_s)
            await self._beam("OFF", span.beam)
            await self._beam("DEACTIVATED", span.beam)
            if run == "interrupted":
                await self.hear(2)
                part = rt.Span(span.beam, 0, span.end_meterset / 2, rt.Termination.OPERATOR)
                await self.store("record", self.record(self.plan_file, [part]), self.storage)
                return "CANCELED", 20
        await self.store("record", self.record(self.plan_file, spans), self.storage)
        return None

    async def _beam(self, state, beam):
        items = [numeric_item(deepcopy(BEAM), beam), text_item(private("BEAM_STATE"), state)]
        data = dataset(**{PROGRESS: [dataset(ProcedureStepProgressParametersSequence=items)]})
        return await self.request(
            Command.N_EVENT_REPORT, EVENT, state, uid=self.uid, type_id=3, data=data
        )
