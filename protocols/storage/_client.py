"""The Storage and Query/Retrieve SCUs."""

import io
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from anyio import to_thread

from protocols import InstanceRef, is_valid_uid
from protocols.net import (
    DEFAULT_LIMITS,
    Command,
    Context,
    DicomError,
    Limits,
    Link,
    NotSupported,
    Peer,
    Refused,
    Response,
    Tap,
    UnreadableFile,
)
from protocols.storage._elements import Malformed
from protocols.storage._folder import Folder
from protocols.storage._header import read_header
from protocols.storage._model import STUDY_ROOT_FIND, STUDY_ROOT_MOVE, Status
from protocols.storage._sending import Outgoing, batches
from protocols.storage._text import encode_text, read_text

_CONTEXTS = (Context(STUDY_ROOT_MOVE), Context(STUDY_ROOT_FIND))
_UIDS_PER_MOVE = 500
_MAX_ANSWERS = 1000


class Missing(DicomError):
    """Objects that were asked for did not arrive, whatever the peer's status said."""


async def store(
    own_ae: str,
    peer: Peer,
    paths: Iterable[Path],
    *,
    limits: Limits = DEFAULT_LIMITS,
    tap: Tap | None = None,
) -> None:
    """Send files in order, stopping at the first that fails. A file needs no preamble.

    Raises Refused, Unreachable, NotSupported, or UnreadableFile before anything is sent.
    """
    listed = list(paths)
    files = await to_thread.run_sync(lambda: [_outgoing(path) for path in listed])
    for contexts, batch in batches(files):
        async with Link(own_ae, peer, contexts, limits, tap) as link:
            for path, _ in batch:
                await link.store(path)


def _outgoing(path: Path) -> Outgoing:
    try:
        return Path(path), read_header(Path(path))
    except Malformed as error:
        raise UnreadableFile(f"Cannot send {path}: {error}") from None
    except OSError as error:
        raise UnreadableFile(f"Cannot send {path}: {error.strerror}") from error


async def move(
    own_ae: str,
    peer: Peer,
    refs: Iterable[InstanceRef],
    destination_ae: str | None = None,
    *,
    limits: Limits = DEFAULT_LIMITS,
    tap: Tap | None = None,
) -> None:
    """Ask a peer to send objects to `destination_ae`, or to us, at IMAGE level of Study Root.

    A study or series UID that a ref lacks is left out, and looked up if the peer insists on it.
    Raises Refused, Unreachable, NotSupported, or Missing if the peer counts too few objects sent.
    Only the receiver knows what arrived: see `fetch`.
    """
    async with Link(own_ae, peer, _CONTEXTS, limits, tap) as link:
        mover = _Mover(link, peer, destination_ae or own_ae)
        for group in _by_series(refs):
            await mover.move(group)


async def fetch(
    own_ae: str,
    peer: Peer,
    refs: Iterable[InstanceRef],
    folder: Folder,
    *,
    limits: Limits = DEFAULT_LIMITS,
    tap: Tap | None = None,
) -> None:
    """Move what the folder lacks to `own_ae`, whose StoreProvider must be serving that folder.

    Raises Missing unless every object then is there, or Unreachable or NotSupported.
    """
    wanted = [ref for ref in refs if ref.sop_instance_uid not in folder]
    if not wanted:
        return
    cause = "it reported no failure"
    async with Link(own_ae, peer, _CONTEXTS, limits, tap) as link:
        mover = _Mover(link, peer, own_ae, folder)
        for group in _by_series(wanted):
            try:
                await mover.move(group)
            except Refused as error:
                cause = f"status {error.status:04X} {error.comment}".rstrip()
            except Missing:
                cause = "it reported no failure"
    if absent := [ref.sop_instance_uid for ref in wanted if ref.sop_instance_uid not in folder]:
        raise Missing(f"{peer} did not send {_name(absent)}: {cause}")


def _name(uids: list[str]) -> str:
    others = f" and {len(uids) - 1} more" if len(uids) > 1 else ""
    return f"object {uids[0] or 'without a UID'}{others}"


