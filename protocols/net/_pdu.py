"""Protocol data units as bytes (PS3.8 9.3): cutting a stream into them, and packing P-DATA."""

import struct
from collections.abc import Iterator

from protocols.net._errors import ProtocolViolation
from protocols.net._states import Event

COMMAND_FRAGMENT = 0x01
LAST_FRAGMENT = 0x02

RELEASE_REQUEST = bytes.fromhex("05 00 00000004 00000000")
RELEASE_ANSWER = bytes.fromhex("06 00 00000004 00000000")
USER_ABORT = bytes.fromhex("07 00 00000004 0000 00 00")
PROVIDER_ABORT = bytes.fromhex("07 00 00000004 0000 02 00")

_HEADER = struct.Struct(">BxI")
_VALUE_HEADER = struct.Struct(">IBB")
_BOTH_HEADERS = struct.Struct(">BxIIBB")
_P_DATA = 0x04
_MAX_ASSOCIATE_BYTES = 256 << 10  # 128 contexts, each with every transfer syntax, fit


class Framer:
    """Cuts a byte stream into whole PDUs, holding no more than one of them."""

    def __init__(self, max_pdu_bytes: int) -> None:
        self.partial = bytearray()
        self._kinds = {
            0x01: (Event.GOT_REQUEST, 68, _MAX_ASSOCIATE_BYTES),
            0x02: (Event.GOT_ACCEPT, 68, _MAX_ASSOCIATE_BYTES),
            0x03: (Event.GOT_REJECT, 4, 4),
            _P_DATA: (Event.GOT_DATA, 6, max_pdu_bytes),
            0x05: (Event.GOT_RELEASE_REQUEST, 4, 4),
            0x06: (Event.GOT_RELEASE_ANSWER, 4, 4),
            0x07: (Event.GOT_ABORT, 4, 4),
        }

    def feed(self, data: bytes | memoryview) -> Iterator[tuple[Event, bytearray]]:
        """Yield each PDU that `data` completes. A bad one is refused from its header alone."""
        partial = self.partial
        partial += data
        while len(partial) >= 6:
            kind, length = _HEADER.unpack_from(partial)
            if kind not in self._kinds:
                raise ProtocolViolation(f"a PDU of unknown type {kind:#04x}")
            event, least, most = self._kinds[kind]
            if not least <= length <= most:
                raise ProtocolViolation(
                    f"a PDU of type {kind} and {length} bytes, where {least} to {most} are allowed"
                )
            end = 6 + length
            if len(partial) < end:
                return
            pdu = partial[:end]
            del partial[:end]
            yield event, pdu


def unpack_fragments(pdu: bytearray) -> Iterator[tuple[int, int, memoryview]]:
    """Yield the context ID, message control header and bytes of each fragment in a P-DATA."""
    view = memoryview(pdu)
    offset, size = 6, len(pdu)
    while offset < size:
        if size - offset < 6:
            raise ProtocolViolation("a P-DATA that ends within an item's header")
        length, context_id, control = _VALUE_HEADER.unpack_from(pdu, offset)
        end = offset + 4 + length
        if length < 2 or end > size:
            raise ProtocolViolation("a P-DATA whose item does not fit it")
        yield context_id, control, view[offset + 6 : end]
        offset = end


def pack_fragments(context_id: int, control: int, data: bytes, max_pdu_bytes: int) -> bytes:
    """Pack `data` as P-DATA PDUs of one fragment each. Only the last may say that it is last."""
    room = (max_pdu_bytes - 6) & ~1  # some peers abort on a fragment of odd length
    size = len(data)
    if size <= room:
        return _BOTH_HEADERS.pack(_P_DATA, size + 6, size + 2, context_id, control) + data
    last = (size - 1) // room * room
    header = _BOTH_HEADERS.pack(_P_DATA, room + 6, room + 2, context_id, control & ~LAST_FRAGMENT)
    view = memoryview(data)
    parts: list[bytes | memoryview] = []
    for start in range(0, last, room):
        parts += header, view[start : start + room]
    parts.append(pack_fragments(context_id, control, data[last:], max_pdu_bytes))
    return b"".join(parts)
