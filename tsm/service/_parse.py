"""Reads plans, instructions and records without holding up the beam.

A thread shares the interpreter's lock with the event loop. That is harmless for the usual small
file, but a large one is read by a process of its own: this module, run as a program.
"""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import anyio
from pydantic import TypeAdapter

from protocols import rt

T = TypeVar("T", rt.Plan, rt.Instruction, rt.Record)

_LARGE_BYTES = 1 << 20
_UNREADABLE = 3
_READERS: dict[type, Callable[[Path], Any]] = {
    rt.Plan: rt.read_plan,
    rt.Instruction: rt.read_instruction,
    rt.Record: rt.read_record,
}


async def parse(kind: type[T], path: Path) -> T:
    """Raises UnreadableObject."""
    if (await anyio.Path(path).stat()).st_size < _LARGE_BYTES:
        value: T = await anyio.to_thread.run_sync(_READERS[kind], path)
        return value
    command = [sys.executable, "-P", __file__, kind.__name__, str(path)]
    search_path = {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    done = await anyio.run_process(command, check=False, env=os.environ | search_path)
    if done.returncode == _UNREADABLE:
        raise rt.UnreadableObject(done.stdout.decode())
    if done.returncode:
        raise rt.UnreadableObject(f"{path.name}: its reader ended with status {done.returncode}")
    return TypeAdapter(kind).validate_json(done.stdout)


def _main(name: str, path: str) -> int:
    kind = next(kind for kind in _READERS if kind.__name__ == name)
    try:
        sys.stdout.buffer.write(TypeAdapter(kind).dump_json(_READERS[kind](Path(path))))
    except rt.UnreadableObject as error:
        sys.stdout.buffer.write(str(error).encode())
        return _UNREADABLE
    return 0


if __name__ == "__main__":
    os.nice(19)
    sys.exit(_main(*sys.argv[1:]))
