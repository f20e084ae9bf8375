"""Turns the service's changes into server-sent events.

The beam relay shares this event loop. So a room is serialised once for all listeners, only when
one asks, and at most ten times a second. Nothing queues: a slow listener skips to the latest.
"""

import json
from collections.abc import AsyncIterator, Awaitable, Callable
from datetime import UTC, datetime

import anyio
import anyio.lowlevel
from anyio.abc import TaskStatus

from tsm.service import Service

HEARTBEAT_S = 2.0
_PAUSE_S = 0.1


class Feed:
    def __init__(self, service: Service) -> None:
        self._service = service
        self._versions = {room.station: 0 for room in service.config.rooms}
        self._events: dict[str, bytes] = {}
        self._changed = anyio.Event()
        self._closed = False

    async def run(self, *, task_status: TaskStatus[None] = anyio.TASK_STATUS_IGNORED) -> None:
        """Follow the service until cancelled."""
        try:
            with self._service.changes() as changes:
                task_status.started()
                async for stations in changes:
                    for station in stations:
                        self._versions[station] += 1
                        self._events.pop(station, None)
                    self._changed.set()
                    self._changed = anyio.Event()
                    await anyio.sleep(_PAUSE_S)
        finally:
            self.close()

    def close(self) -> None:
        """End every stream: heartbeats must not vouch for rooms that nobody follows."""
        self._closed = True
        self._changed.set()

    async def stream(self, admitted: Callable[[], Awaitable[bool]]) -> AsyncIterator[bytes]:
        """Every room, a heartbeat, then changes and heartbeats for as long as `admitted`."""
        sent: dict[str, int] = {}
        heartbeat_at = anyio.current_time()
        while not self._closed:
            changed = self._changed
            for station, version in self._versions.items():
                if sent.get(station) != version:
                    # A reader may have paused for any length of time since the last check.
                    if anyio.current_time() >= heartbeat_at and not await admitted():
                        return
                    sent[station] = version
                    yield self._room_event(station)
                    await anyio.lowlevel.checkpoint()
            if anyio.current_time() >= heartbeat_at:
                if not await admitted():
                    return
                beat = {"at": datetime.now(UTC).isoformat(), "ready": self._service.ready}
                yield _event("heartbeat", json.dumps(beat))
                heartbeat_at = anyio.current_time() + HEARTBEAT_S
            with anyio.CancelScope(deadline=heartbeat_at):
                await changed.wait()

    def _room_event(self, station: str) -> bytes:
        if station not in self._events:
            self._events[station] = _event("room", self._service.room(station).model_dump_json())
        return self._events[station]


def _event(name: str, data: str) -> bytes:
    return f"event: {name}\ndata: {data}\n\n".encode()
