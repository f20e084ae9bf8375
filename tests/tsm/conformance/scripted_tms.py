"""A TMS that is its own Object Storage."""

from copy import deepcopy
from functools import cache

from protocols import new_uid, rt
from protocols.net import Command, Response
from tests.tsm.conformance.scripted import (
    PROGRESS,
    PULL,
    PUSH,
    Scripted,
    coded,
    data_of,
    dataset,
    read,
    reference,
    renamed,
    text_item,
)

PATIENT_ID = "PHANTOM-001"


@cache
def _inputs(resumed):
    plan_file = rt.phantom_plan()
    plan = rt.read_plan(plan_file)
    instruction, records = rt.first_instruction(plan, 1), []
    if resumed:
        part = rt.Span(1, 0, 50, rt.Termination.OPERATOR)
        records = [rt.build_record([part], plan_file, fraction=1)]
        instruction = rt.continuation(plan, instruction, map(rt.read_record, records), new_uid())
    return plan_file, rt.build_instruction(instruction, plan_file), *records


class ScriptedTms(Scripted):
    def __init__(self, own, machine, fault=None, *, resumed=False):
        super().__init__(own, fault)
        self.machine = machine
        self.changes = []
        """The step and the data set of every N-ACTION and N-SET."""
        inputs = list(map(read, _inputs(resumed)))
        self.objects = {each.SOPInstanceUID: each for each in inputs}
        kind = "CONTINUATION" if resumed else "TREATMENT"
        self.steps = [
            dataset(
                SOPClassUID=PUSH,
                SOPInstanceUID=new_uid(),
                ProcedureStepState="SCHEDULED",
                ProcedureStepLabel="Treat",
                ScheduledStationNameCodeSequence=coded("LINAC1", "99X", "Linac 1"),
                ScheduledWorkitemCodeSequence=coded("121726", "DCM", "RT Treatment"),
                ScheduledProcessingParametersSequence=[
                    text_item(coded("121740", "DCM", "Treatment Delivery Type"), kind)
                ],
                InputInformationSequence=[reference(each, own.ae_title) for each in inputs],
                StudyInstanceUID=inputs[0].StudyInstanceUID,
                PatientName="PHANTOM^PELVIS",
                PatientID=PATIENT_ID,
            )
        ]

    async def handle(self, request):
        if request.command is Command.C_STORE:
            instance = read(request.file.read_bytes())
            self.objects[instance.SOPInstanceUID] = instance
            return await self.answer(request, "store")
        data = data_of(request)
        if request.command is Command.C_FIND:
            for step in self.steps if not self.at("match").skipped else ():
                await request.pending(await self.answer(request, "step", data=deepcopy(step)))
            return await self.answer(request, "query", sop_class=PULL)
        if request.command is Command.C_MOVE:
            return await self._move(request, self.objects[data.SOPInstanceUID])
        self.changes.append((request.sop_instance_uid, data))
        if request.command is Command.N_ACTION:
            point = "claim" if data.ProcedureStepState == "IN PROGRESS" else "end"
        else:
            is_final = "ProcedureStepProgressParametersSequence" not in data[PROGRESS][0]
            point = "final" if is_final else "update"
        return await self.answer(request, point, data=deepcopy(data))

    async def _move(self, request, instance):
        name = "instruction" if "BeamTaskSequence" in instance else "object"
        sending = self.at(name, data=deepcopy(instance), uid=instance.SOPInstanceUID)
        if not sending.skipped:
            await self.send_object(self.machine, sending)
        if self.at(f"only the {name}").skipped:
            extra = renamed(deepcopy(instance))
            await self.send_object(self.machine, self.at(data=extra, uid=extra.SOPInstanceUID))
        return Response(self.at(f"{name} moved").status)
