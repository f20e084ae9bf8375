"""A complete UPS backend in memory, which sends its own events."""

from collections.abc import Callable, Iterable
from contextlib import AsyncExitStack
from datetime import datetime
from types import TracebackType
from typing import Self

import anyio
import structlog
from anyio.abc import ObjectReceiveStream
from anyio.streams.memory import MemoryObjectSendStream

from protocols.net import DEFAULT_LIMITS, Caller, DicomError, Limits, Peer, Refused, Tap
from protocols.ups._attributes import Attributes
from protocols.ups._client import EventSender
from protocols.ups._events import CancelRequested, Event, ScpStatus, StateReport, events_between
from protocols.ups._status import GLOBAL_UID, WELL_KNOWN_UIDS, Status
from protocols.ups._subscriptions import Subscriptions
from protocols.ups._values import Cancellation, State
from protocols.ups._workitem import Workitem

_log = structlog.get_logger()


class Worklist:
    """Holds steps for a `Provider`, while open as an async context manager.

    Only `receivers` may be subscribed. Each gets its events in order, on a kept association of its
    own, so a stalled one delays nobody else. An event that fails, or finds `max_queued_events`
    ahead of it, is logged and dropped (PS3.4 CC.2.4.3), as are those unsent on leaving.
    """

    def __init__(
        self,
        own_ae: str,
        receivers: Iterable[Peer] = (),
        accept_create: bool = True,
        *,
        max_queued_events: int = 4096,
        limits: Limits = DEFAULT_LIMITS,
        tap: Tap | None = None,
    ) -> None:
        self.accept_create = accept_create
        self._senders = {
            peer.ae_title: EventSender(own_ae, peer, limits, tap) for peer in receivers
        }
        self._max_queued_events = max_queued_events
        self._queues: dict[str, MemoryObjectSendStream[tuple[str, Event]]] = {}
        self._items: dict[str, Workitem] = {}
        self._subscriptions = Subscriptions()
        self._waiters: list[anyio.Event] = []
        self._exit = AsyncExitStack()

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            outlets = []
            for name, sender in self._senders.items():
                inlet, outlet = anyio.create_memory_object_stream[tuple[str, Event]](
                    self._max_queued_events
                )
                self._queues[name] = stack.enter_context(inlet)
                outlets.append((name, stack.enter_context(outlet)))
                await stack.enter_async_context(sender)
            stack.callback(self._queues.clear)
            tasks = await stack.enter_async_context(anyio.create_task_group())
            stack.callback(tasks.cancel_scope.cancel)
            for name, events in outlets:
                tasks.start_soon(self._deliver, name, events)
            self._exit = stack.pop_all()
        return self

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self._exit.aclose()  # so that the caller's error is not wrapped in a group

    @property
    def items(self) -> tuple[Workitem, ...]:
        """Every step, oldest first."""
        return tuple(self._items.values())

    def __getitem__(self, uid: str) -> Workitem:
        return self._items[uid]

    def add(self, item: Workitem) -> None:
        """Take in a step exactly as it is, and tell the global subscribers."""
        if item.uid in self._items:
            raise Refused(Status.DUPLICATE, "A step with this UID exists")
        self._subscriptions = self._subscriptions.created(item)
        self._store(None, item)

    def replace(self, item: Workitem) -> None:
        """Make the SCP's own change to a step. It raises the same events as a performer's."""
        self._store(self._find(item.uid), item)

    def purge(self) -> tuple[str, ...]:
        """Delete the final steps that nobody holds a deletion lock on, and return their UIDs."""
        final = [item.uid for item in self.items if item.state.is_final]
        unlocked = tuple(uid for uid in final if not self._subscriptions.locked(uid))
        for uid in unlocked:
            del self._items[uid]
            self._subscriptions = self._subscriptions.forget(uid)
        self._wake()
        return unlocked

    def announce(self, status: ScpStatus) -> None:
        """Send event 4 to every receiver: they are also the fallback list of PS3.4 CC.2.4.3."""
        self._send(self._queues, GLOBAL_UID, status)

    async def wait_for(self, predicate: Callable[[tuple[Workitem, ...]], object]) -> None:
        """Return once `predicate(self.items)` is true. It is tried again after each change."""
        while not predicate(self.items):
            changed = anyio.Event()
            self._waiters.append(changed)
            try:
                await changed.wait()
            finally:
                self._waiters.remove(changed)

    async def create(self, caller: Caller, uid: str, attributes: Attributes) -> int:
        if not self.accept_create:
            raise Refused(Status.NOT_AUTHORIZED, "This worklist does not accept N-CREATE")
        self.add(Workitem.create(uid, attributes, _now()))
        return Status.SUCCESS

    async def get(self, caller: Caller, uid: str) -> Workitem:
        return self._find(uid)

    async def candidates(self, caller: Caller, *, own_only: bool) -> Iterable[Workitem]:
        return self.items

    async def set(
        self,
        caller: Caller,
        uid: str,
        transaction_uid: str,
        attributes: Attributes,
        received_at: float,
    ) -> int:
        self.replace(self._find(uid).set(attributes, transaction_uid, _now()))
        return Status.SUCCESS

    async def change_state(
        self, caller: Caller, uid: str, state: State, transaction_uid: str
    ) -> int:
        item, status = self._find(uid).change_state(state, transaction_uid, _now())
        self.replace(item)
        return status

    async def request_cancel(self, caller: Caller, uid: str, cancellation: Cancellation) -> int:
        item, status = self._find(uid).request_cancel(cancellation, _now())
        if item.state is State.IN_PROGRESS:
            receivers = self._subscriptions.receivers(uid)
            if not receivers:
                raise Refused(Status.PERFORMER_UNREACHABLE, "Nobody is subscribed to this step")
            self._send(receivers, uid, CancelRequested(caller.ae_title, cancellation))
        self.replace(item)
        return status

    async def subscribe(
        self, caller: Caller, uid: str, receiver: str, lock: bool, keys: Attributes | None
    ) -> int:
        self._check_known(receiver)
        self._subscriptions, owed = self._subscriptions.subscribe(
            receiver, uid, lock, keys, self.items
        )
        for step in owed:
            self._send((receiver,), step, StateReport.of(self._items[step]))
        return Status.SUCCESS

    async def unsubscribe(self, caller: Caller, uid: str, receiver: str) -> int:
        self._check_known(receiver)
        if uid not in WELL_KNOWN_UIDS:
            self._find(uid)
        self._subscriptions = self._subscriptions.unsubscribe(receiver, uid)
        return Status.SUCCESS

    async def suspend(self, caller: Caller, receiver: str) -> int:
        self._check_known(receiver)
        self._subscriptions = self._subscriptions.suspend(receiver)
        return Status.SUCCESS

    def _find(self, uid: str) -> Workitem:
        if uid not in self._items:
            raise Refused(Status.NO_SUCH_STEP, "No such step")
        return self._items[uid]

    def _check_known(self, receiver: str) -> None:
        if receiver not in self._senders:
            _log.warning("no address for this AE: add it to the worklist's receivers", ae=receiver)
            raise Refused(Status.UNKNOWN_RECEIVER, "No address is configured for the Receiving AE")

    def _store(self, before: Workitem | None, after: Workitem) -> None:
        self._items[after.uid] = after
        receivers = self._subscriptions.receivers(after.uid)
        for event in events_between(before, after):
            self._send(receivers, after.uid, event)
        self._wake()

    def _wake(self) -> None:
        for waiter in self._waiters:
            waiter.set()

    def _send(self, receivers: Iterable[str], uid: str, event: Event) -> None:
        for receiver in receivers:
            if receiver not in self._queues:
                _log.warning("event dropped", receiver=receiver, step=uid, cause="worklist closed")
                continue
            try:
                self._queues[receiver].send_nowait((uid, event))
            except anyio.WouldBlock:
                _log.warning("event dropped", receiver=receiver, step=uid, cause="queue full")

    async def _deliver(self, receiver: str, events: ObjectReceiveStream[tuple[str, Event]]) -> None:
        async for uid, event in events:
            try:
                await self._senders[receiver].report(uid, event)
            except DicomError as error:
                _log.warning("event dropped", receiver=receiver, step=uid, cause=str(error))


def _now() -> datetime:
    return datetime.now().astimezone()
