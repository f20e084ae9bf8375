"""UIDs that every device derives alike, for plans that lack a study or a frame of reference."""

import uuid

from protocols.rt._values import Plan


def derived_uid(origin: str, purpose: str) -> str:
    """Return the UID that always follows from these two (PS3.5 B.2, from a name-based UUID)."""
    return f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, f'{origin}/{purpose}').int}"


def study_of(plan: Plan) -> str:
    return plan.ref.study_uid or derived_uid(plan.ref.sop_instance_uid, "study")


def frame_of(plan: Plan) -> str:
    return plan.frame_of_reference_uid or derived_uid(plan.ref.sop_instance_uid, "frame")
