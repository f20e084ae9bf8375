"""Coverage-guided fuzzing of UPS handling, from bytes to stored step. `make fuzz` runs it.

An input's first byte picks the kind of request and the second its transfer syntax and instance.
The rest is the data set. Nothing goes over a network.
"""

import asyncio
import logging
import sys
from pathlib import Path

import atheris
import structlog

with atheris.instrument_imports(include=["protocols.ups", "protocols.dpdw"]):
    from protocols.net import EXPLICIT_VR, IMPLICIT_VR
    from tests.protocols.ups.fuzzing import GOOD_REQUESTS, UIDS, check_request

SYNTAXES = (EXPLICIT_VR, IMPLICIT_VR)
CHARACTER_SETS = (b"\\ISO 2022 IR 87 ", b"GB18030 ")


def seeds():
    for kind, (*_, attributes) in enumerate(GOOD_REQUESTS):
        for number, syntax in enumerate(SYNTAXES):
            yield bytes([kind, number]) + attributes.encode(syntax)
    for term in CHARACTER_SETS:
        declaration = b"\x08\x00\x05\x00" + len(term).to_bytes(4, "little") + term
        name = b"\x10\x00\x10\x00\x08\x00\x00\x00" + "水".encode("iso2022_jp")
        yield b"\x00\x01" + declaration + name


def main():
    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))

    def run_one(data):
        if len(data) >= 2:
            command, type_id, uid, _ = GOOD_REQUESTS[data[0] % len(GOOD_REQUESTS)]
            uids = (uid, *UIDS)
            uid, syntax = uids[data[1] // 2 % len(uids)], SYNTAXES[data[1] % 2]
            loop.run_until_complete(check_request(command, type_id, uid, syntax, data[2:]))

    loop = asyncio.new_event_loop()
    for corpus in filter(Path.is_dir, map(Path, sys.argv[1:2])):
        for number, seed in enumerate(seeds()):
            (corpus / f"seed-{number}").write_bytes(seed)
    atheris.Setup(sys.argv, run_one)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
