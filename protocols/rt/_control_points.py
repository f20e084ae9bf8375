"""The control points of a record: the plan's, as far as a span reached (PS3.3 C.8.8.21.2)."""

from collections import Counter
from datetime import datetime
from itertools import accumulate, pairwise

from protocols.rt._file import Item
from protocols.rt._values import Span
from protocols.rt._writing import Content, copied, stamp

_AXES = (
    "NominalBeamEnergy",
    "GantryAngle",
    "GantryRotationDirection",
    "BeamLimitingDeviceAngle",
    "BeamLimitingDeviceRotationDirection",
    "PatientSupportAngle",
    "PatientSupportRotationDirection",
    "TableTopPitchAngle",
    "TableTopPitchRotationDirection",
    "TableTopRollAngle",
    "TableTopRollRotationDirection",
    "TableTopVerticalPosition",
    "TableTopLongitudinalPosition",
    "TableTopLateralPosition",
)
_PHOTON = (*_AXES, "DoseRateSet", "TableTopEccentricAngle", "TableTopEccentricRotationDirection")
_ION = (*_AXES, "GantryPitchAngle", "GantryPitchRotationDirection", "SnoutPosition")
_SPOTS = (
    "ScanSpotTuneID",
    "NumberOfScanSpotPositions",
    "ScanSpotPositionMap",
    "ScanningSpotSize",
    "NumberOfPaintings",
)

# A control point restates only the devices that change. The first keyword tells them apart.
_SETTINGS = {
    "BeamLimitingDevicePositionSequence": ("RTBeamLimitingDeviceType", "LeafJawPositions"),
    "WedgePositionSequence": ("ReferencedWedgeNumber", "WedgePosition"),
    "IonWedgePositionSequence": ("ReferencedWedgeNumber", "WedgePosition", "WedgeThinEdgePosition"),
    "RangeShifterSettingsSequence": ("ReferencedRangeShifterNumber", "RangeShifterSetting"),
    "LateralSpreadingDeviceSettingsSequence": (
        "ReferencedLateralSpreadingDeviceNumber",
        "LateralSpreadingDeviceSetting",
    ),
    "RangeModulatorSettingsSequence": (
        "ReferencedRangeModulatorNumber",
        "RangeModulatorGatingStartValue",
        "RangeModulatorGatingStopValue",
    ),
}


def delivered_points(
    beam: Item, meterset: float, span: Span, is_ion: bool, started: datetime, ended: datetime
) -> list[Content]:
    """Return the control points that enclose `span`; the first states the whole machine."""
    points = beam.items("ControlPointSequence", "IonControlPointSequence")
    points += [Item(beam.context)] * (2 - len(points))
    specified = _specified(points, meterset)
    start, end = span.start_meterset, span.end_meterset
    first = max(i for i, at in enumerate(specified[:-1]) if i == 0 or 0 < start >= at)
    last = len(points) - 1
    if end < meterset:
        last = next(i for i in range(first + 1, len(points)) if specified[i] >= end)
    keywords = _ION if is_ion else _PHOTON
    content = []
    for index in range(first, last + 1):
        position = end if index == last else max(start, min(specified[index], end))
        share = (position - start) / (end - start) if end > start else 0.0
        stated = points[: index + 1] if index == first else [points[index]]
        point = _machine(stated, keywords) | {
            "ReferencedControlPointIndex": index,
            "SpecifiedMeterset": specified[index],
            "DeliveredMeterset": position,
            **stamp("TreatmentControlPoint", started + (ended - started) * share),
        }
        if index == first:
            point = _at_rest(is_ion) | point
        if is_ion:
            following = specified[min(index + 1, len(points) - 1)]
            point |= _spots(points[index], specified[index], following, span)
        else:
            point |= _photon_rates(point, beam)
        content.append(point)
    return content


def _specified(points: list[Item], meterset: float) -> list[float]:
    """Each control point's place on the meterset; evenly spread if the plan gives no weights."""
    stated = [copied(point, "CumulativeMetersetWeight") for point in points]
    weights = [content["CumulativeMetersetWeight"][0] for content in stated if content]
    if len(weights) < len(points) or max(weights) <= 0:
        weights = list(range(len(points)))
    rising = list(accumulate([0.0, *weights[1:]], max))
    return [meterset * (weight / rising[-1]) if rising[-1] else 0.0 for weight in rising[:-1]] + [
        meterset
    ]


def _machine(points: list[Item], keywords: tuple[str, ...]) -> Content:
    """What these control points state about the machine, the later overriding the earlier."""
    content: Content = {}
    for point in points:
        content |= copied(point, *keywords)
    for sequence, (key, *values) in _SETTINGS.items():
        devices = {}
        for point in points:
            seen: Counter[str] = Counter()  # Two layers of leaves may share one type.
            for item in point.items(sequence):
                seen[item.text(key)] += 1
                devices[item.text(key), seen[item.text(key)]] = item
        if devices:
            content[sequence] = [copied(item, key, *values) for item in devices.values()]
    return content


def _at_rest(is_ion: bool) -> Content:
    """Type 2C attributes of the first control point, for a plan that leaves them out."""
    table = ("TableTopVerticalPosition", "TableTopLongitudinalPosition", "TableTopLateralPosition")
    ion = ("GantryPitchAngle", "GantryPitchRotationDirection", "SnoutPosition")
    return dict.fromkeys((*table, *ion) if is_ion else table)


def _photon_rates(point: Content, beam: Item) -> Content:
    rate = point.get("DoseRateSet")
    content: Content = {"DoseRateSet": rate, "DoseRateDelivered": rate}
    if "NominalBeamEnergy" in point:
        content["NominalBeamEnergyUnit"] = "MV" if beam.word("RadiationType") == "PHOTON" else "MEV"
    return content


def _spots(point: Item, at: float, following: float, span: Span) -> Content:
    """A layer's spots are delivered in order, each as far as the span covers it."""
    weights = copied(point, "ScanSpotMetersetWeights").get("ScanSpotMetersetWeights")
    if not weights:
        return {}
    total = sum(weights)
    scale = (following - at) / total if total > 0 else 0.0
    edges = accumulate((weight * scale for weight in weights), initial=at)
    reached = [max(span.start_meterset, min(edge, span.end_meterset)) for edge in edges]
    delivered = [after - before for before, after in pairwise(reached)]
    return copied(point, *_SPOTS) | {"ScanSpotMetersetsDelivered": delivered}
