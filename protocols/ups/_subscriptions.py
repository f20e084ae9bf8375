"""Who hears about which step: the table of PS3.4 CC.2.3."""

from collections.abc import Iterable
from dataclasses import dataclass

from protocols.net import Refused
from protocols.ups._attributes import Attributes
from protocols.ups._matching import Query
from protocols.ups._status import FILTERED_GLOBAL_UID, WELL_KNOWN_UIDS, Status
from protocols.ups._workitem import Workitem


@dataclass(frozen=True, slots=True)
class _Global:
    receiver: str
    lock: bool
    keys: Attributes | None

    def covers(self, item: Workitem) -> bool:
        return not self.keys or self.keys.derived(Query).answer(item.published) is not None


@dataclass(frozen=True, slots=True)
class _Specific:
    receiver: str
    uid: str
    lock: bool


@dataclass(frozen=True, slots=True)
class Subscriptions:
    """An immutable subscription list. Receivers are AE titles."""

    to_all: tuple[_Global, ...] = ()
    to_steps: tuple[_Specific, ...] = ()

    def subscribe(
        self,
        receiver: str,
        uid: str,
        lock: bool,
        keys: Attributes | None,
        items: Iterable[Workitem],
    ) -> tuple["Subscriptions", tuple[str, ...]]:
        """Subscribe to one of `items`, or globally. Also return the steps owed a State Report.

        Raises Refused for an unknown step (C307) and for keys that cannot be matched (0115).
        """
        if uid in WELL_KNOWN_UIDS:
            wanted = _Global(receiver, lock, keys if uid == FILTERED_GLOBAL_UID else None)
            return self._subscribe_globally(wanted, items)
        if not any(item.uid == uid for item in items):
            raise Refused(Status.NO_SUCH_STEP, "No such step")
        others = self.unsubscribe(receiver, uid).to_steps
        return Subscriptions(self.to_all, (*others, _Specific(receiver, uid, lock))), (uid,)

    def _subscribe_globally(
        self, wanted: _Global, items: Iterable[Workitem]
    ) -> tuple["Subscriptions", tuple[str, ...]]:
        if wanted.keys:
            try:
                wanted.keys.derived(Query)
            except Refused as refusal:
                raise Refused(Status.INVALID_ARGUMENT, refusal.comment) from None
        covered = tuple(item.uid for item in items if wanted.covers(item))
        held = {entry.uid for entry in self.to_steps if entry.receiver == wanted.receiver}
        added = (_Specific(wanted.receiver, uid, wanted.lock) for uid in covered if uid not in held)
        to_all = (*self.suspend(wanted.receiver).to_all, wanted)
        return Subscriptions(to_all, (*self.to_steps, *added)), covered if wanted.lock else ()

    def unsubscribe(self, receiver: str, uid: str) -> "Subscriptions":
        """End one subscription or, given a global UID, all of the receiver's."""
        if uid in WELL_KNOWN_UIDS:
            kept = tuple(entry for entry in self.to_steps if entry.receiver != receiver)
            return Subscriptions(self.suspend(receiver).to_all, kept)
        kept = tuple(e for e in self.to_steps if e.uid != uid or e.receiver != receiver)
        return Subscriptions(self.to_all, kept)

    def suspend(self, receiver: str) -> "Subscriptions":
        """Subscribe the receiver to no more new steps, and keep what it has."""
        kept = tuple(entry for entry in self.to_all if entry.receiver != receiver)
        return Subscriptions(kept, self.to_steps)

    def created(self, item: Workitem) -> "Subscriptions":
        """Give a new step to the global subscribers."""
        added = [
            _Specific(entry.receiver, item.uid, entry.lock)
            for entry in self.to_all
            if entry.covers(item) and entry.receiver not in self.receivers(item.uid)
        ]
        return Subscriptions(self.to_all, (*self.to_steps, *added)) if added else self

    def forget(self, uid: str) -> "Subscriptions":
        """Drop the subscriptions to a step that is being deleted."""
        return Subscriptions(self.to_all, tuple(e for e in self.to_steps if e.uid != uid))

    def receivers(self, uid: str) -> tuple[str, ...]:
        """Return who is subscribed to a step."""
        return tuple([entry.receiver for entry in self.to_steps if entry.uid == uid])

    def locked(self, uid: str) -> bool:
        """Tell whether anyone holds a deletion lock on a step."""
        return any(entry.lock and entry.uid == uid for entry in self.to_steps)

    def everyone(self) -> tuple[str, ...]:
        """Return each subscriber once: event 4 goes to all of them."""
        receivers = [e.receiver for e in self.to_all] + [e.receiver for e in self.to_steps]
        return tuple(dict.fromkeys(receivers))
