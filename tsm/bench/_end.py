"""A lean device: a program that sends what it is told to, times it, and says yes to everything.

It has one thread, blocking sockets, no event loop and no garbage collection. It takes the calls of
`Device`'s public methods on standard input, and ends when that closes.
"""

import gc
import pickle
import random
import selectors
import socket
import struct
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from tsm.bench import _wire as wire
from tsm.bench._wire import Request, Route, Trip

STALLED_AE = "STALLED"
"""Under this title it answers echoes, but never an event."""

PAUSE_S = (0.0005, 0.0015)
"""Before each message, so that the relay has gone to sleep. A fixed pause would fall in step with
a relay that polls."""

_PATIENCE_S = 60
_LINGER_S = 0.003


class _Message(NamedTuple):
    at: float
    command: dict[int, bytes]
    data: bytes


class _Association:
    def __init__(self, connection: socket.socket) -> None:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.socket = connection
        self.called_ae = ""
        self.max_pdu_bytes = 0
        self.message_id = 0
        self.unread = bytearray()
        self.command = b""
        self.data: list[bytes] = []
        self.answer: _Message | None = None


class Device:
    def __init__(self) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=socket.SOMAXCONN)
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._scratch = memoryview(bytearray(256 << 10))
        self._routes: dict[Route, _Association] = {}
        self._events: deque[_Message] = deque(maxlen=64)
        self._received: Counter[str] = Counter()
        self._random = random.Random(0)

    def port(self) -> int:
        return int(self._listener.getsockname()[1])

    def received(self) -> Counter[str]:
        """How many objects have come, and how many events for each AE title."""
        return self._received

    def send(self, route: Route, requests: Sequence[Request], times: int = 1) -> list[Trip]:
        """Go through the requests so many times, on an association that is kept."""
        association, trips = self._associate(route), []
        for request in [*requests] * times:
            pdus = self._pack(association, request)
            time.sleep(self._random.uniform(*PAUSE_S))
            trips.append(self._ask(association, pdus))
        time.sleep(_LINGER_S)  # whoever is told next would compete with what is still under way
        return trips

    def store(self, route: Route, first: Request, uids: Sequence[str]) -> Trip:
        """Store copies of an object, as fast as they are taken, on an association of their own."""
        started_at, association = time.monotonic(), self._associate(route)
        status = 0
        for uid in uids:
            data = first.data.replace(first.sop_instance_uid.encode(), uid.encode(), 1)
            pdus = self._pack(association, first._replace(sop_instance_uid=uid, data=data))
            status = self._ask(association, pdus).status or status
        ended_at = time.monotonic()
        self.hang_up()
        return Trip(started_at, ended_at, status)

    def arrival(self, uid: str, type_id: int, holding: bytes = b"") -> float:
        """When the first such event about a step came, waiting for it if need be."""

        def find() -> _Message | None:
            for event in self._events:
                about = event.command[wire.AFFECTED_INSTANCE].rstrip(b"\0").decode()
                kind = wire.number(event.command[wire.EVENT_TYPE])
                if (about, kind) == (uid, type_id) and holding in event.data:
                    return event
            return None

        self._until(find, f"event {type_id} did not come")
        found = find()
        assert found
        return found.at

    def hang_up(self) -> None:
        """Release every association that this end opened."""
        associations, self._routes = list(self._routes.values()), {}
        for association in associations:
            if association.socket.fileno() >= 0:
                association.socket.sendall(wire.pdu(wire.RELEASE, bytes(4)))
        self._until(lambda: all(a.socket.fileno() < 0 for a in associations), "no release came")

    def _associate(self, route: Route) -> _Association:
        if route not in self._routes:
            connection = socket.create_connection(("127.0.0.1", route.port))
            association = self._routes[route] = self._watch(connection)
            connection.sendall(wire.association_request(route))
            self._until(lambda: association.max_pdu_bytes, "no association", association)
        return self._routes[route]

    def _pack(self, association: _Association, request: Request) -> bytes:
        association.message_id = association.message_id % 0xFFFF + 1
        return wire.request_pdus(request, association.message_id, association.max_pdu_bytes)

    def _ask(self, association: _Association, pdus: bytes) -> Trip:
        association.answer = None
        started_at = time.monotonic()
        association.socket.sendall(pdus)
        self._until(lambda: association.answer, "no answer came", association)
        answer: _Message | None = association.answer
        assert answer
        return Trip(started_at, answer.at, wire.number(answer.command[wire.STATUS]))

    def _until(
        self, done: Callable[[], object], failure: str, on: _Association | None = None
    ) -> None:
        deadline = time.monotonic() + _PATIENCE_S
        while not done():
            if on and on.socket.fileno() < 0:
                raise ConnectionError(f"{failure}: the peer closed the connection")
            if time.monotonic() > deadline:
                raise TimeoutError(f"{failure} in {_PATIENCE_S} s")
            self._turn(_PATIENCE_S)

    def _turn(self, timeout_s: float | None) -> bool:
        """Deal with whatever the network has. Tell whether a call waits on standard input."""
        is_called = False
        for key, _ in self._selector.select(timeout_s):
            if key.data:
                self._read(key.data)
            elif key.fileobj is self._listener:
                self._watch(self._listener.accept()[0])
            else:
                is_called = True
        return is_called

    def _watch(self, connection: socket.socket) -> _Association:
        association = _Association(connection)
        self._selector.register(connection, selectors.EVENT_READ, association)
        return association

    def _read(self, association: _Association) -> None:
        try:
            size = association.socket.recv_into(self._scratch)
            at, unread = time.monotonic(), association.unread
            unread += self._scratch[:size]
            is_open = size > 0
            while is_open and len(unread) >= 6:
                kind, length = struct.unpack_from(">BxI", unread)
                if len(unread) < 6 + length:
                    break
                is_open = self._take(association, kind, bytes(unread[6 : 6 + length]), at)
                del unread[: 6 + length]
        except ConnectionError:
            is_open = False
        if not is_open:
            self._selector.unregister(association.socket)
            association.socket.close()

    def _take(self, association: _Association, kind: int, body: bytes, at: float) -> bool:
        """Act on a PDU, and tell whether the association goes on."""
        if kind == wire.DATA:
            while body:
                length, context_id, control = struct.unpack_from(">IBB", body)
                self._take_fragment(association, context_id, control, body[6 : 4 + length], at)
                body = body[4 + length :]
        elif kind == wire.ASSOCIATE:
            association.called_ae = wire.called_ae(body)
            association.socket.sendall(wire.acceptance(body))
        elif kind == wire.ACCEPT:
            association.max_pdu_bytes = wire.longest_pdu(body)
        elif kind == wire.RELEASE:
            association.socket.sendall(wire.pdu(wire.RELEASED, bytes(4)))
        return kind in (wire.DATA, wire.ASSOCIATE, wire.ACCEPT)

    def _take_fragment(
        self, association: _Association, context_id: int, control: int, fragment: bytes, at: float
    ) -> None:
        is_command, is_last = control & 1, control & 2
        if is_command:
            association.command += fragment
        else:
            association.data.append(fragment)
        if not is_last:
            return
        command = wire.read_command(association.command)
        if is_command and command[wire.DATA_SET_TYPE] != wire.NO_DATA_SET:
            return
        message = _Message(at, command, b"".join(association.data))
        association.command, association.data = b"", []
        field = wire.number(command[wire.FIELD])
        if field & wire.RESPONSE:
            if wire.number(command[wire.STATUS]) not in wire.PENDING:
                association.answer = message
            return
        if field != wire.N_EVENT_REPORT or association.called_ae != STALLED_AE:
            association.socket.sendall(wire.success_pdu(context_id, command))
        if field == wire.N_EVENT_REPORT:
            self._events.append(message)
            self._received[association.called_ae] += 1
        elif field == wire.C_STORE:
            self._received["objects"] += 1

    def obey(self) -> None:
        """Each call and each result is a pickle, and a result follows its length."""
        self._selector.register(sys.stdin, selectors.EVENT_READ)
        while True:
            if not self._turn(None):
                continue
            try:
                name, arguments = pickle.load(sys.stdin.buffer)
            except EOFError:
                return
            try:
                result = pickle.dumps(getattr(self, name)(*arguments))
            except OSError as error:
                result = pickle.dumps(error)
            sys.stdout.buffer.write(len(result).to_bytes(4) + result)
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    gc.disable()
    Device().obey()
