"""What a DICOM file says about itself, read at a cost that does not grow with its size."""

import io
import shutil
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO

from pydicom.config import IGNORE
from pydicom.dataelem import DataElement
from pydicom.dataset import FileMetaDataset
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_file_meta_info
from pydicom.tag import Tag
from pydicom.uid import (
    DeflatedExplicitVRLittleEndian,
    ExplicitVRLittleEndian,
    ImplicitVRLittleEndian,
)

from protocols import InstanceRef, is_valid_uid
from protocols.storage._elements import Malformed, looks_explicit, walk
from protocols.storage._model import STORED_KEYS
from protocols.storage._text import read_text

_WANTED = {int(Tag(keyword)): keyword for keyword in (*STORED_KEYS, "SpecificCharacterSet")}
_META_CLASS, _META_INSTANCE, _META_SYNTAX = 0x00020002, 0x00020003, 0x00020010
_MAX_INFLATED_HEADER_BYTES = 8 << 20
_MAX_META_ELEMENTS = 64


@dataclass(frozen=True, slots=True)
class Header:
    """`is_part10` is false if the file meta information is absent or names another object."""

    ref: InstanceRef
    syntax: str
    data_offset: int
    is_part10: bool
    values: Mapping[str, str] = field(repr=False)

    @property
    def patient_id(self) -> str:
        return self.values.get("PatientID", "")


def read_header(path: Path) -> Header:
    """Read a Part 10 file or a bare data set. Blocks; raises Malformed or OSError."""
    with path.open("rb") as file:
        has_preamble = file.read(132)[128:] == b"DICM"
        meta, offset = _read_meta(file, 132 if has_preamble else 0)
        file.seek(offset)
        guess = ExplicitVRLittleEndian if looks_explicit(file.read(6)) else ImplicitVRLittleEndian
        syntax = meta.get(_META_SYNTAX) or str(guess)
        file.seek(offset)
        stream = _inflated(file, syntax, _MAX_INFLATED_HEADER_BYTES)
        values = read_text(stream, syntax, wanted=_WANTED)
    for keyword in ("SOPClassUID", "SOPInstanceUID"):
        if not is_valid_uid(values.get(keyword, "")):
            raise Malformed(f"it has no valid {keyword}")
    if not is_valid_uid(syntax):
        raise Malformed("it has no valid TransferSyntaxUID")
    ref = InstanceRef(
        values["SOPClassUID"],
        values["SOPInstanceUID"],
        values.get("StudyInstanceUID", ""),
        values.get("SeriesInstanceUID", ""),
    )
    return Header(ref, syntax, offset, has_preamble and meta == _meta_for(ref, syntax), values)


def _meta_for(ref: InstanceRef, syntax: str) -> dict[int, str]:
    return {
        _META_CLASS: ref.sop_class_uid,
        _META_INSTANCE: ref.sop_instance_uid,
        _META_SYNTAX: syntax,
    }


def _read_meta(file: BinaryIO, offset: int) -> tuple[dict[int, str], int]:
    """Return the UIDs in group 0002 and where the group ends. Its length element may be wrong."""
    meta: dict[int, str] = {}
    for _ in range(_MAX_META_ELEMENTS):
        file.seek(offset)
        if file.read(2) != b"\x02\x00":
            return meta, offset
        file.seek(offset)
        element = next(walk(file, ExplicitVRLittleEndian))
        offset = file.tell() + element.length
        if element.tag in (_META_CLASS, _META_INSTANCE, _META_SYNTAX):
            meta[element.tag] = file.read(min(element.length, 128)).decode("latin_1").strip(" \0")
    raise Malformed("its file meta information does not end")


def _inflated(file: BinaryIO, syntax: str, max_bytes: int) -> BinaryIO:
    if syntax != DeflatedExplicitVRLittleEndian:
        return file
    try:
        inflater = zlib.decompressobj(-zlib.MAX_WBITS)
        return io.BytesIO(inflater.decompress(file.read(max_bytes), max_bytes))
    except zlib.error:
        raise Malformed("it cannot be inflated") from None


@contextmanager
def open_data_set(path: Path, header: Header, max_inflated_bytes: int) -> Iterator[BinaryIO]:
    """Open a file at the first element of its data set."""
    with path.open("rb") as file:
        file.seek(header.data_offset)
        yield _inflated(file, header.syntax, max_inflated_bytes)


def write_part10(path: Path, header: Header, out: BinaryIO) -> None:
    """Copy a file's data set, unchanged, behind file meta information that agrees with it."""
    meta = FileMetaDataset()
    for tag, uid in _meta_for(header.ref, header.syntax).items():
        meta.add(DataElement(tag, "UI", uid, validation_mode=IGNORE))
    encoded = DicomBytesIO()
    write_file_meta_info(encoded, meta)
    out.write(bytes(128) + b"DICM" + encoded.getvalue())
    with path.open("rb") as file:
        file.seek(header.data_offset)
        shutil.copyfileobj(file, out)
