"""Objects on disk (PS3.10 7.1), on their way in or out. What blocks here runs in threads."""

import os
import struct
import tempfile
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO, Self

import anyio
import anyio.to_thread
from pydicom.uid import UID

from protocols._values import is_valid_uid
from protocols.net._elements import convert, leading_values, looks_explicit
from protocols.net._errors import UnreadableFile
from protocols.net._values import (
    EXPLICIT_VR,
    IMPLEMENTATION_UID,
    IMPLEMENTATION_VERSION,
    IMPLICIT_VR,
    LITTLE_ENDIAN,
    Context,
)

_PREAMBLE = bytes(128) + b"DICM"
_META_CLASS, _META_INSTANCE, _META_SYNTAX = 0x0002_0002, 0x0002_0003, 0x0002_0010
_LAST_META_TAG = 0x0002_FFFF
_SOP_CLASS, _SOP_INSTANCE = 0x0008_0016, 0x0008_0018


def uid_name(uid: str) -> str:
    """What people call a SOP class or a transfer syntax; the UID itself if it is private."""
    return UID(uid).name


class SpoolFile:
    """An arriving object. The file is its owner's alone, and its name is not the peer's choice."""

    def __init__(
        self, folder: Path | None, sop_class_uid: str, uid: str, syntax: str, sender_ae: str
    ) -> None:
        self.path: Path | None = None
        self._folder = folder
        meta = (
            struct.pack("<HH2sxxI", 2, 0x0001, b"OB", 2)
            + b"\0\1"
            + _meta_text(0x0002, b"UI", sop_class_uid)
            + _meta_text(0x0003, b"UI", uid)
            + _meta_text(0x0010, b"UI", syntax)
            + _meta_text(0x0012, b"UI", IMPLEMENTATION_UID)
            + _meta_text(0x0013, b"SH", IMPLEMENTATION_VERSION)
            + _meta_text(0x0017, b"AE", sender_ae)
        )
        self._header = _PREAMBLE + struct.pack("<HH2sHI", 2, 0, b"UL", 4, len(meta)) + meta

    def append(self, piece: bytearray) -> None:
        if self.path:
            with self.path.open("ab") as file:
                file.write(piece)
            return
        descriptor, name = tempfile.mkstemp(suffix=".part", dir=self._folder)
        self.path = Path(name)
        with os.fdopen(descriptor, "wb") as file:
            file.write(self._header)
            file.write(piece)

    def exists(self) -> bool:
        return self.path is not None and os.access(self.path, os.F_OK)

    def discard(self) -> None:
        if self.path:
            with suppress(OSError):
                self.path.unlink()


def _meta_text(element: int, vr: bytes, text: str) -> bytes:
    value = text.encode("ascii", "replace")
    if len(value) & 1:
        value += b"\0" if vr == b"UI" else b" "
    return struct.pack("<HH2sH", 2, element, vr, len(value)) + value


@dataclass(frozen=True, slots=True)
class StoredObject:
    """What must be known of a file to send it."""

    path: Path
    sop_class_uid: str
    sop_instance_uid: str
    transfer_syntax: str
    offset: int
    """Where the data set starts."""

    @classmethod
    def read(cls, path: Path) -> Self:
        """Preamble and file meta may be missing. Where they differ, the data set is believed."""
        try:
            with path.open("rb") as file:
                if file.read(len(_PREAMBLE))[128:] != b"DICM":
                    file.seek(0)
                meta = leading_values(file, _LAST_META_TAG, looks_explicit(file))
                offset = file.tell()
                syntax = _uid(meta.get(_META_SYNTAX))
                own: dict[int, bytes] = {}
                if not syntax or syntax in LITTLE_ENDIAN:
                    syntax = EXPLICIT_VR if looks_explicit(file) else IMPLICIT_VR
                    own = leading_values(file, _SOP_INSTANCE, syntax == EXPLICIT_VR)
                if offset >= path.stat().st_size:
                    raise ValueError("it has no data set")
            sop_class_uid = _uid(own.get(_SOP_CLASS) or meta.get(_META_CLASS))
            uid = _uid(own.get(_SOP_INSTANCE) or meta.get(_META_INSTANCE))
            if not all(map(is_valid_uid, (sop_class_uid, uid, syntax))):
                raise ValueError("it is not a DICOM object with valid SOP UIDs")
        except (OSError, ValueError) as error:
            raise _unreadable(path, error) from error
        return cls(path, sop_class_uid, uid, syntax, offset)

    @property
    def syntaxes(self) -> tuple[str, ...]:
        """Those it can be sent in, its own first."""
        own = self.transfer_syntax
        return tuple(dict.fromkeys((own, *LITTLE_ENDIAN))) if own in LITTLE_ENDIAN else (own,)

    @asynccontextmanager
    async def opened(self, syntax: str, max_depth: int) -> AsyncIterator[BinaryIO]:
        """The data set, encoded in `syntax`."""
        try:
            source = await anyio.to_thread.run_sync(self._open, syntax, max_depth)
        except (OSError, ValueError) as error:
            raise _unreadable(self.path, error) from error
        try:
            yield source
        except OSError as error:
            raise _unreadable(self.path, error) from error
        finally:
            if syntax == self.transfer_syntax:
                source.close()
            else:  # closing the converted copy deletes it, which is slow if it is large
                with anyio.CancelScope(shield=True):
                    await anyio.to_thread.run_sync(source.close)

    def _open(self, syntax: str, max_depth: int) -> BinaryIO:
        source = self.path.open("rb")
        source.seek(self.offset)
        if syntax == self.transfer_syntax:
            return source
        with source:
            converted = tempfile.TemporaryFile()  # noqa: SIM115 (the caller closes it)
            try:
                convert(source, converted, to_explicit=syntax == EXPLICIT_VR, max_depth=max_depth)
                converted.seek(0)
            except BaseException:
                converted.close()
                raise
        return converted


async def storage_contexts(paths: Iterable[Path]) -> tuple[Context, ...]:
    """The contexts that a `Link` needs to store these files, each unchanged if the peer allows."""

    def read() -> tuple[Context, ...]:
        return tuple(
            dict.fromkeys(
                Context(stored.sop_class_uid, (syntax,))
                for stored in map(StoredObject.read, paths)
                for syntax in stored.syntaxes
            )
        )

    return await anyio.to_thread.run_sync(read)


def _uid(value: bytes | None) -> str:
    return (value or b"").strip(b"\0 ").decode("ascii", "replace")


def _unreadable(path: Path, error: OSError | ValueError) -> UnreadableFile:
    cause = (error.strerror or str(error)).lower() if isinstance(error, OSError) else error
    return UnreadableFile(f"Cannot send {path}: {cause}")
