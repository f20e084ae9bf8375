"""The top-level text of a data set: all that a catalogue and its queries need."""

from collections.abc import Mapping
from itertools import count
from typing import BinaryIO

from pydicom.charset import decode_bytes, python_encoding
from pydicom.datadict import dictionary_VR, keyword_for_tag
from pydicom.dataelem import RawDataElement
from pydicom.filebase import DicomBytesIO
from pydicom.filewriter import write_data_element
from pydicom.tag import Tag
from pydicom.uid import ExplicitVRBigEndian, ImplicitVRLittleEndian

from protocols.storage._elements import Malformed, walk

_MAX_ELEMENTS = 250_000
_NAME_DELIMITERS = {ord(character) for character in "^=\\"}


def read_text(
    stream: BinaryIO, syntax: str, *, wanted: Mapping[int, str] | None = None
) -> dict[str, str]:
    """Read values by keyword: every one, or the short ones in `wanted` and nothing after them."""
    last_tag = max(wanted) if wanted else 0xFFFFFFFF
    values: dict[str, bytes] = {}
    for seen, element in zip(count(), walk(stream, syntax)):
        if seen > _MAX_ELEMENTS:
            raise Malformed(f"its header has over {_MAX_ELEMENTS} elements")
        if element.depth:
            continue
        if wanted is None:
            if element.tag & 0xFFFF:
                keyword = keyword_for_tag(element.tag) or f"{element.tag:08X}"
                values[keyword] = b"" if element.has_items else stream.read(element.length)
        elif element.tag in wanted and element.length <= 1024:
            values[wanted[element.tag]] = stream.read(element.length)
        if element.tag >= last_tag:
            break
    terms = values.pop("SpecificCharacterSet", b"").decode("latin_1").split("\\")
    encodings = [python_encoding.get(term.strip(" \0"), "latin_1") for term in terms]
    return {keyword: _decode(value, encodings) for keyword, value in values.items()}


def _decode(value: bytes, encodings: list[str]) -> str:
    if b"\x1b" in value and len(encodings) > 1:
        return decode_bytes(value, encodings, _NAME_DELIMITERS).strip(" \0")
    return value.decode(encodings[0], errors="replace").strip(" \0")


def encode_text(values: Mapping[str, str], syntax: str) -> bytes:
    """Encode values as they stand, valid or not, declaring UTF-8 if any needs it."""
    if not all(value.isascii() for value in values.values()):
        values = {**values, "SpecificCharacterSet": "ISO_IR 192"}
    out = DicomBytesIO()
    out.is_implicit_VR = syntax == ImplicitVRLittleEndian
    out.is_little_endian = syntax != ExplicitVRBigEndian
    for tag, text in sorted((Tag(keyword), text) for keyword, text in values.items()):
        vr, value = dictionary_VR(tag), text.encode()
        value += (b"\0" if vr == "UI" else b" ") * (len(value) % 2)
        write_data_element(
            out,
            RawDataElement(tag, vr, len(value), value, 0, out.is_implicit_VR, out.is_little_endian),
        )
    return out.getvalue()
