"""A TMS on stock pynetdicom that keeps to the state table of PS3.4 CC.1.1 until told otherwise."""

import copy
import time
from collections import namedtuple

from pydicom.uid import generate_uid
from pynetdicom import evt

from tests.support import stock_data as data
from tests.support.stock import PULL, PUSH, WATCH, Archive

ANSWER_LOST = "done, and then the association is aborted"
REQUEST_LOST = "not done, and the association is aborted"
SILENT = "done, and never answered"

Request = namedtuple("Request", "kind uid data at")
Ending = namedtuple("Ending", "state percent outputs reason")

_FINAL = {"COMPLETED": 0xB306, "CANCELED": 0xB304}
_COMPLETION_NEEDS = (
    "PerformedStationNameCodeSequence",
    "PerformedProcedureStepStartDateTime",
    "PerformedProcedureStepEndDateTime",
    "PerformedWorkitemCodeSequence",
)


class Tms(Archive):
    """The kinds of request are claim, progress, result, finish, create and subscribe.

    `fault(request)` may give a status to answer with, or one of this module's mishaps.
    """

    def __init__(self, title, directory):
        super().__init__(title, directory)
        self.steps = {}
        self.locks = {}
        self.requests = []
        self.queries = []
        self.fault = lambda request: None
        for syntax in (PUSH, PULL, WATCH):
            self.ae.add_supported_context(syntax)
        self.handlers += [
            (evt.EVT_C_FIND, self._on_find),
            (evt.EVT_N_GET, lambda e: (0, self.steps[e.request.RequestedSOPInstanceUID])),
            (evt.EVT_N_SET, self._on_set),
            (evt.EVT_N_ACTION, self._on_action),
            (evt.EVT_N_CREATE, self._on_create),
        ]

    def schedule(self, workitem):
        workitem.SOPClassUID = PUSH
        workitem.setdefault("SOPInstanceUID", generate_uid())
        self.steps[workitem.SOPInstanceUID] = workitem
        return workitem.SOPInstanceUID

    def fail_once(self, kind, how, step_uid=None):
        earlier, left = self.fault, [how]

        def fault(request):
            fits = left and request.kind == kind and step_uid in (None, request.uid)
            return left.pop() if fits else earlier(request)

        self.fault = fault

    def asked(self, kind, step_uid=None):
        return [r for r in self.requests if r.kind == kind and step_uid in (None, r.uid)]

    def state(self, step_uid):
        return self.steps[step_uid].ProcedureStepState

    def ending(self, step_uid):
        """Wait for a step to end."""
        self.wait(lambda: self.state(step_uid) in _FINAL)
        step = self.steps[step_uid]
        progress = step.ProcedureStepProgressInformationSequence[0]
        performed = step.get("UnifiedProcedureStepPerformedProcedureSequence", ())
        return Ending(
            step.ProcedureStepState,
            progress.ProcedureStepProgress,
            [u for item in performed for u in data.uids_in(item.OutputInformationSequence)],
            progress.get("ReasonForCancellation", ""),
        )

    def _on_find(self, event):
        query = event.identifier
        self.queries.append(query)
        station = query.ScheduledStationNameCodeSequence[0].CodeValue
        for step in list(self.steps.values()):
            stations = [each.CodeValue for each in step.ScheduledStationNameCodeSequence]
            if station in stations and step.ProcedureStepState == query.ProcedureStepState:
                yield 0xFF00, copy.deepcopy(step)

    def _on_set(self, event):
        changes = event.modification_list
        performed = changes.get("UnifiedProcedureStepPerformedProcedureSequence", [{}])[0]
        progress = changes.ProcedureStepProgressInformationSequence[0]
        ends = "PerformedProcedureStepEndDateTime" in performed
        kind = "result" if ends or "ReasonForCancellation" in progress else "progress"
        return self._answer(event, kind, event.request.RequestedSOPInstanceUID, changes, self._set)

    def _on_action(self, event):
        information, step_uid = event.action_information, event.request.RequestedSOPInstanceUID
        if event.action_type != 1:
            return self._answer(event, "subscribe", step_uid, information, lambda *_: 0)
        kind = "claim" if information.ProcedureStepState == "IN PROGRESS" else "finish"
        return self._answer(event, kind, step_uid, information, self._change)

    def _on_create(self, event):
        step_uid = event.request.AffectedSOPInstanceUID
        return self._answer(event, "create", step_uid, event.attribute_list, self._create)

    def _answer(self, event, kind, step_uid, content, do):
        request = Request(kind, step_uid, content, time.monotonic())
        status = fault = self.fault(request)
        if fault in (None, ANSWER_LOST, SILENT, 0xFF00):
            known = kind == "create" or step_uid in self.steps
            done = do(step_uid, content) if known else 0xC307
            status = done or fault or 0
        self.requests.append(request)
        self._notify()
        if fault == SILENT:
            event.assoc.dimse.send_msg = lambda *_: None
        elif fault in (ANSWER_LOST, REQUEST_LOST):
            event.assoc.abort()
        return 0 if isinstance(status, str) else status, None

    def _create(self, step_uid, workitem):
        if step_uid in self.steps:
            return 0x0111
        workitem.SOPInstanceUID = step_uid
        self.schedule(workitem)
        return 0

    def _set(self, step_uid, changes):
        state = self.state(step_uid)
        if state != "IN PROGRESS":
            return 0xC310 if state == "SCHEDULED" else 0xC300
        if changes.get("TransactionUID") != self.locks[step_uid]:
            return 0xC301
        for element in changes:
            if element.keyword != "TransactionUID":
                self.steps[step_uid].add(element)
        return 0

    def _change(self, step_uid, information):
        step, wanted = self.steps[step_uid], information.ProcedureStepState
        state = step.ProcedureStepState
        if state == "SCHEDULED":
            if wanted != "IN PROGRESS":
                return 0xC310
            self.locks[step_uid] = information.TransactionUID
        elif information.TransactionUID != self.locks[step_uid]:
            return 0xC301
        elif state in _FINAL:
            return _FINAL[state] if wanted == state else 0xC300
        elif wanted == "IN PROGRESS":
            return 0xC302
        elif not _may_end(step, wanted):
            return 0xC304
        step.ProcedureStepState = wanted
        return 0


def _may_end(step, state):
    if state == "CANCELED":
        progress = step.get("ProcedureStepProgressInformationSequence", [{}])[0]
        return bool(progress.get("ProcedureStepDiscontinuationReasonCodeSequence"))
    performed = step.get("UnifiedProcedureStepPerformedProcedureSequence", [{}])[0]
    return all(map(performed.get, _COMPLETION_NEEDS)) and "OutputInformationSequence" in performed
