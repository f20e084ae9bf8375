"""Data sets for the stock peers, laid out from the standard with pydicom alone."""

from datetime import datetime

from pydicom import Dataset, uid
from pydicom.dataset import FileMetaDataset

TREAT = ("121726", "DCM", "RT Treatment with Internal Verification")
ACQUIRE = ("121707", "DCM", "RT Patient Position Acquisition, CT kV")
REGISTER = ("121714", "DCM", "RT Patient Position Registration, 3D CT general")
ADJUST = ("121722", "DCM", "RT Patient Position Adjustment")
MONITOR = ("MONITOR", "99DPDW", "Monitoring")
METERSETS = {1: 100.0, 2: 50.0}

_COPIED = ("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "StudyInstanceUID")


def dataset(**elements):
    made = Dataset()
    made.update(elements)
    return made


def code(value, scheme, meaning=""):
    return dataset(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning or value)


def station(name):
    return code(name, "99IHERO2008")


def stamp(moment=None):
    return f"{moment or datetime.now():%Y%m%d%H%M%S}"


def patient_of(like):
    return {key: like.get(key, "") for key in (*_COPIED, "SpecificCharacterSet") if key in like}


def instance(sop_class, like, **elements):
    made = dataset(SOPClassUID=sop_class, SOPInstanceUID=uid.generate_uid(), **patient_of(like))
    made.update({"SeriesInstanceUID": uid.generate_uid(), **elements})
    made.file_meta = FileMetaDataset()
    made.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    return made


def naming(target):
    return dataset(
        ReferencedSOPClassUID=target.SOPClassUID, ReferencedSOPInstanceUID=target.SOPInstanceUID
    )


def reference(target, retrieve_ae):
    """An item of the Input or Output Information Sequence."""
    return dataset(
        TypeOfInstances="DICOM",
        StudyInstanceUID=target.StudyInstanceUID,
        SeriesInstanceUID=target.SeriesInstanceUID,
        ReferencedSOPSequence=[naming(target)],
        DICOMRetrievalSequence=[dataset(RetrieveAETitle=retrieve_ae)],
    )


def uids_in(references):
    return [s.ReferencedSOPInstanceUID for item in references for s in item.ReferencedSOPSequence]


def plan(patient_id="PHANTOM-1", name="Phantom^Quillon", metersets=METERSETS):
    patient = dataset(
        PatientID=patient_id,
        PatientName=name,
        PatientBirthDate="20000101",
        PatientSex="O",
        StudyInstanceUID=uid.generate_uid(),
    )
    points = [
        dataset(ControlPointIndex=0, CumulativeMetersetWeight=0, IsocenterPosition=[0, 0, 0]),
        dataset(ControlPointIndex=1, CumulativeMetersetWeight=1),
    ]
    beams = [
        dataset(
            BeamNumber=number,
            BeamName=f"Field {number}",
            RadiationType="PHOTON",
            TreatmentDeliveryType="TREATMENT",
            PrimaryDosimeterUnit="MU",
            FinalCumulativeMetersetWeight=1,
            ControlPointSequence=points,
        )
        for number in metersets
    ]
    doses = [dataset(ReferencedBeamNumber=n, BeamMeterset=mu) for n, mu in metersets.items()]
    group = dataset(FractionGroupNumber=1, NumberOfFractionsPlanned=5, ReferencedBeamSequence=doses)
    return instance(
        uid.RTPlanStorage,
        patient,
        Modality="RTPLAN",
        RTPlanLabel="Pelvis",
        FrameOfReferenceUID=uid.generate_uid(),
        PatientSetupSequence=[dataset(PatientSetupNumber=1, PatientPosition="HFS")],
        FractionGroupSequence=[group],
        BeamSequence=beams,
    )


def instruction(plan, fraction=1):
    tasks = [
        dataset(
            BeamTaskType="TREAT",
            TreatmentDeliveryType="TREATMENT",
            CurrentFractionNumber=fraction,
            ReferencedBeamNumber=beam.ReferencedBeamNumber,
        )
        for beam in plan.FractionGroupSequence[0].ReferencedBeamSequence
    ]
    return instance(
        uid.RTBeamsDeliveryInstructionStorage,
        plan,
        Modality="PLAN",
        ReferencedRTPlanSequence=[naming(plan)],
        BeamTaskSequence=tasks,
    )


def record(plan, delivered=METERSETS, fraction=1):
    """A record of beams that each ran from 0 to the meterset in `delivered`."""
    doses = plan.FractionGroupSequence[0].ReferencedBeamSequence
    planned = {dose.ReferencedBeamNumber: dose.BeamMeterset for dose in doses}
    beams = [
        dataset(
            ReferencedBeamNumber=number,
            CurrentFractionNumber=fraction,
            TreatmentDeliveryType="TREATMENT",
            TreatmentTerminationStatus="NORMAL" if meterset == planned[number] else "OPERATOR",
            SpecifiedPrimaryMeterset=planned[number],
            DeliveredPrimaryMeterset=meterset,
            ControlPointDeliverySequence=[dataset(DeliveredMeterset=mu) for mu in (0, meterset)],
        )
        for number, meterset in delivered.items()
    ]
    return instance(
        uid.RTBeamsTreatmentRecordStorage,
        plan,
        Modality="RTRECORD",
        PrimaryDosimeterUnit="MU",
        ReferencedRTPlanSequence=[naming(plan)],
        TreatmentSessionBeamSequence=beams,
    )


def registration(plan, x_mm=0.0):
    """Maps today's frame to the plan's."""

    def item(frame, x):
        matrix = dataset(
            FrameOfReferenceTransformationMatrixType="RIGID",
            FrameOfReferenceTransformationMatrix=[1, 0, 0, x, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1],
        )
        return dataset(
            FrameOfReferenceUID=frame, MatrixRegistrationSequence=[dataset(MatrixSequence=[matrix])]
        )

    return instance(
        uid.SpatialRegistrationStorage,
        plan,
        Modality="REG",
        FrameOfReferenceUID=plan.FrameOfReferenceUID,
        RegistrationSequence=[item(plan.FrameOfReferenceUID, 0), item(uid.generate_uid(), x_mm)],
    )


def workitem(workitem_code, station_name, like, inputs=(), start=None):
    return dataset(
        **patient_of(like),
        ProcedureStepState="SCHEDULED",
        ScheduledProcedureStepPriority="MEDIUM",
        ProcedureStepLabel=workitem_code[2],
        ScheduledProcedureStepStartDateTime=start or stamp(),
        InputReadinessState="READY",
        ScheduledWorkitemCodeSequence=[code(*workitem_code)],
        ScheduledStationNameCodeSequence=[station(station_name)],
        InputInformationSequence=list(inputs),
    )


def progress(percent=None, beam=None, **signals):
    """Progress, with parameters named by their 99DPDW code values."""

    def parameter(concept, value):
        item = dataset(ConceptNameCodeSequence=[concept])
        if isinstance(value, str):
            item.update({"ValueType": "TEXT", "TextValue": value})
        else:
            item.update({"ValueType": "NUMERIC", "NumericValue": value})
            item.MeasurementUnitsCodeSequence = [code("1", "UCUM", "no units")]
        return item

    parameters = [parameter(code(name, "99DPDW"), value) for name, value in signals.items()]
    if beam is not None:
        parameters.append(parameter(code("2018004", "99IHERO2018", "Referenced Beam"), beam))
    item = dataset(ProcedureStepProgressParametersSequence=parameters)
    if percent is not None:
        item.ProcedureStepProgress = percent
    return dataset(ProcedureStepProgressInformationSequence=[item])


def signals_in(data):
    """The progress parameters by code value."""
    return {
        item.ConceptNameCodeSequence[0].CodeValue: item.get("TextValue", item.get("NumericValue"))
        for information in data.get("ProcedureStepProgressInformationSequence", ())
        for item in information.get("ProcedureStepProgressParametersSequence", ())
    }


def result(outputs=(), percent=100, reason=None):
    """A final N-SET. With a `reason` it is that of a cancellation."""
    made = progress(percent)
    if reason:
        information = made.ProcedureStepProgressInformationSequence[0]
        information.ReasonForCancellation = reason
        information.ProcedureStepCancellationDateTime = stamp()
        information.ProcedureStepDiscontinuationReasonCodeSequence = [code("110513", "DCM")]
    made.UnifiedProcedureStepPerformedProcedureSequence = [
        dataset(
            PerformedStationNameCodeSequence=[station("STOCK")],
            PerformedProcedureStepStartDateTime=stamp(),
            PerformedProcedureStepEndDateTime=stamp(),
            PerformedWorkitemCodeSequence=[code(*TREAT)],
            OutputInformationSequence=list(outputs),
        )
    ]
    return made
