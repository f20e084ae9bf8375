"""Phantom plans that use every kind of device that can be verified."""

from pydicom import dcmwrite
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.uid import ImplicitVRLittleEndian, RTIonPlanStorage, RTPlanStorage

from protocols import InstanceRef, new_uid


def item(**values):
    ds = Dataset()
    for keyword, value in values.items():
        setattr(ds, keyword, value)
    return ds


def positions(**limiters):
    return [item(RTBeamLimitingDeviceType=k, LeafJawPositions=v) for k, v in limiters.items()]


def _plan(sop_class, beams, **values):
    references = [item(ReferencedBeamNumber=number, BeamMeterset=200) for number in beams]
    return item(
        SOPClassUID=sop_class,
        SOPInstanceUID=new_uid(),
        StudyInstanceUID="1.2.1",
        SeriesInstanceUID="1.2.1.1",
        PatientID="PHANTOM",
        FractionGroupSequence=[item(FractionGroupNumber=1, ReferencedBeamSequence=references)],
        **values,
    )


def _photon_beam(number):
    first = item(
        CumulativeMetersetWeight=0,
        NominalBeamEnergy=6,
        DoseRateSet=600,
        GantryAngle=359.8,
        GantryRotationDirection="CW",
        BeamLimitingDeviceAngle=30,
        PatientSupportAngle=0,
        PatientSupportRotationDirection="NONE",
        TableTopVerticalPosition=100,
        TableTopLateralPosition=None,
        TableTopPitchAngle=2.0,
        TableTopRollAngle=0.0,
        WedgePositionSequence=[item(ReferencedWedgeNumber=1, WedgePosition="IN")],
        BeamLimitingDevicePositionSequence=positions(ASYMX=[-50, 40], MLCX=[-10, -20, 10, 20]),
    )
    second = item(
        CumulativeMetersetWeight=0.25,
        GantryAngle=20,
        TableTopLateralPosition=5,
        BeamLimitingDevicePositionSequence=positions(MLCX=[-5, -6, 5, 6]),
    )
    third = item(
        CumulativeMetersetWeight=0.5,
        WedgePositionSequence=[item(ReferencedWedgeNumber=1, WedgePosition="OUT")],
    )
    return item(
        BeamNumber=number,
        TreatmentMachineName="LINAC1",
        RadiationType="PHOTON",
        PrimaryDosimeterUnit="MU",
        FinalCumulativeMetersetWeight=1,
        ReferencedToleranceTableNumber=2,
        ReferencedPatientSetupNumber=1,
        WedgeSequence=[item(WedgeNumber=1, WedgeID="W30", WedgeAngle=30, WedgeOrientation=90)],
        CompensatorSequence=[item(CompensatorNumber=1, CompensatorID="C1")],
        BlockSequence=[item(BlockNumber=4, BlockTrayID="TRAY", AccessoryCode="0042")],
        ReferencedBolusSequence=[item(ReferencedROINumber=7)],
        ApplicatorSequence=[item(ApplicatorID="A10", ApplicatorType="STEREOTACTIC")],
        ControlPointSequence=[first, second, third, item(CumulativeMetersetWeight=1)],
    )


def photon_plan():
    jaws = item(RTBeamLimitingDeviceType="X", BeamLimitingDevicePositionTolerance=3)
    fixation = [
        item(FixationDeviceType="MASK", AccessoryCode="M1"),
        item(FixationDeviceType="MOLD"),
    ]
    return _plan(
        RTPlanStorage,
        [1, 2],
        BeamSequence=[_photon_beam(number) for number in (1, 2, 3)],
        PatientSetupSequence=[item(PatientSetupNumber=1, FixationDeviceSequence=fixation)],
        ToleranceTableSequence=[
            item(ToleranceTableNumber=1, GantryAngleTolerance=90),
            item(
                ToleranceTableNumber=2,
                GantryAngleTolerance=1,
                PatientSupportAngleTolerance=0,
                BeamLimitingDeviceToleranceSequence=[jaws],
            ),
        ],
    )


def carbon_plan():
    first = item(
        NominalBeamEnergy=250,
        GantryAngle=90,
        SnoutPosition=300.1,
        RangeShifterSettingsSequence=[
            item(ReferencedRangeShifterNumber=1, RangeShifterSetting="IN")
        ],
        RangeModulatorSettingsSequence=[
            item(
                ReferencedRangeModulatorNumber=1,
                RangeModulatorGatingStartValue=1.1,
                RangeModulatorGatingStopValue=200.0,
            )
        ],
        IonWedgePositionSequence=[
            item(ReferencedWedgeNumber=1, WedgePosition="IN", WedgeThinEdgePosition=-12.0)
        ],
    )
    beam = item(
        BeamNumber=1,
        TreatmentMachineName="GANTRY1",
        RadiationType="ION",
        PrimaryDosimeterUnit="NP",
        RadiationMassNumber=12,
        RadiationAtomicNumber=6,
        RadiationChargeState=6,
        ScanMode="UNIFORM",
        ReferencedToleranceTableNumber=1,
        SnoutSequence=[item(SnoutID="S1")],
        IonWedgeSequence=[item(WedgeNumber=1)],
        IonRangeCompensatorSequence=[item(CompensatorNumber=1, CompensatorID="C1")],
        RangeShifterSequence=[item(RangeShifterNumber=1, RangeShifterID="RS40")],
        RangeModulatorSequence=[item(RangeModulatorNumber=1, RangeModulatorType="FIXED")],
        IonControlPointSequence=[first, item()],
    )
    table = item(ToleranceTableNumber=1, SnoutPositionTolerance=5.0)
    return _plan(RTIonPlanStorage, [1], IonBeamSequence=[beam], IonToleranceTableSequence=[table])


def saved(folder, plan, syntax=ImplicitVRLittleEndian):
    plan.file_meta = FileMetaDataset()
    plan.file_meta.TransferSyntaxUID = syntax
    path = folder / f"{plan.SOPInstanceUID}.dcm"
    dcmwrite(path, plan, enforce_file_format=True)
    return path


def ref_of(plan):
    return InstanceRef(plan.SOPClassUID, plan.SOPInstanceUID)
