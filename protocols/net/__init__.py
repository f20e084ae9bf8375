"""DICOM associations (PS3.7, PS3.8): `serve` answers requests and a `Link` makes them."""

from protocols.net._errors import (
    DicomError,
    ListenError,
    NoAnswer,
    NotSupported,
    Refused,
    Unreachable,
)
from protocols.net._values import (
    DEFAULT_LIMITS,
    EXPLICIT_VR,
    IMPLICIT_VR,
    VERIFICATION,
    Caller,
    Command,
    Context,
    Exchange,
    Limits,
    Peer,
    Request,
    Response,
    Service,
    Tap,
)

__all__ = [
    "DEFAULT_LIMITS",
    "EXPLICIT_VR",
    "IMPLICIT_VR",
    "VERIFICATION",
    "Caller",
    "Command",
    "Context",
    "DicomError",
    "Exchange",
    "Limits",
    "ListenError",
    "NoAnswer",
    "NotSupported",
    "Peer",
    "Refused",
    "Request",
    "Response",
    "Service",
    "Tap",
    "Unreachable",
]