def _by_series(refs: Iterable[InstanceRef]) -> list[list[InstanceRef]]:
    series: defaultdict[tuple[str, str], list[InstanceRef]] = defaultdict(list)
    for ref in {ref.sop_instance_uid: ref for ref in refs}.values():
        series[ref.study_uid, ref.series_uid].append(ref)
    return [
        members[start : start + _UIDS_PER_MOVE]
        for members in series.values()
        for start in range(0, len(members), _UIDS_PER_MOVE)
    ]


class _Mover:
    """Asks the quickest way first, then the ways that stricter or simpler archives need."""

    def __init__(
        self, link: Link, peer: Peer, destination: str, folder: Folder | None = None
    ) -> None:
        self._link = link
        self._peer = peer
        self._destination = destination
        self._folder = folder

    async def move(self, group: list[InstanceRef]) -> None:
        """Move objects of one series: as a UID list, else one by one."""
        failure = await self._try(group)
        if failure is None:
            return
        if isinstance(failure, Refused) and failure.status == Status.UNKNOWN_DESTINATION:
            raise failure
        for ref in group:
            if self._arrived([ref]):
                continue
            own_failure = await self._try([ref]) if len(group) > 1 else failure
            if own_failure and (located := await self._locate(ref)) != ref:
                own_failure = await self._try([located])
            if own_failure:
                raise own_failure

    def _arrived(self, refs: list[InstanceRef]) -> bool:
        folder = self._folder
        return folder is not None and all(ref.sop_instance_uid in folder for ref in refs)

    async def _try(self, group: list[InstanceRef]) -> DicomError | None:
        uids = [ref.sop_instance_uid for ref in group]
        missing = Missing(f"{self._peer} did not send {_name(uids)}")
        if not all(map(is_valid_uid, uids)):  # An empty key could match a whole archive.
            return missing
        keys = {
            "QueryRetrieveLevel": "IMAGE",
            "StudyInstanceUID": group[0].study_uid,
            "SeriesInstanceUID": group[0].series_uid,
            "SOPInstanceUID": "\\".join(uids),
        }
        final = Response()
        async with self._link.responses(
            Command.C_MOVE,
            STUDY_ROOT_MOVE,
            data=partial(encode_text, {key: value for key, value in keys.items() if value}),
            move_destination=self._destination,
        ) as answers:
            async for answer in answers:
                final = answer
        if self._arrived(group):
            return None
        if final.is_failure or final.failed:
            return Refused(final.status, final.comment, by=str(self._peer))
        too_few = final.completed is not None and final.completed + (final.warning or 0) < len(uids)
        return missing if too_few or self._folder is not None else None

    async def _locate(self, ref: InstanceRef) -> InstanceRef:
        """Fill in a ref's study and series by C-FIND, as far as the peer allows."""
        if (ref.study_uid and ref.series_uid) or not is_valid_uid(ref.sop_instance_uid):
            return ref
        candidates = [ref.series_uid]
        if ref.study_uid:
            found = await self._find("SERIES", StudyInstanceUID=ref.study_uid, SeriesInstanceUID="")
            candidates = [answer.get("SeriesInstanceUID", "") for answer in found]
        for series_uid in candidates:
            for answer in await self._find(
                "IMAGE",
                StudyInstanceUID=ref.study_uid,
                SeriesInstanceUID=series_uid,
                SOPInstanceUID=ref.sop_instance_uid,
            ):
                if answer.get("SOPInstanceUID") == ref.sop_instance_uid:
                    return replace(
                        ref,
                        study_uid=answer.get("StudyInstanceUID") or ref.study_uid,
                        series_uid=answer.get("SeriesInstanceUID") or series_uid,
                    )
        return ref

    async def _find(self, level: str, **keys: str) -> list[Mapping[str, str]]:
        found: list[Mapping[str, str]] = []
        identifier = partial(encode_text, {"QueryRetrieveLevel": level, **keys})
        with suppress(NotSupported, Malformed):
            async with self._link.responses(
                Command.C_FIND, STUDY_ROOT_FIND, data=identifier
            ) as answers:
                async for answer in answers:
                    if answer.is_pending and answer.data:
                        found.append(read_text(io.BytesIO(answer.data), answer.transfer_syntax))
                    if len(found) == _MAX_ANSWERS:
                        break
        return found
