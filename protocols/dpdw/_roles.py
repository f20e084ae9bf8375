"""The actors of a treatment room, and the kinds of step that they perform."""

from enum import StrEnum

from protocols import Code
from protocols.dpdw import codes


class Role(StrEnum):
    """An actor of the DPDW profile that a device can play."""

    PPAS = "ppas"
    PPRS = "pprs"
    PPMS = "ppms"
    PPD_MASTER = "ppd-master"
    PPD_AUX = "ppd-aux"
    TDD = "tdd"
    OBSERVER = "observer"


class Kind(StrEnum):
    """What a step does, in the order of steps that are scheduled for the same time."""

    SETUP = "setup"
    ACQUISITION = "acquisition"
    REGISTRATION = "registration"
    ADJUSTMENT = "adjustment"
    MONITORING = "monitoring"
    TREATMENT = "treatment"
    BRACHY = "brachy"
    REVIEW = "review"
    SESSION = "session"
    OTHER = "other"


_DCM_WORKITEMS = {
    Kind.SETUP: (121701,),
    Kind.ACQUISITION: (*range(121702, 121712), 121737, *range(130782, 130789)),
    Kind.REGISTRATION: (*range(121712, 121722), 121738),
    Kind.ADJUSTMENT: (121722,),
    Kind.REVIEW: (121723,),
    Kind.TREATMENT: (121726, 121727, 121736),
    Kind.BRACHY: (121735,),
}
_KINDS: dict[Code | None, Kind] = {
    codes.MONITOR: Kind.MONITORING,
    codes.SESSION: Kind.SESSION,
    **{Code(str(value), "DCM"): kind for kind, row in _DCM_WORKITEMS.items() for value in row},
}


def kind_of(code: Code | None) -> Kind:
    """Classify a Scheduled Workitem Code."""
    return _KINDS.get(code, Kind.OTHER)
