"""DICOM for radiotherapy workflow, with no knowledge of sessions or devices."""

from protocols._values import Code, InstanceRef, Patient, is_valid_uid, new_uid

__all__ = ["Code", "InstanceRef", "Patient", "is_valid_uid", "new_uid"]
