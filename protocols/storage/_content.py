"""Tells whether two files hold the same object, however each is encoded."""

import hashlib
import struct
from pathlib import Path
from typing import BinaryIO

import numpy as np
from pydicom.datadict import dictionary_has_tag, dictionary_VR
from pydicom.pixels.utils import iter_pixels
from pydicom.uid import ExplicitVRBigEndian, UncompressedTransferSyntaxes
from pydicom.valuerep import STR_VR

from protocols.storage._elements import PIXEL_DATA, Element, Malformed, walk
from protocols.storage._header import Header, open_data_set

_CHUNK_BYTES = 1 << 20
_MAX_INFLATED_BYTES = 256 << 20
_TRAILING_PADDING = 0xFFFCFFFC
_WORD_BYTES = {
    **dict.fromkeys(("AT", "OW", "SS", "US"), 2),
    **dict.fromkeys(("FL", "OF", "OL", "SL", "UL"), 4),
    **dict.fromkeys(("FD", "OD", "OV", "SV", "UV"), 8),
}


def same_content(a: Path, a_header: Header, b: Path, b_header: Header) -> bool:
    """Compare values, leaving aside VRs, byte order, lengths, padding and lossless compression.

    What cannot be parsed or decompressed is the same only if its bytes are. Blocks.
    """
    if _digest_of_bytes(a, a_header) == _digest_of_bytes(b, b_header):
        return True
    try:
        a_attributes, a_pixels = _digests_of_values(a, a_header)
        b_attributes, b_pixels = _digests_of_values(b, b_header)
    except Malformed:
        return False
    if a_attributes != b_attributes:
        return False
    syntaxes = {a_header.syntax, b_header.syntax}
    recompressed = len(syntaxes) > 1 and not syntaxes.issubset(UncompressedTransferSyntaxes)
    return a_pixels == b_pixels or (recompressed and _same_pixels(a, b))


def _digest_of_bytes(path: Path, header: Header) -> bytes:
    with path.open("rb") as file:
        file.seek(header.data_offset)
        return hashlib.file_digest(file, "sha256").digest()


def _digests_of_values(path: Path, header: Header) -> tuple[bytes, bytes]:
    attributes, pixels = hashlib.sha256(), hashlib.sha256()
    digest = attributes
    with open_data_set(path, header, _MAX_INFLATED_BYTES) as stream:
        for element in walk(stream, header.syntax, nested=True):
            if element.depth == 0:
                digest = pixels if element.tag == PIXEL_DATA else attributes
            if element.tag & 0xFFFF == 0 or element.tag == _TRAILING_PADDING:
                continue
            value = _digest_of_value(stream, element, header.syntax == ExplicitVRBigEndian)
            digest.update(struct.pack("<LL", element.depth, element.tag) + value)
    return attributes.digest(), pixels.digest()


def _digest_of_value(stream: BinaryIO, element: Element, big_endian: bool) -> bytes:
    digest = hashlib.sha256()
    word_bytes = _WORD_BYTES.get(element.vr) if big_endian else None
    for start in range(0, 0 if element.has_items else element.length, _CHUNK_BYTES):
        chunk = stream.read(min(_CHUNK_BYTES, element.length - start))
        if word_bytes and len(chunk) % word_bytes == 0:
            chunk = np.frombuffer(chunk, f"u{word_bytes}").byteswap().tobytes()
        elif element.length <= _CHUNK_BYTES:
            chunk = _unpadded(element.tag, chunk)
        digest.update(chunk)
    return digest.digest()


def _unpadded(tag: int, value: bytes) -> bytes:
    """Toolkits pad text anew. The VR is the dictionary's, since only one copy may spell it out."""
    vr = dictionary_VR(tag) if dictionary_has_tag(tag) else ""
    if vr in ("AE", "CS", "DS", "IS", "LO", "SH"):
        return b"\\".join(part.strip(b" \0") for part in value.split(b"\\"))
    return value.rstrip(b" \0") if vr in STR_VR else value


def _same_pixels(a: Path, b: Path) -> bool:
    try:
        frames = zip(iter_pixels(a, raw=True), iter_pixels(b, raw=True), strict=True)
        return all(np.array_equal(one, other) for one, other in frames)
    except Exception:  # There may be no decoder, and each raises errors of its own.
        return False
