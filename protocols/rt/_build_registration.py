"""Writes a couch shift as a rigid Spatial Registration (PS3.3 C.20.2, IHE-RO RO-12)."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray
from pydicom.uid import SpatialRegistrationStorage

from protocols._values import Code, new_uid
from protocols.rt._file import Source, load
from protocols.rt._geometry import CouchShift, matrix_of, room_from_patient
from protocols.rt._uids import frame_of
from protocols.rt._values import IMAGE_CLASSES
from protocols.rt._writing import (
    Content,
    Template,
    coded,
    copied_or_empty,
    encode,
    instance_references,
    reference,
    stamp,
)

_IDENTITY = Code("125021", "DCM", "Frame of Reference Identity")
_BY_MARKERS = Code("125022", "DCM", "Fiducial Alignment")
_BY_EQUIPMENT = Code("125023", "DCM", "Acquisition Equipment Alignment")


def build_registration(
    shift: CouchShift, like: Source, *, images: Iterable[Source] = (), study_uid: str = ""
) -> bytes:
    """Write the registration that `read_shift` reads as `shift` for the plan `like`.

    It maps today's frame to the plan's. Today's is that of `images`, if the shift was found
    from any, and otherwise a new one. Raises ValueError if they do not share one frame.
    """
    template = Template(like)
    plan, plan_frame = template.plan, frame_of(template.plan)
    loaded = [load(image, IMAGE_CLASSES, "an image") for image in images]
    frames = {image.text("FrameOfReferenceUID") for image in loaded} or {new_uid()}
    if len(frames) > 1 or frames & {"", plan_frame}:
        raise ValueError("the images must share one frame of reference, other than the plan's")
    to_room = room_from_patient(template.patient_position, plan.isocentre_mm)
    matrix = np.linalg.inv(to_room) @ matrix_of(shift) @ to_room
    today = _item(frames.pop(), matrix.round(13), _BY_MARKERS if loaded else _BY_EQUIPMENT)
    refs = [image.ref for image in loaded]
    if refs:
        today["ReferencedImageSequence"] = [reference(ref) for ref in refs]
    content = template.header(SpatialRegistrationStorage, "REG", study_uid)
    return encode(
        content
        | instance_references(refs, content["StudyInstanceUID"])
        | stamp("Content", template.now)
        | copied_or_empty(template.top, "PositionReferenceIndicator")
        | {
            "FrameOfReferenceUID": plan_frame,
            "PatientPosition": template.patient_position,
            "Laterality": None,
            "ContentLabel": "CORRECTION",
            "ContentDescription": "Today's patient position registered to the plan",
            "ContentCreatorName": None,
            "RegistrationSequence": [_item(plan_frame, np.eye(4), _IDENTITY), today],
        }
    )


def _item(frame_uid: str, matrix: NDArray[np.floating], method: Code) -> Content:
    step = {
        "FrameOfReferenceTransformationMatrixType": "RIGID",
        "FrameOfReferenceTransformationMatrix": matrix.ravel().tolist(),
    }
    registration = {"MatrixSequence": [step], "RegistrationTypeCodeSequence": coded(method)}
    return {"FrameOfReferenceUID": frame_uid, "MatrixRegistrationSequence": [registration]}
