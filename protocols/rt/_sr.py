"""Content items and the document around them, for structured reports (PS3.3 C.17)."""

from collections.abc import Sequence
from datetime import datetime

from protocols._values import Code, InstanceRef
from protocols.rt._uids import derived_uid
from protocols.rt._writing import (
    MANUFACTURER,
    Content,
    Template,
    by_study,
    coded,
    encode,
    stamp,
)


def dcm(value: str, meaning: str) -> Code:
    return Code(value, "DCM", meaning)


def _item(value_type: str, concept: Code, value: Content, children: Sequence[Content]) -> Content:
    item = {
        "RelationshipType": "CONTAINS",
        "ValueType": value_type,
        "ConceptNameCodeSequence": coded(concept),
        **value,
    }
    return item | {"ContentSequence": list(children)} if children else item


def container(concept: Code, *children: Content) -> Content:
    return _item("CONTAINER", concept, {"ContinuityOfContent": "SEPARATE"}, children)


def code(concept: Code, value: Code, *children: Content) -> Content:
    return _item("CODE", concept, {"ConceptCodeSequence": coded(value)}, children)


def number(concept: Code, value: float, unit: str, unit_meaning: str = "") -> Content:
    units = coded(Code(unit, "UCUM", unit_meaning or unit))
    measured = {"NumericValue": value, "MeasurementUnitsCodeSequence": units}
    return _item("NUM", concept, {"MeasuredValueSequence": [measured]}, ())


def text(concept: Code, value: str) -> Content:
    return _item("TEXT", concept, {"TextValue": value}, ())


def uid(concept: Code, value: str) -> Content:
    return _item("UIDREF", concept, {"UID": value}, ())


def moment(concept: Code, value: datetime) -> Content:
    """`value` is in the document's time zone, which is stated once: DCMTK refuses +0000 here."""
    return _item("DATETIME", concept, {"DateTime": f"{value:%Y%m%d%H%M%S.%f}"}, ())


def related(relationship: str, item: Content) -> Content:
    return item | {"RelationshipType": relationship}


def device_observer() -> list[Content]:
    """TID 1002 Observer Context."""
    items = (
        code(dcm("121005", "Observer Type"), dcm("121007", "Device")),
        uid(dcm("121012", "Device Observer UID"), derived_uid(MANUFACTURER, "observer")),
    )
    return [related("HAS OBS CONTEXT", item) for item in items]


def document(
    template: Template, header: Content, root: Content, evidence: list[InstanceRef]
) -> bytes:
    """Write a complete, unverified report whose content is the container `root`."""
    content = header | root | stamp("Content", template.now)
    del content["RelationshipType"]
    content |= {
        "ReferencedPerformedProcedureStepSequence": [],
        "PerformedProcedureCodeSequence": [],
        "TimezoneOffsetFromUTC": f"{template.now:%z}",
        "CompletionFlag": "COMPLETE",
        "VerificationFlag": "UNVERIFIED",
    }
    located = [ref for ref in evidence if ref.study_uid and ref.series_uid]
    if located:
        content["PertinentOtherEvidenceSequence"] = [
            {"StudyInstanceUID": study, "ReferencedSeriesSequence": series}
            for study, series in by_study(located, "ReferencedSOPSequence").items()
        ]
    return encode(content)
