"""Peers written by hand from the profiles, with pydicom and none of the kit.

Each is right until it is given a fault. Whatever it sends passes a named point first, and a fault
is a change that is made at one such point.
"""

import warnings
from collections.abc import Callable
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from io import BytesIO

import anyio
from pydicom import Dataset, config, dcmread
from pynetdicom.dsutils import decode, encode

from protocols import new_uid
from protocols.net import IMPLICIT_VR, Command, Context, Link, Response, serve
from protocols.storage import STORAGE_CLASSES

PUSH, WATCH, PULL, EVENT = (f"1.2.840.10008.5.1.4.34.6.{n}" for n in (1, 2, 3, 4))
STUDY_ROOT, PATIENT_ROOT = "1.2.840.10008.5.1.4.1.2.2.2", "1.2.840.10008.5.1.4.1.2.1.2"
ACTUALS = "2.25.87413859310658046257556185327808657712"
PROGRESS = "ProcedureStepProgressInformationSequence"
PERFORMED = "UnifiedProcedureStepPerformedProcedureSequence"
SIGNALS = f"{PROGRESS}>ProcedureStepProgressParametersSequence"


@dataclass
class Sending:
    """What is about to be sent, or done."""

    data: Dataset = field(default_factory=Dataset)
    sop_class: str = PUSH
    uid: str = ""
    type_id: int | None = None
    status: int = 0
    to: str = ""
    skipped: bool = False
    delay_s: float = 0
    rewrite: Callable[[bytes], bytes] = bytes

    def encode(self, transfer_syntax):
        with lax():
            return self.rewrite(encode(self.data, transfer_syntax == IMPLICIT_VR, True))


@dataclass(frozen=True)
class Fault:
    """`settings` are the check's, where the fault shows only in some run."""

    point: str
    change: Callable[[Sending], None]
    settings: dict = field(default_factory=dict)

    def during(self, **settings):
        return Fault(self.point, self.change, self.settings | settings)


@contextmanager
def lax():
    with config.disable_value_validation(), warnings.catch_warnings(action="ignore"):
        yield


def holders(data, path):
    """The data sets that hold a path's last attribute, and its keyword."""
    *outer, keyword = path.split(">")
    found = [data]
    for each in outer:
        found = [item for holder in found for item in holder.get(each, ())]
    return found, keyword


def put(point, path, value):
    def change(sending):
        found, keyword = holders(sending.data, path)
        for holder in found:
            setattr(holder, keyword, value)

    return Fault(point, change)


def drop(point, path):
    def change(sending):
        found, keyword = holders(sending.data, path)
        for holder in found:
            if keyword in holder:
                delattr(holder, keyword)

    return Fault(point, change)


def alter(point, **fields):
    return Fault(point, lambda sending: vars(sending).update(fields))


def skip(point):
    return alter(point, skipped=True)


def dataset(**values):
    data = Dataset()
    data.update(values)
    return data


def coded(value, scheme, meaning=""):
    return [dataset(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)]


def text_item(concept, text):
    return dataset(ValueType="TEXT", ConceptNameCodeSequence=concept, TextValue=text)


def numeric_item(concept, number):
    return dataset(
        ValueType="NUMERIC",
        ConceptNameCodeSequence=concept,
        NumericValue=number,
        MeasurementUnitsCodeSequence=coded("1", "UCUM", "no units"),
    )


def reference(instance, retrieve_ae):
    return dataset(
        TypeOfInstances="DICOM",
        StudyInstanceUID=instance.StudyInstanceUID,
        SeriesInstanceUID=instance.SeriesInstanceUID,
        ReferencedSOPSequence=[
            dataset(
                ReferencedSOPClassUID=instance.SOPClassUID,
                ReferencedSOPInstanceUID=instance.SOPInstanceUID,
            )
        ],
        DICOMRetrievalSequence=[dataset(RetrieveAETitle=retrieve_ae)],
    )


def read(part10):
    return dcmread(BytesIO(part10))


def data_of(message):
    return decode(BytesIO(message.data or b""), message.transfer_syntax == IMPLICIT_VR, True)


class Scripted:
    abstract_syntaxes = STORAGE_CLASSES | {PULL, EVENT, STUDY_ROOT, ACTUALS}

    def __init__(self, own, fault=None):
        self.own = own
        self.fault = fault
        self.objects = {}

    @asynccontextmanager
    async def running(self):
        own = self.own
        async with (
            serve(own.ae_title, own.host, own.port, [self]),
            anyio.create_task_group() as self.tasks,
        ):
            yield self
            self.tasks.cancel_scope.cancel()

    def at(self, *points, **fields):
        sending = Sending(**fields)
        if self.fault and self.fault.point in points:
            with lax():
                self.fault.change(sending)
        return sending

    async def answer(self, request, *points, **fields):
        sending = self.at(*points, **{"sop_class": request.sop_class_uid} | fields)
        await anyio.sleep(sending.delay_s)
        request.origin.message.command.sop_class_uid = sending.sop_class
        data = sending.encode(request.transfer_syntax)
        return Response(sending.status, data=data or None, sop_instance_uid=sending.uid)

    async def send_object(self, peer, sending):
        sop_class = sending.data.SOPClassUID
        async with Link(self.own.ae_title, peer, [Context(sop_class)]) as link:
            await link.request(
                Command.C_STORE, sop_class, sop_instance_uid=sending.uid, data=sending.encode
            )


def renamed(instance):
    instance.SOPInstanceUID = new_uid()
    return instance
