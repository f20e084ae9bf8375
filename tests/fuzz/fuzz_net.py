"""Coverage-guided fuzzing of associations, on loopback. `make fuzz` runs it.

An input's first byte picks what gets the rest: the server or a link, before or after
negotiation, or the converter between transfer syntaxes.
"""

import sys
import warnings
from pathlib import Path

import atheris
from anyio.from_thread import start_blocking_portal

with atheris.instrument_imports(include=["protocols", "pynetdicom.pdu", "pynetdicom.pdu_items"]):
    from tests.protocols.net import fuzzing

SEEDS = [
    b"\0" + fuzzing.REQUEST,
    *(b"\1" + data for data in fuzzing.TO_SERVER),
    b"\2" + fuzzing.ACCEPT,
    *(b"\3" + data for data in fuzzing.TO_CLIENT),
    *(b"\4" + data for data in fuzzing.DATA_SETS),
]


async def feed(target, data):
    rest = data[1:]
    match data[0] % 5 if data else None:
        case 0:
            await target.feed_server(rest)
        case 1:
            await target.feed_server(fuzzing.REQUEST, rest)
        case 2:
            await target.feed_client(rest)
        case 3:
            await target.feed_client(fuzzing.ACCEPT, rest)
        case 4:
            fuzzing.feed_converter(rest)


def main():
    warnings.simplefilter("ignore")  # pydicom, on each spoiled UID
    for corpus in filter(Path.is_dir, map(Path, sys.argv[1:2])):
        for number, seed in enumerate(SEEDS):
            (corpus / f"seed-{number}").write_bytes(seed)
    with (
        start_blocking_portal() as portal,
        portal.wrap_async_context_manager(fuzzing.target()) as target,
    ):
        atheris.Setup(sys.argv, lambda data: portal.call(feed, target, data))
        atheris.Fuzz()


if __name__ == "__main__":
    main()
