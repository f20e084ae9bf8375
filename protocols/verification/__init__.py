"""RT Conventional and RT Ion Machine Verification (PS3.4 DD, first published as Supplement 74)."""

from protocols.verification._client import VerificationClient
from protocols.verification._layout import AccessoryKind
from protocols.verification._model import (
    DEFAULT_TOLERANCES,
    Failure,
    Outcome,
    Override,
    Selector,
    Tolerances,
    Verdict,
    Verification,
)
from protocols.verification._parameters import Accessory, Limiter, MachineParameters
from protocols.verification._provider import AskOperator, VerificationProvider

__all__ = [
    "DEFAULT_TOLERANCES",
    "Accessory",
    "AccessoryKind",
    "AskOperator",
    "Failure",
    "Limiter",
    "MachineParameters",
    "Outcome",
    "Override",
    "Selector",
    "Tolerances",
    "Verdict",
    "Verification",
    "VerificationClient",
    "VerificationProvider",
]
