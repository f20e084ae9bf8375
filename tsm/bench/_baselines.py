"""What the TSM is compared with, as a program: three relays, and a TDD on stock pynetdicom.

A relay takes the monitor's port, prints its own, and runs until standard input closes.
"""

import asyncio
import json
import os
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pynetdicom import AE, _config, evt
from pynetdicom.association import Association
from pynetdicom.events import Event

from protocols.dpdw import BeamState
from protocols.ups import EVENT, PUSH, encode_event
from tsm.bench._messages import beam_event
from tsm.bench._wire import DATA, Trip

_HOST = "127.0.0.1"
_RING_BYTES = 4 << 20
_PROCESSING_FAILURE = 0x0110


def _associate(calling_ae: str, called_ae: str, port: int) -> Association:
    entity = AE(calling_ae)
    entity.add_requested_context(EVENT)
    association = entity.associate(_HOST, port, ae_title=called_ae)
    # pynetdicom's reactor thread can take a quick answer for a request, which leaves the sender
    # to time out. That race is not what is being measured.
    dimse: Any = association.dimse
    get = dimse.get_msg
    dimse.get_msg = lambda block=False: get(block) if block else (None, None)
    return association


def _pass_on(event: Event, association: Association) -> tuple[int, None]:
    request: Any = event.request
    status, _ = association.send_n_event_report(
        event.event_information,
        request.EventTypeID,
        request.AffectedSOPClassUID,
        request.AffectedSOPInstanceUID,
        meta_uid=EVENT,
    )
    return status.get("Status", _PROCESSING_FAILURE), None


def _serve(*handlers: tuple[Any, Callable[[Event], object]]) -> None:
    entity = AE("RELAY")
    entity.add_supported_context(EVENT)
    server = entity.start_server((_HOST, 0), block=False, evt_handlers=list(handlers))
    assert server
    print(server.server_address[1], flush=True)
    sys.stdin.read()
    entity.shutdown()


def stock(monitor_port: str) -> None:
    """Default settings, and an association for each event."""

    def relay(event: Event) -> tuple[int, None]:
        association = _associate("RELAY", "MONITOR", int(monitor_port))
        try:
            return _pass_on(event, association)
        finally:
            association.release()

    _serve((evt.EVT_N_EVENT_REPORT, relay))


def tuned(monitor_port: str) -> None:
    """TCP_NODELAY on both sides, no logging, and an association kept as long as the TDD's."""
    _config.LOG_HANDLER_LEVEL = "none"
    onward: dict[Association, Association] = {}

    def connect(event: Event) -> None:
        onward[event.assoc] = _associate("RELAY", "MONITOR", int(monitor_port))
        for association in (event.assoc, onward[event.assoc]):
            transport: Any = association.dul.socket
            transport.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    _serve(
        (evt.EVT_REQUESTED, connect),
        (evt.EVT_N_EVENT_REPORT, lambda event: _pass_on(event, onward[event.assoc])),
        (evt.EVT_RELEASED, lambda event: onward.pop(event.assoc).release()),
    )


class _Pipe(asyncio.Protocol):
    """Passes bytes on, and then shows them to `keep`."""

    def __init__(self, onward: asyncio.Transport, keep: Callable[[bytes], None] | None) -> None:
        self._onward = onward
        self._keep = keep

    def data_received(self, data: bytes) -> None:
        self._onward.write(data)
        if self._keep and data[0] == DATA:
            self._keep(data)

    def connection_lost(self, exc: Exception | None) -> None:
        self._onward.close()


def floor(monitor_port: str, file: str) -> None:
    """No DICOM, and the cheapest synced write: into blocks that exist, as the monitor answers."""
    sync = getattr(os, "fdatasync", os.fsync)

    def keep(data: bytes) -> None:
        if ring.tell() + len(data) > _RING_BYTES:
            ring.seek(0)
        ring.write(data)
        sync(ring)

    async def relay() -> None:
        loop = asyncio.get_running_loop()
        while True:
            tdd, _ = await loop.sock_accept(listener)
            tdd.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            monitor, _ = await loop.create_connection(asyncio.Protocol, _HOST, int(monitor_port))
            back, _ = await loop.connect_accepted_socket(lambda: _Pipe(monitor, keep), tdd)  # noqa: B023
            monitor.set_protocol(_Pipe(back, None))

    async def run() -> None:
        relaying = asyncio.create_task(relay())
        await asyncio.to_thread(sys.stdin.read)
        relaying.cancel()

    with Path(file).open("wb", buffering=0) as ring, socket.create_server((_HOST, 0)) as listener:
        for _ in range(_RING_BYTES >> 12):  # page by page, lest a sync write a larger unit
            ring.write(bytes(1 << 12))
        os.fsync(ring)
        listener.setblocking(False)
        print(listener.getsockname()[1], flush=True)
        asyncio.run(run())


def tdd(own_ae: str, tsm_ae: str, port: str, step_uid: str, times: str) -> None:
    """Switch a beam on and off with default settings, and print the trips of ON."""
    association = _associate(own_ae, tsm_ae, int(port))
    trips = []
    for state in [BeamState.ON, BeamState.OFF] * int(times):
        type_id, information = encode_event(beam_event(state))
        dataset = information.to_dataset()
        started_at = time.monotonic()
        status, _ = association.send_n_event_report(
            dataset, type_id, PUSH, step_uid, meta_uid=EVENT
        )
        trips.append(Trip(started_at, time.monotonic(), status.get("Status", _PROCESSING_FAILURE)))
    association.release()
    print(json.dumps(trips[::2]))


if __name__ == "__main__":
    programs: tuple[Callable[..., None], ...] = (stock, tuned, floor, tdd)
    next(each for each in programs if each.__name__ == sys.argv[1])(*sys.argv[2:])
