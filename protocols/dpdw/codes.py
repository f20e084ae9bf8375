"""The coded concepts of a treatment session (PS3.16 CID 9241 to 9243, 9300 and 9561).

Those in the scheme 99DPDW are this project's own: DICOM has no code for them.
"""

from typing import Final

from protocols import Code

SCHEME: Final = "99DPDW"

# Workitems
SESSION: Final = Code("SESSION", SCHEME, "Treatment Session")
MONITOR: Final = Code("MONITOR", SCHEME, "RT Patient Position Monitoring")
SETUP: Final = Code("121701", "DCM", "RT Patient Setup")
ACQUIRE_KV: Final = Code("121704", "DCM", "RT Patient Position Acquisition, single plane kV")
ACQUIRE_CBCT: Final = Code("121707", "DCM", "RT Patient Position Acquisition, CT kV")
REGISTER_2D: Final = Code("121712", "DCM", "RT Patient Position Registration, single plane")
REGISTER_3D: Final = Code("121714", "DCM", "RT Patient Position Registration, 3D CT general")
ADJUST: Final = Code("121722", "DCM", "RT Patient Position Adjustment")
REVIEW: Final = Code("121723", "DCM", "RT Patient Position In-treatment-session Review")
TREAT: Final = Code("121726", "DCM", "RT Treatment with Internal Verification")
TREAT_EXTERNALLY_VERIFIED: Final = Code("121727", "DCM", "RT Treatment with External Verification")
TREAT_BRACHY: Final = Code("121735", "DCM", "RT Brachy Treatment")

# Reasons for discontinuing
DOCTOR_CANCELLED: Final = Code("110500", "DCM", "Doctor canceled procedure")
EQUIPMENT_FAILURE: Final = Code("110501", "DCM", "Equipment failure")
INCORRECT_PROCEDURE: Final = Code("110502", "DCM", "Incorrect procedure ordered")
PATIENT_REFUSED: Final = Code("110505", "DCM", "Patient refused to continue procedure")
UNSPECIFIED: Final = Code("110513", "DCM", "Discontinued for unspecified reason")
WRONG_WORKLIST_ENTRY: Final = Code("110514", "DCM", "Incorrect worklist entry selected")
PATIENT_CONDITION: Final = Code("110515", "DCM", "Patient condition prevented continuing")
PATIENT_MOVEMENT: Final = Code("110518", "DCM", "Patient Movement")
RESOURCE_PREEMPTED: Final = Code("110526", "DCM", "Resource pre-empted")
RESOURCE_INADEQUATE: Final = Code("110527", "DCM", "Resource inadequate")
RESCHEDULED: Final = Code("110528", "DCM", "Discontinued Procedure Step rescheduled")

TREATMENT_FINISHED: Final = "TREATMENT FINISHED"
"""The Reason For Cancellation that asks a monitor to store its result and complete (RO-DPD-24)."""


def station(name: str) -> Code:
    """Return the code of a station, in the scheme that IHE-RO equipment uses."""
    return Code(name, "99IHERO2008", name)
