"""Data sets to and from implicit and explicit VR little endian (PS3.5 section 7).

pydicom takes about a millisecond over a beam event, so the few rules needed are here. Messages
repeat themselves, so small sequence items are decoded once, and short elements encoded once.
"""

import re
import struct
import warnings
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, Final, NamedTuple

from pydicom.charset import decode_bytes, python_encoding

from protocols.ups._elements import (
    CHARACTER_SET,
    NUMBER_FORMATS,
    TEXT_VRS,
    VRS,
    Element,
    MalformedData,
    clean_text,
    is_content,
    tag_name,
)

IMPLICIT: Final = "1.2.840.10008.1.2"
EXPLICIT: Final = "1.2.840.10008.1.2.1"

_ITEM, _ITEM_END, _SEQUENCE_END = 0xE000, 0xE00D, 0xE0DD  # elements of group FFFE
_UNDEFINED = 0xFFFFFFFF
_ITEM_TAG = b"\xfe\xff\x00\xe0"
_MAX_SHARED_BYTES = 1024
_MAX_SHARED_VALUE = 64
_MISPRINTED_SEQUENCES = (0x00404003, 0x0040EEE8)  # IPDW tables 3.103 and 3.108

_LONG_VRS = frozenset(
    {"OB", "OD", "OF", "OL", "OV", "OW", "SQ", "SV", "UC", "UN", "UR", "UT", "UV"}
)
_VR_NAMES = {vr.encode(): vr for vr in (*TEXT_VRS, *NUMBER_FORMATS, *_LONG_VRS, "AT")}
_CODECS = {re.sub("[ _-]", "", term): codec for term, codec in python_encoding.items()}

_PLAIN = struct.Struct("<HHI")
_SHORT = struct.Struct("<HH2sH")
_LONG = struct.Struct("<HH2s2xI")


class Reading(NamedTuple):
    """How to read one level of a data set."""

    build: Callable[[dict[int, Element]], Any]
    explicit: bool
    depth_left: int
    character_set: str = ""


def is_explicit(transfer_syntax: str) -> bool:
    """Tell the two supported transfer syntaxes apart."""
    if transfer_syntax not in (IMPLICIT, EXPLICIT):
        raise MalformedData(f"transfer syntax {transfer_syntax} is not supported")
    return transfer_syntax == EXPLICIT


def decode(data: bytes, reading: Reading) -> Any:
    """Build the data set that fills `data`."""
    try:
        return _read_item(data, 0, reading, delimited=False)[0]
    except struct.error:
        raise MalformedData("the data set is cut short") from None


_decode_shared = lru_cache(maxsize=2048)(decode)


def _read_item(data: bytes, at: int, reading: Reading, *, delimited: bool) -> tuple[Any, int]:
    elements: dict[int, Element] = {}
    while delimited or at < len(data):
        group, number, length = _PLAIN.unpack_from(data, at)
        tag = group << 16 | number
        if group == 0xFFFE:
            if delimited and number == _ITEM_END:
                return reading.build(elements), at + 8
            raise MalformedData(f"{tag_name(tag)} stands where an element should")
        vr: str | None = "UN"
        if reading.explicit:
            vr = _VR_NAMES.get(data[at + 4 : at + 6])
            length >>= 16
            if vr in _LONG_VRS:
                length = _LONG.unpack_from(data, at)[3]
                at += 4
        if vr is None:
            raise MalformedData(f"{tag_name(tag)} has no valid VR")
        at += 8
        explicit_inside = vr != "UN"  # PS3.5 6.2.2
        if vr == "UN":
            vr = "SQ" if length == _UNDEFINED else _implied_vr(tag, data[at : at + min(length, 4)])

        value: Any
        if vr == "SQ" and length == _UNDEFINED:
            value, at = _read_sequence(data, at, _inside(reading, explicit_inside), delimited=True)
        else:
            value = data[at : at + length]
            if len(value) < length:
                raise MalformedData(f"{tag_name(tag)} is cut short")
            at += length
            if vr in TEXT_VRS:
                value = clean_text(vr, _read_text(value, vr, reading.character_set))
            elif vr == "SQ":
                inside = _inside(reading, explicit_inside)
                value = _read_sequence(value, 0, inside, delimited=False)[0]
            elif length % 2:
                value += b"\0"

        if tag in elements:
            raise MalformedData(f"{tag_name(tag)} appears twice")
        if is_content(tag):
            elements[tag] = (vr, value)
        elif tag == CHARACTER_SET and vr == "CS":
            reading = reading._replace(character_set=re.sub("[ _-]", "", value.upper())[:256])
    return reading.build(elements), at


