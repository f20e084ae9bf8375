"""The session manager as a library: the shell that runs the session rules on DICOM and SQLite."""

from tsm.service._errors import (
    BadRequest,
    Conflict,
    NotFound,
    ServiceError,
    StartError,
    Unavailable,
)

__all__ = ["BadRequest", "Conflict", "NotFound", "ServiceError", "StartError", "Unavailable"]
