"""Other vendors' kinds of plan, made from the real files by the habits that each is known for."""

import copy

from pydicom import Dataset

from tests.protocols.rt.objects import drop, edited, plan_file, put

VARIAN_PRIVATE_PLAN = "1.2.246.352.70.1.70"


def item(**values):
    made = Dataset()
    made.update(values)
    return made


def _discard(dataset, *keywords):
    drop(dataset, *(keyword for keyword in keywords if keyword in dataset))


def _few_points(beam, sequence="ControlPointSequence"):
    """Keep the first two control points and the last two."""
    points = list(beam[sequence].value)
    beam[sequence].value = points = points[:2] + points[2:][-2:]
    beam.NumberOfControlPoints = len(points)
    for index, point in enumerate(points):
        point.ControlPointIndex = index
    return points


def _two_layers(plan, upper, lower):
    for beam in plan.BeamSequence:
        layers = ((upper, 28), (lower, 29))
        beam.BeamLimitingDeviceSequence = [
            item(RTBeamLimitingDeviceType=name, NumberOfLeafJawPairs=pairs)
            for name, pairs in (("X", 1), ("Y", 1), *layers)
        ]
        for index, point in enumerate(_few_points(beam)):
            opening = {name: [-140, 140] for name in "XY" if index == 0}.items()
            leaves = [(name, [-n - index] * n + [n + index] * n) for name, n in layers]
            point.BeamLimitingDevicePositionSequence = [
                item(RTBeamLimitingDeviceType=name, LeafJawPositions=positions)
                for name, positions in (*opening, *leaves)
            ]


def halcyon(plan):
    """A private SOP class, two layers of leaves, and an imaging field with a meterset."""
    plan.SOPClassUID = VARIAN_PRIVATE_PLAN
    _two_layers(plan, "MLCX1", "MLCX2")
    imaging = copy.deepcopy(plan.BeamSequence[0])
    imaging.BeamNumber, imaging.TreatmentDeliveryType = 9, "SETUP"
    plan.BeamSequence.append(imaging)
    references = plan.FractionGroupSequence[0].ReferencedBeamSequence
    references.insert(0, item(ReferencedBeamNumber=9, BeamMeterset=5))


def two_layers_of_one_type(plan):
    _two_layers(plan, "MLCX", "MLCX")


def tomotherapy(plan):
    """One helical beam in minutes, whose sinogram is private and whose couch travels."""
    del plan.BeamSequence[1:], plan.FractionGroupSequence[0].ReferencedBeamSequence[1:]
    plan.FractionGroupSequence[0].ReferencedBeamSequence[0].BeamMeterset = 5.4217
    beam = plan.BeamSequence[0]
    beam.PrimaryDosimeterUnit, beam.FinalCumulativeMetersetWeight = "MINUTE", 1
    first = beam.ControlPointSequence[0]
    del beam.BeamLimitingDeviceSequence[1:], first.BeamLimitingDevicePositionSequence[1:]
    _discard(first, "DoseRateSet")
    beam.ControlPointSequence = [first] + [
        item(
            ControlPointIndex=index,
            CumulativeMetersetWeight=round(index / 510, 8),
            GantryAngle=round(index * 360 / 51 % 360, 6),
            TableTopLongitudinalPosition=index / 10,
        )
        for index in range(1, 511)
    ]
    beam.NumberOfControlPoints = 511
    for point in beam.ControlPointSequence:
        point.private_block(0x300D, "TOMO_HA_01", create=True).add_new(0xA7, "UN", b"0\\1 " * 32)


def raystation(plan):
    """UTF-8, weights in percent, long decimals, beams from zero, and a table with no position."""
    plan.SpecificCharacterSet = "ISO_IR 192"
    references = plan.FractionGroupSequence[0].ReferencedBeamSequence
    for number, (beam, reference) in enumerate(zip(plan.BeamSequence, references, strict=True)):
        beam.BeamNumber = reference.ReferencedBeamNumber = number
        beam.BeamName, beam.FinalCumulativeMetersetWeight = f"Båge {number}", 100
        put(reference, "BeamMeterset", b"271.18404652023917")
        points = _few_points(beam)
        for point, weight in zip(points, (0, 1e-7, 62.5, 100), strict=True):
            point.CumulativeMetersetWeight = weight
        points[0].TableTopVerticalPosition = None
        points[0].TableTopPitchAngle = points[0].TableTopRollAngle = 0.0
    plan.PatientSetupSequence[0].PatientPosition = "FFS"


