"""A peer that is only a socket. Its bytes are laid out here, from the standard, not by our code."""

import struct
from contextlib import asynccontextmanager
from io import BytesIO

import anyio
from anyio.streams.buffered import BufferedByteReceiveStream
from pydicom import Dataset
from pynetdicom.dsutils import decode, encode

from protocols.net import IMPLICIT_VR, VERIFICATION, Peer

HOST = "127.0.0.1"
EVENT = "1.2.840.10008.5.1.4.34.6.4"
PULL = "1.2.840.10008.5.1.4.34.6.3"
PUSH = "1.2.840.10008.5.1.4.34.6.1"
CT = "1.2.840.10008.5.1.4.1.1.2"
MOVE = "1.2.840.10008.5.1.4.1.2.2.2"
CONTEXTS = {1: VERIFICATION, 3: EVENT, 5: CT, 7: PULL}

ASSOCIATE_RQ, ASSOCIATE_AC, ASSOCIATE_RJ, P_DATA, RELEASE_RQ, RELEASE_RP, ABORT = range(1, 8)


def pdu(kind, body=bytes(4)):
    return struct.pack(">BxI", kind, len(body)) + body


def item(kind, body):
    return struct.pack(">BxH", kind, len(body)) + body


def _associate(kind, contexts, called, calling, max_pdu, version, application):
    fixed = struct.pack(">Hxx16s16s32x", version, called.ljust(16), calling.ljust(16))
    user = item(0x51, struct.pack(">I", max_pdu)) + item(0x52, b"2.25.1")
    return pdu(kind, fixed + item(0x10, application) + contexts + item(0x50, user))


def associate_request(
    called=b"SCP", calling=b"RAW", max_pdu=16384, version=1, application=b"1.2.840.10008.3.1.1.1"
):
    syntax = item(0x40, IMPLICIT_VR.encode())
    contexts = b"".join(
        item(0x20, bytes([number, 0, 0, 0]) + item(0x30, uid.encode()) + syntax)
        for number, uid in CONTEXTS.items()
    )
    return _associate(ASSOCIATE_RQ, contexts, called, calling, max_pdu, version, application)


def associate_accept():
    syntax = item(0x40, IMPLICIT_VR.encode())
    contexts = b"".join(item(0x21, bytes([number, 0, 0, 0]) + syntax) for number in (1, 3))
    return _associate(ASSOCIATE_AC, contexts, b"RAW", b"SCU", 16384, 1, b"1.2.840.10008.3.1.1.1")


def value(context, control, data):
    return struct.pack(">IBB", len(data) + 2, context, control) + data


def fragment(context, control, data):
    return pdu(P_DATA, value(context, control, data))


def command_set(has_data=False, **elements):
    command = Dataset()
    command.update({"CommandDataSetType": 0 if has_data else 0x0101, **elements})
    body = encode(command, True, True)
    return struct.pack("<HHII", 0, 0, 4, len(body)) + body


def message(context, data=None, **elements):
    command = fragment(context, 3, command_set(data is not None, **elements))
    return command if data is None else command + fragment(context, 2, data)


def echo(message_id=1):
    return message(1, CommandField=0x30, MessageID=message_id, AffectedSOPClassUID=VERIFICATION)


def event(message_id=1, data=None, context=3):
    return message(
        context,
        data,
        CommandField=0x100,
        MessageID=message_id,
        AffectedSOPClassUID=PUSH,
        AffectedSOPInstanceUID="2.25.7",
        EventTypeID=3,
    )


def find(message_id=1):
    return message(7, b"data", CommandField=0x20, MessageID=message_id, AffectedSOPClassUID=PULL)


def store_command(message_id=1, uid="2.25.8", sop_class=CT):
    command = command_set(
        True,
        CommandField=1,
        MessageID=message_id,
        AffectedSOPClassUID=sop_class,
        AffectedSOPInstanceUID=uid,
    )
    return fragment(5, 3, command)


def answer(request, status=0, data=None, context=1):
    field = request.CommandField | 0x8000
    return message(
        context,
        data,
        CommandField=field,
        MessageIDBeingRespondedTo=request.MessageID,
        Status=status,
    )


class RawPeer:
    def __init__(self, stream):
        self.stream = stream
        self.send = stream.send
        self.longest_pdu = 0
        self._reader = BufferedByteReceiveStream(stream)

    async def pdu(self):
        """The next PDU's type and body, or (None, b"") once the connection is closed."""
        try:
            kind, length = struct.unpack(">BxI", await self._reader.receive_exactly(6))
        except (anyio.IncompleteRead, anyio.BrokenResourceError):
            return None, b""
        self.longest_pdu = max(self.longest_pdu, length)
        return kind, await self._reader.receive_exactly(length)

    async def kind(self):
        return (await self.pdu())[0]

    async def message(self):
        """The next command set, with its data set's bytes as `.data`."""
        command = decode(BytesIO(await self._part(is_command=True)), True, True)
        has_data = command.CommandDataSetType != 0x0101
        command.data = await self._part(is_command=False) if has_data else None
        return command

    async def _part(self, is_command):
        data = b""
        while True:
            kind, body = await self.pdu()
            assert kind == P_DATA
            assert body[5] & 1 == is_command
            data += body[6:]
            if body[5] & 2:
                return data

    async def accept(self):
        assert await self.kind() == ASSOCIATE_RQ
        await self.send(associate_accept())

    async def agree_to_release(self):
        assert await self.kind() == RELEASE_RQ
        await self.send(pdu(RELEASE_RP))


@asynccontextmanager
async def connected(server):
    async with await anyio.connect_tcp(HOST, server.port) as stream:
        yield RawPeer(stream)


@asynccontextmanager
async def associated(server, **options):
    async with connected(server) as peer:
        await peer.send(associate_request(**options))
        assert await peer.kind() == ASSOCIATE_AC
        yield peer


@asynccontextmanager
async def scripted(*scripts):
    """An acceptor that plays one script for each connection. The block waits for them all."""

    async def play():
        for script in scripts:
            async with await listener.accept() as stream:
                await script(RawPeer(stream))

    async with await anyio.create_tcp_listener(local_host=HOST) as listeners:
        (listener,) = listeners.listeners
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(play)
            yield Peer("RAW", HOST, listener.extra(anyio.abc.SocketAttribute.local_port))
