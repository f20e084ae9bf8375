"""Walking a little-endian data set in a file (PS3.5 7), without decoding any value.

pydicom would hold the whole object in memory and write each value anew. Here only the headers
change between implicit and explicit VR, so text in any character set, overlong numbers and
private values come through as they were. Malformed input raises `ValueError`.
"""

import os
import struct
from dataclasses import dataclass
from typing import BinaryIO

from pydicom.datadict import dictionary_VR
from pydicom.valuerep import EXPLICIT_VR_LENGTH_32, STANDARD_VR

_UNDEFINED = 0xFFFF_FFFF
_ITEM, _ITEM_END, _SEQUENCE_END = 0xFFFE_E000, 0xFFFE_E00D, 0xFFFE_E0DD
_PIXEL_REPRESENTATION = 0x0028_0103
_VRS = {vr.encode() for vr in STANDARD_VR}
_LONG_VRS = {vr.encode() for vr in EXPLICIT_VR_LENGTH_32}
_COPY_BYTES = 1 << 20
_UID_BYTES = 128


def looks_explicit(file: BinaryIO) -> bool:
    """Whether the element at the file's position has a VR."""
    start = file.read(6)
    file.seek(-len(start), os.SEEK_CUR)
    return start[4:] in _VRS


def leading_values(file: BinaryIO, last_tag: int, explicit: bool) -> dict[int, bytes]:
    """The short values up to `last_tag`, leaving the file at the first element not read."""
    values = {}
    previous = -1
    while len(start := file.read(4)) == 4:
        file.seek(-4, os.SEEK_CUR)
        group, element = struct.unpack("<HH", start)
        if not previous < group << 16 | element <= last_tag:
            break
        previous, _, length = _read_header(file, explicit)
        if length == _UNDEFINED:
            break
        if length <= _UID_BYTES:
            values[previous] = _read(file, length)
        else:
            file.seek(length, os.SEEK_CUR)
    return values


def convert(source: BinaryIO, target: BinaryIO, *, to_explicit: bool, max_depth: int) -> None:
    """Copy the rest of `source` in the other VR form. Sequences get undefined lengths."""
    start = source.tell()
    end = source.seek(0, os.SEEK_END)
    source.seek(start)
    _Converter(source, target, max_depth).data_set(end - start, not to_explicit, to_explicit, 0)


@dataclass(slots=True)
class _Converter:
    source: BinaryIO
    target: BinaryIO
    max_depth: int

    def data_set(
        self, size: int, explicit: bool, to_explicit: bool, depth: int, signed: bool = False
    ) -> None:
        end = self._end(size)
        while self._continues(end):
            tag, vr, length = _read_header(self.source, explicit)
            if tag == _ITEM_END and end is None:
                return
            if tag >= _ITEM:
                raise ValueError("it has an item outside any sequence")
            vr = vr or _look_up(tag, length, signed)
            if vr == b"SQ" or length == _UNDEFINED:
                if vr not in (b"SQ", b"UN"):
                    raise ValueError("it has encapsulated data in an uncompressed syntax")
                self._write_header(tag, vr if to_explicit else None, _UNDEFINED)
                known = vr == b"SQ"  # what an unknown sequence holds stays implicit (PS3.5 6.2.2)
                self.sequence(length, explicit and known, to_explicit and known, depth + 1, signed)
            elif tag & 0xFFFF == 0:  # a group length, which would now be wrong
                _read(self.source, min(length, 4))
            else:
                self._write_header(tag, vr if to_explicit else None, length)
                for copied in range(0, length, _COPY_BYTES):
                    value = _read(self.source, min(length - copied, _COPY_BYTES))
                    self.target.write(value)
                    if tag == _PIXEL_REPRESENTATION:
                        signed = value[0] == 1

    def sequence(
        self, size: int, explicit: bool, to_explicit: bool, depth: int, signed: bool
    ) -> None:
        if depth > self.max_depth:
            raise ValueError(f"its sequences are nested more than {self.max_depth} deep")
        end = self._end(size)
        while self._continues(end):
            tag, _, length = _read_header(self.source, explicit=False)
            if tag == _SEQUENCE_END and end is None:
                break
            if tag != _ITEM:
                raise ValueError("it has a sequence that holds something other than items")
            self._write_header(_ITEM, None, _UNDEFINED)
            self.data_set(length, explicit, to_explicit, depth, signed)
            self._write_header(_ITEM_END, None, 0)
        self._write_header(_SEQUENCE_END, None, 0)

    def _end(self, size: int) -> int | None:
        return None if size == _UNDEFINED else self.source.tell() + size

    def _continues(self, end: int | None) -> bool:
        if end is not None and self.source.tell() > end:
            raise ValueError("it has an element that overruns its sequence")
        return self.source.tell() != end

    def _write_header(self, tag: int, vr: bytes | None, length: int) -> None:
        group, element = divmod(tag, 0x10000)
        if vr is None:
            header = struct.pack("<HHI", group, element, length)
        elif vr in _LONG_VRS:
            header = struct.pack("<HH2sxxI", group, element, vr, length)
        else:
            header = struct.pack("<HH2sH", group, element, vr, length)
        self.target.write(header)


def _look_up(tag: int, length: int, signed: bool) -> bytes:
    """The VR of an implicit element: UN if it is unknown or too long for its own (PS3.5 6.2.2)."""
    if tag >> 16 & 1:
        return b"LO" if 0x10 <= tag & 0xFFFF <= 0xFF and length <= 0xFFFE else b"UN"
    try:
        name = dictionary_VR(tag)
    except KeyError:
        return b"UN"
    if name == "US or SS":
        name = "SS" if signed else "US"
    vr = b"OW" if "OW" in name else name.encode()
    return vr if vr in _LONG_VRS or (vr in _VRS and length <= 0xFFFE) else b"UN"


def _read_header(file: BinaryIO, explicit: bool) -> tuple[int, bytes | None, int]:
    header = _read(file, 8)
    group, element, length = struct.unpack("<HHI", header)
    tag = group << 16 | element
    if not explicit or tag >= _ITEM:
        return tag, None, length
    vr = header[4:6]
    if vr not in _VRS:
        raise ValueError(f"its element ({group:04X},{element:04X}) has no valid VR")
    return tag, vr, struct.unpack("<I", _read(file, 4))[0] if vr in _LONG_VRS else length >> 16


def _read(file: BinaryIO, size: int) -> bytes:
    data = file.read(size)
    if len(data) < size:
        raise ValueError("it is cut short")
    return data
