"""Walks an encoded data set without building it (PS3.5 7).

pydicom parses sequences of undefined length eagerly and recursively, so what it costs to reach
the UIDs of an object is the sender's choice. This walk is a loop that seeks past what it skips.
"""

import struct
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from pydicom.datadict import dictionary_VR
from pydicom.uid import ExplicitVRBigEndian, ImplicitVRLittleEndian
from pydicom.valuerep import EXPLICIT_VR_LENGTH_32

ITEM = 0xFFFEE000
PIXEL_DATA = 0x7FE00010
UNDEFINED_LENGTH = 0xFFFFFFFF
_DELIMITERS = (0xFFFEE00D, 0xFFFEE0DD)
_LONG_VRS = frozenset(str(vr.value) for vr in EXPLICIT_VR_LENGTH_32)
_ITEM_BYTES = b"\xfe\xff\x00\xe0"


class Malformed(ValueError):
    """The bytes are not a DICOM data set. The message is a clause that says why."""


class Element(NamedTuple):
    """An element or an item. `vr` is empty where the encoding does not give it."""

    depth: int
    tag: int
    vr: str
    length: int
    has_items: bool


class _Level(NamedTuple):
    end: int | None
    implicit: bool
    order: str
    holds_fragments: bool = False


def walk(stream: BinaryIO, syntax: str, *, nested: bool = False) -> Iterator[Element]:
    """Yield each element from the stream's position on, with the stream at its value.

    The consumer may read the value. Sequences of known length are entered only if `nested`.
    """
    position = stream.tell()
    size = stream.seek(0, 2)
    order = ">" if syntax == ExplicitVRBigEndian else "<"
    levels = [_Level(size, syntax == ImplicitVRLittleEndian, order)]
    while levels:
        level = levels[-1]
        if level.end is not None and position >= level.end:
            if position > level.end:
                raise Malformed("an element is longer than what holds it")
            levels.pop()
            continue
        stream.seek(position)
        tag, vr, length = _read_head(stream, level)
        position = stream.tell()
        if tag in _DELIMITERS:
            if level.end is None:
                levels.pop()
            continue
        end = None if length == UNDEFINED_LENGTH else position + length
        if end is not None and end > size:
            raise Malformed("it ends in the middle of an element")
        enter = end is None or (
            nested and not level.holds_fragments and _is_container(stream, tag, vr, length)
        )
        yield Element(len(levels) - 1, tag, vr, length, enter)
        if not enter:
            position += length
        elif vr == "UN":  # PS3.5 6.2.2
            levels.append(_Level(end, True, "<"))
        else:
            levels.append(_Level(end, level.implicit, level.order, tag == PIXEL_DATA))


def _read_head(stream: BinaryIO, level: _Level) -> tuple[int, str, int]:
    try:
        head = stream.read(8)
        group, number, length = struct.unpack(level.order + "HHL", head)
        tag = group << 16 | number
        if level.implicit or group == 0xFFFE or not looks_explicit(head):
            return tag, "", length
        vr = head[4:6].decode("ascii")
        if vr in _LONG_VRS:
            return tag, vr, struct.unpack(level.order + "L", stream.read(4))[0]
        return tag, vr, struct.unpack(level.order + "H", head[6:])[0]
    except struct.error:
        raise Malformed("it ends in the middle of an element") from None


def looks_explicit(head: bytes) -> bool:
    """Tell whether the element that starts with `head` spells out a VR."""
    return head[4:6].isalpha() and head[4:6].isupper()


def _is_container(stream: BinaryIO, tag: int, vr: str, length: int) -> bool:
    if tag == ITEM or vr == "SQ":
        return True
    if vr not in ("", "UN") or length < 8:
        return False
    try:
        return dictionary_VR(tag) == "SQ"
    except KeyError:
        start = stream.read(4)
        stream.seek(-4, 1)
        return start == _ITEM_BYTES
