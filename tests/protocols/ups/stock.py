"""Peers written on stock pynetdicom, with none of this project's code."""

import queue
import socket
from contextlib import ExitStack, asynccontextmanager, contextmanager

from anyio import to_thread
from pynetdicom import AE, DEFAULT_TRANSFER_SYNTAXES, evt

from protocols.net import Peer
from tests.protocols.net.peers import keep_answers_from_reactor

PUSH, WATCH, PULL, EVENT, QUERY = (f"1.2.840.10008.5.1.4.34.6.{n}" for n in range(1, 6))
WAIT_S = 20


@contextmanager
def _socket_care():
    """pynetdicom never sets TCP_NODELAY, and leaks a socket that its peer has reset."""
    with ExitStack() as sockets:

        def opened(event):
            connection = sockets.enter_context(event.assoc.dul.socket.socket)
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

        yield evt.EVT_CONN_OPEN, opened


@contextmanager
def stock_scp(classes, handlers, ae_title="TMS", syntaxes=DEFAULT_TRANSFER_SYNTAXES, **roles):
    ae = AE(ae_title)
    for sop_class in (*classes, "1.2.840.10008.1.1"):
        ae.add_supported_context(sop_class, syntaxes, **roles)
    with _socket_care() as care:
        handlers = [*handlers.items(), care]
        server = ae.start_server(("127.0.0.1", 0), block=False, evt_handlers=handlers)
        try:
            yield Peer(ae_title, *server.server_address)
        finally:
            ae.shutdown()


class Heard:
    """The events that a stock subscriber received."""

    def __init__(self):
        self._events = queue.Queue()

    def handle(self, event):
        self._events.put((event.request, event.event_information))
        return 0, None

    async def next(self):
        """Return the step, the event type and the event information."""
        request, information = await to_thread.run_sync(self._events.get, True, WAIT_S)
        assert request.AffectedSOPClassUID == PUSH
        return request.AffectedSOPInstanceUID, request.EventTypeID, information


class StockScu:
    """An association whose blocking `send_*` calls are awaited."""

    def __init__(self, association):
        self._association = association

    async def send(self, service, *arguments, **options):
        """Return the status data set and the data set of the answer."""
        method = getattr(self._association, f"send_{service}")
        return await to_thread.run_sync(lambda: method(*arguments, **options))

    async def status(self, service, *arguments, **options):
        return (await self.send(service, *arguments, **options))[0].Status

    async def find(self, keys, sop_class=PULL, cancel=False):
        """Return the statuses and the identifiers."""

        def run():
            statuses, found = [], []
            for status, identifier in self._association.send_c_find(keys, sop_class):
                statuses.append(status.Status)
                found += [identifier] if identifier else []
                if cancel and len(statuses) == 1:
                    self._association.send_c_cancel(1, query_model=sop_class)
            return statuses, found

        return await to_thread.run_sync(run)


@asynccontextmanager
async def stock_scu(port, classes=(PUSH, PULL, WATCH, QUERY), syntaxes=DEFAULT_TRANSFER_SYNTAXES):
    ae = AE("DEVICE")
    for sop_class in classes:
        ae.add_requested_context(sop_class, syntaxes)
    with _socket_care() as care:
        association = await to_thread.run_sync(
            lambda: ae.associate("127.0.0.1", port, ae_title="TMS", evt_handlers=[care])
        )
        assert association.is_established
        keep_answers_from_reactor(association)
        try:
            yield StockScu(association)
        finally:
            await to_thread.run_sync(association.release)
