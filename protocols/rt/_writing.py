"""Turns attributes, given as nested dictionaries by keyword, into the bytes of a DICOM file."""

import io
import math
from datetime import datetime
from typing import Any

from pydicom import Dataset, FileMetaDataset, config, dcmwrite
from pydicom.datadict import dictionary_VR, keyword_dict
from pydicom.dataelem import DataElement
from pydicom.uid import (
    ImplicitVRLittleEndian,
    RTBeamsTreatmentRecordStorage,
    RTIonBeamsTreatmentRecordStorage,
)
from pydicom.valuerep import CUSTOMIZABLE_CHARSET_VR

from protocols._values import Code, InstanceRef, new_uid
from protocols.rt._file import Item, Source
from protocols.rt._readers import load_plan, plan_from
from protocols.rt._uids import study_of
from protocols.rt._values import UnreadableObject

Content = dict[str, Any]
"""Values by keyword. A sequence is a list of these, and None is an element with no value."""

MANUFACTURER = "dpdw-tsm"
EQUIPMENT: Content = {
    "Manufacturer": MANUFACTURER,
    "ManufacturerModelName": "protocols.rt",
    "DeviceSerialNumber": "0",
    "SoftwareVersions": "1",
}
"""Enhanced General Equipment. The software version is that of these objects' layout."""

_NUMERIC = frozenset({"DS", "IS", "FL", "FD", "US", "SS", "UL", "SL"})
_TEXT_BYTES = {"SH": 16, "LO": 64, "PN": 64, "ST": 1024}


def decimal_string(value: float) -> str:
    """Return as many digits of `value` as the 16 bytes of a DS hold (PS3.5 6.2)."""
    if not math.isfinite(value):
        raise ValueError(f"{value} cannot be written as a DICOM decimal string")
    texts = (f"{value + 0.0:.{digits}g}" for digits in range(15, 0, -1))
    return next(text for text in texts if len(text) <= 16)


def fitted(keyword: str, text: str) -> str:
    """Make free text fit an attribute: one line, one value, no longer than its VR allows."""
    line = " ".join("".join(c if c.isprintable() else " " for c in text).split())
    limit = _TEXT_BYTES[dictionary_VR(keyword)]
    return line.replace("\\", "/").encode()[:limit].decode(errors="ignore").rstrip()


def copied(item: Item, *keywords: str) -> Content:
    """Return those of the attributes to which `item` gives a usable value."""
    content: Content = {}
    for keyword in keywords:
        if not item.raw(keyword):
            continue
        vr = dictionary_VR(keyword)
        numeric = vr in _NUMERIC
        try:
            value = item.numbers(keyword) if numeric else item.text(keyword)
        except UnreadableObject:
            continue
        if value and (numeric or vr in CUSTOMIZABLE_CHARSET_VR or str(value).isascii()):
            content[keyword] = value
    return content


def copied_or_empty(item: Item, *keywords: str) -> Content:
    """Copy type 2 attributes, which are written even with no value."""
    return dict.fromkeys(keywords) | copied(item, *keywords)


def coded(code: Code) -> list[Content]:
    return [
        {
            "CodeValue": code.value,
            "CodingSchemeDesignator": code.scheme,
            "CodeMeaning": code.meaning,
        }
    ]


def reference(ref: InstanceRef) -> Content:
    return {
        "ReferencedSOPClassUID": ref.sop_class_uid,
        "ReferencedSOPInstanceUID": ref.sop_instance_uid,
    }


def by_study(refs: list[InstanceRef], instances: str) -> dict[str, list[Content]]:
    """Return each study's Referenced Series Sequence, with `instances` as the inner sequence."""
    studies: dict[str, dict[str, list[Content]]] = {}
    for ref in refs:
        studies.setdefault(ref.study_uid, {}).setdefault(ref.series_uid, []).append(reference(ref))
    return {
        study: [{"SeriesInstanceUID": uid, instances: items} for uid, items in series.items()]
        for study, series in studies.items()
    }


