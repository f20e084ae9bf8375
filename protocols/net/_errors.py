"""What can go wrong between two application entities."""


class DicomError(Exception):
    """Base of the network's errors. `str()` is one sentence naming the peer and the cause."""


class Unreachable(DicomError):
    """There is no association: it could not be opened, was rejected or was lost."""


class NoAnswer(Unreachable):
    """The request was sent and not answered, so the peer may or may not have carried it out."""


class NotSupported(DicomError):
    """The peer accepted no presentation context that could carry the request."""


class ListenError(DicomError):
    """The server could not take its address."""


class UnreadableFile(DicomError):
    """A file that was to be sent is missing, or is not a DICOM object."""


class Refused(DicomError):
    """A failure status: raised by a service to answer with it, and by a client that got one.

    A client gives `by`, the peer that refused, so that the message can name it.
    """

    def __init__(self, status: int, comment: str = "", by: str = "") -> None:
        super().__init__(status, comment, by)
        self.status = status
        self.comment = comment
        self.by = by

    def __str__(self) -> str:
        text = f"{self.by} refused" if self.by else "Refused"
        text += f" with status {self.status:04X}"
        return f"{text}: {self.comment}" if self.comment else text


class ProtocolViolation(Exception):
    """The peer sent bytes that PS3.7 or PS3.8 does not allow. Ends in an abort."""
