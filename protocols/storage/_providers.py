"""The Storage and Query/Retrieve SCPs (PS3.4 B.2.2, C.4.1.3, C.4.2.3)."""

from collections.abc import Awaitable, Callable, Collection, Iterable
from dataclasses import dataclass, field
from functools import partial

import structlog
from anyio import to_thread

from protocols import InstanceRef
from protocols.net import (
    DEFAULT_LIMITS,
    Caller,
    Command,
    DicomError,
    Limits,
    Link,
    Peer,
    Refused,
    Request,
    Response,
    Tap,
    Unreachable,
)
from protocols.storage._folder import Folder, catalogue
from protocols.storage._header import Header
from protocols.storage._model import (
    PATIENT_ROOT_FIND,
    PATIENT_ROOT_MOVE,
    STORAGE_CLASSES,
    STUDY_ROOT_FIND,
    STUDY_ROOT_MOVE,
    Status,
)
from protocols.storage._query import Query, find, retrieval_keys, select
from protocols.storage._sending import Outgoing, batches
from protocols.storage._text import encode_text

log = structlog.get_logger()

_MAX_COUNT = 0xFFFF
_MAX_LISTED_FAILURES = 1000  # what fits an explicit VR element


class StoreProvider:
    """Keeps what is stored in a folder, and answers once it is on disk.

    `admit(caller, ref, patient_id)` may raise Refused before the object is kept.
    `stored(caller, ref)` runs after, before the answer. Both run again when a store is repeated.
    """

    def __init__(
        self,
        folder: Folder,
        *,
        sop_classes: Collection[str] = STORAGE_CLASSES,
        admit: Callable[[Caller, InstanceRef, str], Awaitable[None]] | None = None,
        stored: Callable[[Caller, InstanceRef], Awaitable[None]] | None = None,
    ) -> None:
        self.abstract_syntaxes = frozenset(sop_classes)
        self._folder = folder
        self._admit = admit
        self._stored = stored

    async def handle(self, request: Request) -> Response:
        if request.command is not Command.C_STORE:
            raise Refused(Status.UNRECOGNIZED_OPERATION, "A storage class takes only C-STORE")
        if request.file is None:
            raise Refused(Status.CANNOT_UNDERSTAND, "The C-STORE has no data set")
        ref = await self._folder.add(request.file, check=partial(self._check, request))
        if self._stored:
            await self._stored(request.caller, ref)
        return Response()

    async def _check(self, request: Request, ref: InstanceRef, patient_id: str) -> None:
        if not ref.sop_class_uid == request.sop_class_uid == request.abstract_syntax:
            raise Refused(Status.DOES_NOT_MATCH, "Command and data set differ in SOP Class UID")
        if ref.sop_instance_uid != request.sop_instance_uid:
            raise Refused(Status.DOES_NOT_MATCH, "Command and data set differ in SOP Instance UID")
        if self._admit:
            await self._admit(request.caller, ref, patient_id)


@dataclass(slots=True)
class _Tally:
    """The sub-operations of one C-MOVE."""

    remaining: int
    completed: int = 0
    warned: int = 0
    failed: list[str] = field(default_factory=list)
    cause: str = ""

    @property
    def status(self) -> Status:
        if self.remaining:
            return Status.CANCELLED
        if self.failed and not (self.completed or self.warned):
            return Status.SUBOPERATIONS_FAILED
        return Status.SOME_FAILED if self.failed or self.warned else Status.SUCCESS

    def response(self, status: Status, syntax: str) -> Response:
        """Which fields go with which status is PS3.4 C.4.2.1.4 to C.4.2.1.9."""
        failures = {"FailedSOPInstanceUIDList": "\\".join(self.failed[:_MAX_LISTED_FAILURES])}
        explain = self.failed and status is not Status.PENDING
        return Response(
            status,
            self.cause if explain else "",
            encode_text(failures, syntax) if explain else None,
            remaining=min(self.remaining, _MAX_COUNT) or None,
            completed=min(self.completed, _MAX_COUNT),
            failed=min(len(self.failed), _MAX_COUNT),
            warning=min(self.warned, _MAX_COUNT),
        )