def instance_references(refs: list[InstanceRef], own_study_uid: str) -> Content:
    """The Common Instance Reference module (PS3.3 C.12.2)."""
    studies = by_study(
        [r for r in refs if r.study_uid and r.series_uid], "ReferencedInstanceSequence"
    )
    content: Content = {}
    if own := studies.pop(own_study_uid, None):
        content["ReferencedSeriesSequence"] = own
    if studies:
        content["StudiesContainingOtherReferencedInstancesSequence"] = [
            {"StudyInstanceUID": study, "ReferencedSeriesSequence": series}
            for study, series in studies.items()
        ]
    return content


def stamp(prefix: str, moment: datetime) -> Content:
    """Return the attributes `prefix`Date and `prefix`Time, in local time."""
    local = moment.astimezone()
    return {f"{prefix}Date": f"{local:%Y%m%d}", f"{prefix}Time": f"{local:%H%M%S.%f}"}


class Template:
    """The plan from which new objects take their patient and study."""

    def __init__(self, like: Source) -> None:
        self.top = load_plan(like)
        self.plan = plan_from(self.top)
        self.now = datetime.now().astimezone()

    def header(self, sop_class_uid: str, modality: str, study_uid: str = "") -> Content:
        """Begin an object in a new series, copying as IHE-RO's framework, appendix A.1, requires.

        The details of the plan's study are not true of another, so they stay empty there.
        """
        top, own_study_uid = self.top, study_of(self.plan)
        study = copied_or_empty(
            top, "StudyDate", "StudyTime", "ReferringPhysicianName", "StudyID", "AccessionNumber"
        )
        if study_uid in ("", own_study_uid):
            study |= copied(top, "StudyDescription")
        else:
            study = dict.fromkeys(study)
        return {
            **copied_or_empty(top, "PatientName", "PatientID", "PatientBirthDate", "PatientSex"),
            **copied(top, "IssuerOfPatientID"),
            **study,
            **stamp("InstanceCreation", self.now),
            **EQUIPMENT,
            "StudyInstanceUID": study_uid or own_study_uid,
            "SOPClassUID": sop_class_uid,
            "SOPInstanceUID": new_uid(),
            "SeriesInstanceUID": new_uid(),
            "SeriesNumber": 1,
            "InstanceNumber": 1,
            "Modality": modality,
        }

    @property
    def record_class_uid(self) -> str:
        return (
            RTIonBeamsTreatmentRecordStorage if self.plan.is_ion else RTBeamsTreatmentRecordStorage
        )

    @property
    def patient_position(self) -> str:
        """How the phantom lies: as planned, or head first supine where the plan does not say."""
        return self.plan.patient_position or "HFS"


def _element(keyword: str, value: Any, texts: list[str]) -> DataElement:
    tag = keyword_dict[keyword]
    vr = "OW" if keyword == "PixelData" else dictionary_VR(tag)
    if vr == "SQ":
        value = [_dataset(item, texts) for item in value or ()]
    elif vr in _NUMERIC and value is not None:
        numbers = value if isinstance(value, tuple | list) else [value]
        if vr in ("DS", "IS"):
            words = (decimal_string(n) if vr == "DS" else str(int(n)) for n in numbers)
            return DataElement(tag, vr, "\\".join(words), already_converted=True)
        value = [float(n) if vr in ("FL", "FD") else int(n) for n in numbers]
    elif isinstance(value, str):
        texts.append(value)
    # Values copied from a plan are kept as they are, even where they break a rule.
    return DataElement(tag, vr, value, validation_mode=config.IGNORE)


def _dataset(content: Content, texts: list[str]) -> Dataset:
    elements = (_element(keyword, value, texts) for keyword, value in content.items())
    return Dataset({element.tag: element for element in elements})


def encode(content: Content) -> bytes:
    """Write implicit VR, which every peer accepts and which has room for values over 64 kB."""
    texts: list[str] = []
    dataset = _dataset(content, texts)
    dataset.SpecificCharacterSet = "ISO_IR 100" if "".join(texts).isascii() else "ISO_IR 192"
    return part10(dataset, ImplicitVRLittleEndian)


def part10(dataset: Dataset, transfer_syntax: str) -> bytes:
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = transfer_syntax  # type: ignore[assignment]
    buffer = io.BytesIO()
    dcmwrite(buffer, dataset, enforce_file_format=True)
    return buffer.getvalue()