def elekta_motorised_wedge(plan):
    """The wedge leaves between two control points of one weight."""
    for beam in plan.BeamSequence:
        beam.NumberOfWedges = 1
        beam.WedgeSequence = [
            item(WedgeNumber=1, WedgeType="MOTORIZED", WedgeAngle=60, WedgeOrientation=0)
        ]
        settings = ((0, "IN"), (0.4, "IN"), (0.4, "OUT"), (1, "OUT"))
        for point, (weight, position) in zip(_few_points(beam), settings, strict=True):
            point.CumulativeMetersetWeight = weight
            point.WedgePositionSequence = [item(ReferencedWedgeNumber=1, WedgePosition=position)]


def electrons(plan):
    """An applicator and a cut-out, set up by distance with no isocentre."""
    for beam in plan.BeamSequence:
        beam.RadiationType, beam.BeamType, beam.NumberOfBlocks = "ELECTRON", "STATIC", 1
        beam.ApplicatorSequence = [item(ApplicatorID="A10", ApplicatorType="ELECTRON_SQUARE")]
        beam.BlockSequence = [item(BlockNumber=0, BlockType="APERTURE", BlockTrayID="FFDA")]
        _few_points(beam)[0].IsocenterPosition = None


def iba_scanning(plan):
    """Repainted spots, and a range shifter that is set in the first control point alone."""
    (beam,) = plan.IonBeamSequence
    beam.NumberOfRangeShifters = 1
    beam.RangeShifterSequence = [item(RangeShifterNumber=0, RangeShifterID="RS40")]
    beam.IonControlPointSequence[0].RangeShifterSettingsSequence = [
        item(ReferencedRangeShifterNumber=0, RangeShifterSetting="IN")
    ]
    for point in beam.IonControlPointSequence:
        point.NumberOfPaintings = 4


def mevion_scattering(plan):
    """No spots: a modulator, a scatterer, an aperture and a compensator."""
    (beam,) = plan.IonBeamSequence
    beam.ScanMode, beam.BeamType = "NONE", "STATIC"
    _discard(beam, "ModulatedScanModeType")
    beam.RangeModulatorSequence = [
        item(
            RangeModulatorNumber=1,
            RangeModulatorID="W3",
            RangeModulatorType="WHL_MODWEIGHTS",
            BeamCurrentModulationID="B3",
        )
    ]
    beam.IonBlockSequence = [item(BlockNumber=1, BlockType="APERTURE", AccessoryCode="A1")]
    beam.IonRangeCompensatorSequence = [item(CompensatorNumber=1, CompensatorID="RC1")]
    points = _few_points(beam, "IonControlPointSequence")
    points[0].RangeModulatorSettingsSequence = [
        item(
            ReferencedRangeModulatorNumber=1,
            RangeModulatorGatingStartValue=0.0,
            RangeModulatorGatingStopValue=180.0,
        )
    ]
    for point in points:
        _discard(point, *(e.keyword for e in point if "Spot" in e.keyword), "NumberOfPaintings")


def seated(plan):
    plan.PatientSetupSequence[0].PatientPosition = "SITTING"
    plan.IonBeamSequence[0].PatientSupportType = "CHAIR"


_PHOTON = (
    halcyon,
    two_layers_of_one_type,
    tomotherapy,
    raystation,
    elekta_motorised_wedge,
    electrons,
)
KINDS = (*_PHOTON, iba_scanning, mevion_scattering, seated)


def plan_like(kind):
    return edited(plan_file("monaco-vmat-plan.dcm" if kind in _PHOTON else "ion-plan.dcm"), kind)
