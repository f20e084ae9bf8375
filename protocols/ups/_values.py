"""What a procedure step says, as plain values."""

from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum

from protocols import Code, InstanceRef


class State(StrEnum):
    """Procedure Step State (0074,1000)."""

    SCHEDULED = "SCHEDULED"
    IN_PROGRESS = "IN PROGRESS"
    COMPLETED = "COMPLETED"
    CANCELED = "CANCELED"

    @property
    def is_final(self) -> bool:
        """Whether the step can change no more."""
        return self in _FINAL


_FINAL = frozenset({State.COMPLETED, State.CANCELED})
STATES = {state.value: state for state in State}


@dataclass(frozen=True, slots=True)
class Parameter:
    """A TEXT or NUMERIC content item. A number without `units` travels as UCUM's "no units"."""

    concept: Code
    value: str | float
    units: Code | None = None


@dataclass(frozen=True, slots=True)
class Contact:
    """A way to reach whoever performs a step."""

    uri: str
    name: str = ""


@dataclass(frozen=True, slots=True)
class Progress:
    """How far a step has come."""

    percent: float | None = None
    description: str = ""
    parameters: tuple[Parameter, ...] = ()
    contacts: tuple[Contact, ...] = ()


@dataclass(frozen=True, slots=True)
class Performed:
    """What was done: all that COMPLETED requires (PS3.4 CC.2.5.1.1)."""

    station: Code
    code: Code
    started: datetime
    ended: datetime
    outputs: tuple[InstanceRef, ...] = ()
    parameters: tuple[Parameter, ...] = ()
    description: str = ""


@dataclass(frozen=True, slots=True)
class Cancellation:
    """Why a step was, or should be, cancelled.

    Only a step records `at`, and only a request names a contact.
    """

    code: Code | None = None
    reason: str = ""
    at: datetime | None = None
    contact_uri: str = ""
    contact_name: str = ""
