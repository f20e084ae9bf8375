"""The SOP classes, statuses and query keys of Storage and Query/Retrieve (PS3.4 B and C)."""

from enum import IntEnum

from pydicom.uid import UID_dictionary  # type: ignore[attr-defined]
from pynetdicom.presentation import AllStoragePresentationContexts

PATIENT_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.1.1"
PATIENT_ROOT_MOVE = "1.2.840.10008.5.1.4.1.2.1.2"
STUDY_ROOT_FIND = "1.2.840.10008.5.1.4.1.2.2.1"
STUDY_ROOT_MOVE = "1.2.840.10008.5.1.4.1.2.2.2"

#: Every standard storage class, retired and trial ones included. Add private ones with `|`.
STORAGE_CLASSES: frozenset[str] = frozenset(
    {str(context.abstract_syntax) for context in AllStoragePresentationContexts}
    | {
        uid
        for uid, (name, *_) in UID_dictionary.items()
        if uid.startswith("1.2.840.10008.5.1.") and " Storage" in name
    }
)


class Status(IntEnum):
    SUCCESS = 0x0000
    DUPLICATE = 0x0111
    UNRECOGNIZED_OPERATION = 0x0211
    OUT_OF_RESOURCES = 0xA700
    SUBOPERATIONS_FAILED = 0xA702
    UNKNOWN_DESTINATION = 0xA801
    DOES_NOT_MATCH = 0xA900
    SOME_FAILED = 0xB000
    CANNOT_UNDERSTAND = 0xC000
    CANCELLED = 0xFE00
    PENDING = 0xFF00
    PENDING_KEYS_IGNORED = 0xFF01


#: From the top down, each level's unique key and then the other keys read from its objects.
LEVELS = {
    "PATIENT": ("PatientID", "PatientName", "IssuerOfPatientID", "PatientBirthDate", "PatientSex"),
    "STUDY": (
        "StudyInstanceUID",
        "StudyDate",
        "StudyTime",
        "StudyID",
        "AccessionNumber",
        "StudyDescription",
        "ReferringPhysicianName",
    ),
    "SERIES": (
        "SeriesInstanceUID",
        "Modality",
        "SeriesNumber",
        "SeriesDate",
        "SeriesTime",
        "SeriesDescription",
    ),
    "IMAGE": ("SOPInstanceUID", "SOPClassUID", "InstanceNumber", "ContentDate", "ContentTime"),
}
STORED_KEYS = tuple(keyword for keywords in LEVELS.values() for keyword in keywords)

#: Keys computed over all of an entity's objects (PS3.4 C.3.4): its level, and what is gathered.
GATHERED_KEYS = {
    "NumberOfPatientRelatedStudies": ("PATIENT", "StudyInstanceUID"),
    "NumberOfPatientRelatedSeries": ("PATIENT", "SeriesInstanceUID"),
    "NumberOfPatientRelatedInstances": ("PATIENT", "SOPInstanceUID"),
    "NumberOfStudyRelatedSeries": ("STUDY", "SeriesInstanceUID"),
    "NumberOfStudyRelatedInstances": ("STUDY", "SOPInstanceUID"),
    "ModalitiesInStudy": ("STUDY", "Modality"),
    "SOPClassesInStudy": ("STUDY", "SOPClassUID"),
    "NumberOfSeriesRelatedInstances": ("SERIES", "SOPInstanceUID"),
}
