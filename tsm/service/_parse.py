"""Reads plans, instructions and records without holding up the beam.

A thread shares the interpreter's lock with the event loop. That is harmless for the usual small
file, but a large one is read by a process of its own: this module, run as a program.
"""

import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import anyio
from pydantic import TypeAdapter

from protocols import rt

T = TypeVar("T", rt.Plan, rt.Instruction, rt.Record)

_LARGE_BYTES = 1 << 20
_UNREADABLE = 3
_SPARE_TIME_PATIENCE_S = 3
"""A machine with no time to spare must still open the session."""
_READERS: dict[type, Callable[[Path], Any]] = {
    rt.Plan: rt.read_plan,
    rt.Instruction: rt.read_instruction,
    rt.Record: rt.read_record,
}
_ADAPTERS: dict[type, TypeAdapter[Any]] = {kind: TypeAdapter(kind) for kind in _READERS}


async def parse(kind: type[T], path: Path) -> T:
    """Raises UnreadableObject."""
    if (await anyio.Path(path).stat()).st_size < _LARGE_BYTES:
        value: T = await anyio.to_thread.run_sync(_READERS[kind], path)
        return value
    with anyio.move_on_after(_SPARE_TIME_PATIENCE_S):
        return await _parse_apart(kind, path, in_spare_time=True)
    return await _parse_apart(kind, path, in_spare_time=False)


async def _parse_apart(kind: type[T], path: Path, *, in_spare_time: bool) -> T:
    """A reader that is merely nice still makes a beam event wait for the end of its time slice."""
    command = [sys.executable, "-P", __file__, kind.__name__, str(path)]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(filter(None, sys.path)),
        "OPENBLAS_NUM_THREADS": "1",  # importing numpy would start a spinning thread a core
    }
    async with await anyio.open_process(
        command, stdin=subprocess.DEVNULL, stderr=subprocess.DEVNULL, env=environment
    ) as reader:
        if in_spare_time and sys.platform == "linux":
            with suppress(OSError):
                os.sched_setscheduler(reader.pid, os.SCHED_IDLE, os.sched_param(0))
        assert reader.stdout
        output = b"".join([piece async for piece in reader.stdout])
        status = await reader.wait()
    if status == _UNREADABLE:
        raise rt.UnreadableObject(output.decode())
    if status:
        raise rt.UnreadableObject(f"{path.name}: its reader ended with status {status}")
    value: T = _ADAPTERS[kind].validate_json(output)
    return value


def _main(name: str, path: str) -> int:
    kind = next(kind for kind in _READERS if kind.__name__ == name)
    try:
        sys.stdout.buffer.write(_ADAPTERS[kind].dump_json(_READERS[kind](Path(path))))
    except rt.UnreadableObject as error:
        sys.stdout.buffer.write(str(error).encode())
        return _UNREADABLE
    return 0


if __name__ == "__main__":
    sys.exit(_main(*sys.argv[1:]))