class RetrieveProvider:
    """C-FIND and C-MOVE over a folder, in the Patient Root and Study Root models.

    `destination(caller, ae_title)` gives the peer that a move may go to, or None to refuse it.
    `visible(caller)` lists all that a caller may find and move; without it, that is everything.
    """

    def __init__(
        self,
        own_ae: str,
        folder: Folder,
        *,
        destination: Callable[[Caller, str], Peer | None],
        visible: Callable[[Caller], Iterable[InstanceRef]] | None = None,
        find: bool = True,
        limits: Limits = DEFAULT_LIMITS,
        tap: Tap | None = None,
    ) -> None:
        self._commands = dict.fromkeys((STUDY_ROOT_MOVE, PATIENT_ROOT_MOVE), Command.C_MOVE)
        if find:
            self._commands |= dict.fromkeys((STUDY_ROOT_FIND, PATIENT_ROOT_FIND), Command.C_FIND)
        self.abstract_syntaxes = frozenset(self._commands)
        self._own_ae = own_ae
        self._folder = folder
        self._destination = destination
        self._visible = visible
        self._limits = limits
        self._tap = tap

    async def handle(self, request: Request) -> Response:
        if request.command is not self._commands[request.abstract_syntax]:
            raise Refused(Status.UNRECOGNIZED_OPERATION, f"No {request.command.label} here")
        patient_root = request.abstract_syntax in (PATIENT_ROOT_FIND, PATIENT_ROOT_MOVE)
        query = await to_thread.run_sync(
            partial(Query.parse, request.data, request.transfer_syntax, patient_root=patient_root)
        )
        if request.command is Command.C_FIND:
            return await self._find(request, query)
        return await self._move(request, query)

    async def _candidates(self, caller: Caller, query: Query) -> list[Header]:
        uids = query.instance_uids
        if self._visible:
            allowed = dict.fromkeys(ref.sop_instance_uid for ref in self._visible(caller))
            uids = list(allowed) if uids is None else [uid for uid in uids if uid in allowed]
        return await catalogue(self._folder, uids)

    async def _find(self, request: Request, query: Query) -> Response:
        headers = await self._candidates(request.caller, query)
        ignored = len(query.keys) > len(query.supported_keys)
        status = Status.PENDING_KEYS_IGNORED if ignored else Status.PENDING
        common = {"QueryRetrieveLevel": query.level, "RetrieveAETitle": self._own_ae}
        for answer in await to_thread.run_sync(find, query, headers):
            if request.cancelled:
                return Response(Status.CANCELLED)
            data = encode_text(answer | common, request.transfer_syntax)
            await request.pending(Response(status, data=data))
        return Response()

    async def _move(self, request: Request, query: Query) -> Response:
        peer = self._destination(request.caller, request.move_destination)
        if peer is None:
            comment = f"Move Destination {request.move_destination} is not configured"
            log.warning("move refused", caller=request.caller.ae_title, cause=comment)
            raise Refused(Status.UNKNOWN_DESTINATION, comment)
        keys = retrieval_keys(query)
        headers = await self._candidates(request.caller, query)
        files = await to_thread.run_sync(self._files, keys, headers)
        tally = _Tally(remaining=len(files))
        for contexts, batch in batches(files):
            async with Link(self._own_ae, peer, contexts, self._limits, self._tap) as link:
                await _send(link, batch, request, tally)
        if tally.failed:
            log.warning("move failed", to=str(peer), objects=len(tally.failed), cause=tally.cause)
        return tally.response(tally.status, request.transfer_syntax)

    def _files(self, keys: dict[str, set[str]], headers: list[Header]) -> list[Outgoing]:
        return [
            (path, header)
            for header in select(keys, headers)
            if (path := self._folder.path(header.ref.sop_instance_uid))
        ]


async def _send(link: Link, batch: list[Outgoing], request: Request, tally: _Tally) -> None:
    originator = (request.caller.ae_title, request.message_id)
    for index, (path, header) in enumerate(batch):
        if request.cancelled:
            return
        try:
            answer = await link.store(path, move_originator=originator)
        except Unreachable as error:  # Trying the rest would cost a timeout each.
            tally.failed += [unsent.ref.sop_instance_uid for _, unsent in batch[index:]]
            tally.remaining -= len(batch) - index
            tally.cause = str(error)
            return
        except DicomError as error:
            tally.failed.append(header.ref.sop_instance_uid)
            tally.cause = str(error)
        else:
            tally.completed += answer.status == Status.SUCCESS
            tally.warned += answer.status != Status.SUCCESS
        tally.remaining -= 1
        if tally.remaining:
            await request.pending(tally.response(Status.PENDING, request.transfer_syntax))
