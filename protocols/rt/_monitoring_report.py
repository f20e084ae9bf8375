"""A monitor's deviations as a Comprehensive SR (RO-DPD-16). DICOM has no template for this."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import datetime, tzinfo

from pydicom.uid import ComprehensiveSRStorage

from protocols._values import Code
from protocols.rt import _sr as sr
from protocols.rt._file import Item, Source, load
from protocols.rt._writing import Content, Template

_RESULT = Code("MONITOR_RESULT", "99DPDW", "Patient Position Monitoring Result")
_TOLERANCE = Code("TOLERANCE", "99DPDW", "Tolerance")
_LARGEST = Code("MAX_DEVIATION", "99DPDW", "Largest Deviation")
_OBSERVATION = Code("OBSERVATION", "99DPDW", "Observation")
_DEVIATION = Code("DEVIATION", "99DPDW", "Deviation")
_BEAM = Code("2018004", "99IHERO2018", "Referenced Beam Number")
_TIME = Code("111526", "DCM", "DateTime Started")


@dataclass(frozen=True, slots=True)
class Observation:
    """How far the patient was from the planned position, and during which beam, if any."""

    at: datetime
    deviation_mm: float
    beam: int | None = None


def build_monitoring_report(
    observations: Iterable[Observation],
    like: Source,
    *,
    tolerance_mm: float | None,
    study_uid: str = "",
) -> bytes:
    """Report what a monitor saw during the plan `like`, and the tolerance that it watched for."""
    template, seen = Template(like), list(observations)
    summary = [] if tolerance_mm is None else [sr.number(_TOLERANCE, tolerance_mm, "mm")]
    if seen:
        summary.append(sr.number(_LARGEST, max(entry.deviation_mm for entry in seen), "mm"))
    entries = (_written(entry, template.now.tzinfo) for entry in seen)
    root = sr.container(_RESULT, *sr.device_observer(), *summary, *entries)
    header = template.header(ComprehensiveSRStorage, "SR", study_uid)
    header["CodingSchemeIdentificationSequence"] = [
        {"CodingSchemeDesignator": "99DPDW", "CodingSchemeName": "dpdw-tsm bindings of DPDW"},
        {"CodingSchemeDesignator": "99IHERO2018", "CodingSchemeName": "IHE-RO TDW-II"},
    ]
    return sr.document(template, header, root, [template.plan.ref])


def _written(observation: Observation, zone: tzinfo | None) -> Content:
    beam = observation.beam
    return sr.container(
        _OBSERVATION,
        sr.moment(_TIME, observation.at.astimezone(zone)),
        sr.number(_DEVIATION, observation.deviation_mm, "mm"),
        *([] if beam is None else [sr.number(_BEAM, beam, "1", "no units")]),
    )


def read_observations(path: Source) -> tuple[Observation, ...]:
    """Read the observations of a monitoring report. Raises UnreadableObject."""
    top = load(path, {ComprehensiveSRStorage}, "a monitoring report")
    if _concept(top) != _RESULT:
        raise top.error("is not a monitoring report")
    items = top.items("ContentSequence")
    zone = top.text("TimezoneOffsetFromUTC")
    return tuple(_read(item, zone) for item in items if _concept(item) == _OBSERVATION)


def _concept(item: Item) -> Code:
    name = item.first("ConceptNameCodeSequence")
    return Code(name.text("CodeValue"), name.text("CodingSchemeDesignator"))


def _read(item: Item, zone: str) -> Observation:
    children = {_concept(child): child for child in item.items("ContentSequence")}
    values = {concept: child.first("MeasuredValueSequence") for concept, child in children.items()}
    try:
        at = datetime.strptime(children[_TIME].text("DateTime") + zone, "%Y%m%d%H%M%S.%f%z")
        (deviation_mm,) = values[_DEVIATION].numbers("NumericValue")
    except (KeyError, ValueError) as error:
        raise item.error("has an observation with no time or no deviation") from error
    beam = values[_BEAM].integer("NumericValue") if _BEAM in values else None
    return Observation(at, deviation_mm, beam)