def _implied_vr(tag: int, start: bytes) -> str:
    if tag in _MISPRINTED_SEQUENCES and start == _ITEM_TAG:
        return "SQ"
    is_private_creator = tag & 0x10000 and 0x10 <= tag & 0xFFFF <= 0xFF
    return "LO" if is_private_creator else VRS.get(tag, "UN")


def _inside(reading: Reading, explicit: bool) -> Reading:
    return Reading(reading.build, explicit, reading.depth_left - 1, reading.character_set)


def _read_sequence(
    data: bytes, at: int, reading: Reading, *, delimited: bool
) -> tuple[tuple[Any, ...], int]:
    items = []
    while delimited or at < len(data):
        group, number, length = _PLAIN.unpack_from(data, at)
        at += 8
        if delimited and (group, number) == (0xFFFE, _SEQUENCE_END):
            break
        if group != 0xFFFE or number != _ITEM:
            raise MalformedData("a sequence holds something other than items")
        if reading.depth_left < 0:
            raise MalformedData("sequences are nested deeper than the limit")
        if length == _UNDEFINED:
            item, at = _read_item(data, at, reading, delimited=True)
        elif at + length > len(data):
            raise MalformedData("a sequence item is cut short")
        else:
            read = _decode_shared if length <= _MAX_SHARED_BYTES else decode
            item = read(data[at : at + length], reading)
            at += length
        items.append(item)
    return tuple(items), at


def _read_text(raw: bytes, vr: str, character_set: str) -> str:
    """Read text in its declared set; failing that as UTF-8, which is strict, then as Latin-1."""
    if raw.isascii() and not character_set:
        return raw.decode("ascii")
    terms = character_set.split("\\")
    if b"\x1b" in raw and "2022" in character_set:
        codecs = [_CODECS.get(term, "iso8859") for term in terms]
        delimiters = set(b"\r\n\t\f^=" if vr == "PN" else b"\r\n\t\f")
        with warnings.catch_warnings(action="ignore"):  # it warns, then marks what it cannot read
            return decode_bytes(raw, codecs, delimiters)
    declared = _CODECS.get(terms[0]) if terms[0] else None
    try:
        return raw.decode(declared or "utf-8")
    except UnicodeError:
        return raw.decode("latin-1")


def encode(elements: Mapping[int, Element], explicit: bool, codec: str) -> bytes:
    """Encode one level of a data set. Raises UnicodeEncodeError if `codec` is too narrow."""
    parts = []
    for tag, (vr, value) in sorted(elements.items()):
        if vr == "SQ" and value:
            items = b"".join([item._as_item(explicit, codec) for item in value])
            parts.append(_element(tag, vr, items, explicit, codec))
        elif len(value) <= _MAX_SHARED_VALUE:
            parts.append(_element_shared(tag, vr, value or b"", explicit, codec))
        else:
            parts.append(_element(tag, vr, value, explicit, codec))
    return b"".join(parts)


def _element(tag: int, vr: str, value: str | bytes, explicit: bool, codec: str) -> bytes:
    if isinstance(value, str):
        value = value.encode(codec, "replace" if codec == "utf-8" else "strict")
        if len(value) % 2:
            value += b"\0" if vr == "UI" else b" "
    group, number, length = tag >> 16, tag & 0xFFFF, len(value)
    if not explicit:
        if vr == "SQ" and VRS.get(tag) != "SQ":  # only this tells a reader that it is one
            ending = _PLAIN.pack(0xFFFE, _SEQUENCE_END, 0)
            return _PLAIN.pack(group, number, _UNDEFINED) + value + ending
        return _PLAIN.pack(group, number, length) + value
    if vr in _LONG_VRS:
        return _LONG.pack(group, number, vr.encode(), length) + value
    if length <= 0xFFFF:
        return _SHORT.pack(group, number, vr.encode(), length) + value
    return _LONG.pack(group, number, b"UN", length) + value  # PS3.5 6.2.2


_element_shared = lru_cache(maxsize=2048)(_element)


def frame_item(body: bytes) -> bytes:
    """Wrap an encoded data set as a sequence item."""
    return _PLAIN.pack(0xFFFE, _ITEM, len(body)) + body
