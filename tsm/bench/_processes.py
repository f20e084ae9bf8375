"""The benchmark's other processes, as the one that directs them sees them."""

import json
import os
import pickle
import random
import signal
import socket
import subprocess
import sys
import time
from collections import deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Concatenate, ParamSpec, TypeVar, cast

import anyio
import psutil
from anyio.abc import Process
from anyio.streams.buffered import BufferedByteReceiveStream

from tsm.bench._end import Device
from tsm.bench.results import BenchError

P = ParamSpec("P")
T = TypeVar("T")

_START_PATIENCE_S = 120
_STOP_PATIENCE_S = 15
_LONGEST_LINE = 1 << 24
_GONE = (anyio.IncompleteRead, anyio.BrokenResourceError, ConnectionError)

_ports = iter(range(random.randrange(20_000, 30_000), 32_768))


def free_port() -> int:
    """Below the ports that the system hands out, lest a connection take it before it is used."""
    for port in _ports:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise BenchError("no port is free")


@asynccontextmanager
async def program(*arguments: object, logs: bool = False) -> AsyncIterator[Process]:
    """Run a module of this installation while the block runs. With `logs`, read them."""
    process = await anyio.open_process(
        [sys.executable, "-P", "-m", *map(str, arguments)],
        stderr=subprocess.PIPE if logs else None,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        start_new_session=True,  # Ctrl-C is for this process, which then ends the others
    )
    try:
        yield process
    finally:
        with anyio.CancelScope(shield=True):
            with suppress(ProcessLookupError):
                process.kill()
            await process.aclose()


async def first_line(process: Process, name: str) -> bytes:
    assert process.stdout
    try:
        return await BufferedByteReceiveStream(process.stdout).receive_until(b"\n", _LONGEST_LINE)
    except anyio.IncompleteRead:
        raise BenchError(f"{name} ended with status {await process.wait()}") from None


class End:
    """A lean device in a process of its own."""

    port: int

    def __init__(self, process: Process) -> None:
        assert process.stdin
        assert process.stdout
        self._calls = process.stdin
        self._results = BufferedByteReceiveStream(process.stdout)
        self._turn = anyio.Lock()

    async def call(
        self, method: Callable[Concatenate[Device, P], T], *arguments: P.args, **_: P.kwargs
    ) -> T:
        try:
            async with self._turn:
                await self._calls.send(pickle.dumps((method.__name__, arguments)))
                size = int.from_bytes(await self._results.receive_exactly(4))
                result = pickle.loads(await self._results.receive_exactly(size))
        except _GONE:
            raise BenchError("a device of the benchmark has ended") from None
        if isinstance(result, OSError):
            raise BenchError(f"a device of the benchmark gave up: {result}")
        return cast(T, result)


@asynccontextmanager
async def lean_end() -> AsyncIterator[End]:
    async with program(Device.__module__) as process:
        end = End(process)
        end.port = await end.call(Device.port)
        yield end


@dataclass(frozen=True, slots=True)
class Served:
    """A running `tsm serve`."""

    process: psutil.Process
    start_ms: float

    @property
    def resident_mb(self) -> float:
        return float(self.process.memory_info().rss / 1e6)

    @property
    def cpu_s(self) -> float:
        times = self.process.cpu_times()
        return float(times.user + times.system)


@asynccontextmanager
async def tsm_serve(config: Path) -> AsyncIterator[Served]:
    """The real command. The block starts when it says that it is serving."""
    started_at, serving = time.monotonic(), anyio.Event()
    last_lines: deque[bytes] = deque(maxlen=1)
    is_stopping = False

    async def read_log(process: Process) -> None:
        assert process.stderr
        log = BufferedByteReceiveStream(process.stderr)
        with suppress(anyio.IncompleteRead):
            while True:
                last_lines.append(await log.receive_until(b"\n", _LONGEST_LINE))
                if not serving.is_set() and _event_of(last_lines[-1]) == "serving":
                    serving.set()
        if not is_stopping:
            said = b"".join(last_lines).decode(errors="replace")
            raise BenchError(f"tsm serve ended with status {await process.wait()}: {said}")

    async with (
        program("tsm", "serve", "--config", config, logs=True) as process,
        anyio.create_task_group() as tasks,
    ):
        tasks.start_soon(read_log, process)
        with anyio.move_on_after(_START_PATIENCE_S):
            await serving.wait()
        if not serving.is_set():
            raise BenchError(f"tsm serve did not start in {_START_PATIENCE_S} s")
        yield Served(psutil.Process(process.pid), 1000 * (time.monotonic() - started_at))
        is_stopping = True
        process.send_signal(signal.SIGTERM)
        tasks.cancel_scope.deadline = anyio.current_time() + _STOP_PATIENCE_S


def _event_of(line: bytes) -> object:
    try:
        return json.loads(line)["event"]
    except (ValueError, KeyError, TypeError):
        return None
