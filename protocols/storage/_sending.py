"""Plans the associations that carry a set of files."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from protocols.net import EXPLICIT_VR, IMPLICIT_VR, Context
from protocols.storage._header import Header

Outgoing = tuple[Path, Header]

# An association has room for 128 contexts (PS3.8 9.3.2.2), and a kind of file may need two.
_KINDS_PER_ASSOCIATION = 60


def batches(files: Iterable[Outgoing]) -> Iterator[tuple[list[Context], list[Outgoing]]]:
    """Split files, in order, into runs that one association can carry.

    A file's own transfer syntax is proposed alone, so that a peer that can take the file as it
    is gets it byte for byte.
    """
    kinds: dict[tuple[str, str], None] = {}
    batch: list[Outgoing] = []
    for path, header in files:
        kind = (header.ref.sop_class_uid, header.syntax)
        if kind not in kinds and len(kinds) == _KINDS_PER_ASSOCIATION:
            yield _contexts(kinds), batch
            kinds, batch = {}, []
        kinds[kind] = None
        batch.append((path, header))
    if batch:
        yield _contexts(kinds), batch


def _contexts(kinds: Iterable[tuple[str, str]]) -> list[Context]:
    exact = [Context(sop_class, (syntax,)) for sop_class, syntax in kinds]
    others = {EXPLICIT_VR: IMPLICIT_VR, IMPLICIT_VR: EXPLICIT_VR}
    converted = [Context(uid, (others[syntax],)) for uid, syntax in kinds if syntax in others]
    return list(dict.fromkeys(exact + converted))
