"""Reads what `tsm simulate --out` wrote with plain pydicom, and none of the project's code."""

import warnings
from collections import defaultdict

import pydicom
import pytest
from pydicom import uid

RECORDS = (uid.RTBeamsTreatmentRecordStorage, uid.RTIonBeamsTreatmentRecordStorage)
PLANS = (uid.RTPlanStorage, uid.RTIonPlanStorage)
TREAT = ("121726", "121727")


def read(path):
    with warnings.catch_warnings(action="ignore"):  # Vendors' values are not all valid.
        dataset = pydicom.dcmread(path, force=True)
        for _ in dataset.iterall():
            pass
        return dataset


def referenced(sequence):
    return {sop.ReferencedSOPInstanceUID for item in sequence for sop in item.ReferencedSOPSequence}


def outputs(step):
    performed = step.get("UnifiedProcedureStepPerformedProcedureSequence") or []
    return referenced(performed[0].get("OutputInformationSequence") or []) if performed else set()


def code(step):
    return step.ScheduledWorkitemCodeSequence[0].CodeValue


def planned(plan, group=0):
    beams = plan.FractionGroupSequence[group].ReferencedBeamSequence
    return {b.ReferencedBeamNumber: float(b.BeamMeterset) for b in beams if b.get("BeamMeterset")}


def beams_of(record):
    return record.get("TreatmentSessionBeamSequence") or record.TreatmentSessionIonBeamSequence


class Written:
    def __init__(self, folder):
        self.objects = {d.SOPInstanceUID: d for d in map(read, folder.glob("objects/*.dcm"))}
        self.steps = sorted(
            map(read, folder.glob("tms/*.dcm")),
            key=lambda step: step.ScheduledProcedureStepStartDateTime,
        )
        self.records = self.of_class(*RECORDS)
        self.plans = self.of_class(*PLANS)
        self.treatments = [step for step in self.steps if code(step) in TREAT]

    def of_class(self, *classes):
        return [one for one in self.objects.values() if one.SOPClassUID in classes]

    def records_of(self, plan):
        return [
            record
            for record in self.records
            if record.ReferencedRTPlanSequence[0].ReferencedSOPInstanceUID == plan.SOPInstanceUID
        ]

    def delivered(self, plan):
        totals = defaultdict(float)
        for record in self.records_of(plan):
            for beam in beams_of(record):
                totals[beam.ReferencedBeamNumber] += float(beam.DeliveredPrimaryMeterset)
        return dict(totals)

    def assert_every_step_completed_with_outputs(self):
        assert self.steps
        for step in self.steps:
            assert step.ProcedureStepState == "COMPLETED", step.ProcedureStepLabel
            assert outputs(step), step.ProcedureStepLabel
            assert outputs(step) <= set(self.objects), step.ProcedureStepLabel

    def assert_fractions_complete(self, group=0):
        assert self.plans
        for plan in self.plans:
            assert self.delivered(plan) == pytest.approx(planned(plan, group), rel=1e-6)
            (step,) = (
                step
                for step in self.treatments
                if step.ProcedureStepState == "COMPLETED"
                and plan.SOPInstanceUID in referenced(step.InputInformationSequence)
            )
            listed = outputs(step) | referenced(step.InputInformationSequence)
            assert {record.SOPInstanceUID for record in self.records_of(plan)} <= listed
