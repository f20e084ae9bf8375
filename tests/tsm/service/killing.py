"""Kills `tsm serve` once in an interrupted session, starts it again, and judges the end.

Every DICOM connection passes through a relay that counts messages. A seed picks the scenario, the
message at which SIGKILL comes, whether that message still arrives, and a delay under 1 ms.

    python -m tests.tsm.service.killing [RUNS [FIRST_SEED]]
"""

import os
import random
import signal
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import anyio
import httpx
import tomli_w
from anyio.streams.buffered import BufferedByteReceiveStream

from tests.support.service_process import ServiceProcess, reserve_port
from tsm.logs import configure_logging
from tsm.simulation import load_scenario, simulated_room

SCENARIOS = ("reacquire", "auto-reposition", "manual-reposition", "adapt", "terminate")
SAME, CANCELLED = "as if undisturbed", "honestly cancelled"

_HOST = "127.0.0.1"
_P_DATA = 4
_LAST_OF_DATA, _LAST_OF_COMMAND = 2, 3
_NO_DATA = bytes.fromhex("00000008 02000000 0101")
_C_FIND = bytes.fromhex("00000001 02000000 20")
_BROKEN = (OSError, anyio.BrokenResourceError, anyio.ClosedResourceError, anyio.IncompleteRead)


@dataclass(frozen=True)
class Point:
    message: int
    arrives: bool = True
    delay_s: float = 0


class Relay:
    """Passes PDUs on, and kills the service at a point."""

    def __init__(self, service):
        self.service = service
        self.point = None
        self.messages = 0
        self.has_killed = False

    async def listen(self, port, target, *, task_status):
        async with await anyio.create_tcp_listener(local_host=_HOST, local_port=port) as listener:
            task_status.started()
            await listener.serve(partial(self._connect, target))

    async def _connect(self, target, caller):
        with suppress(OSError):
            async with (
                caller,
                await anyio.connect_tcp(_HOST, target) as called,
                anyio.create_task_group() as pumps,
            ):
                pumps.start_soon(self._pump, caller, called, pumps.cancel_scope)
                pumps.start_soon(self._pump, called, caller, pumps.cancel_scope)

    async def _pump(self, source, sink, connection):
        incoming, command = BufferedByteReceiveStream(source), bytearray()
        with suppress(*_BROKEN):
            while True:
                header = await incoming.receive_exactly(6)
                body = await incoming.receive_exactly(int.from_bytes(header[2:]))
                is_end = header[0] == _P_DATA and _ends_a_message(command, body)
                self.messages += is_end
                is_point = is_end and self.point and self.messages == self.point.message
                try:
                    if not is_point or self.point.arrives:
                        await sink.send(header + body)
                finally:
                    if is_point:
                        self._kill()
                if is_point and not self.point.arrives:
                    break
        connection.cancel()

    def _kill(self):
        time.sleep(self.point.delay_s)
        os.kill(self.service.pid, signal.SIGKILL)
        self.has_killed = True


def _ends_a_message(command, values):
    """PS3.8 E.2. Queries change nothing, and would be most of the points, so they do not count."""
    while values:
        end = 4 + int.from_bytes(values[:4])
        control, fragment, values = values[5], values[6:end], values[end:]
        if control == _LAST_OF_COMMAND:
            command[:] = fragment
    is_whole = control == _LAST_OF_DATA or (control == _LAST_OF_COMMAND and _NO_DATA in command)
    return is_whole and _C_FIND not in command


def _operate(service, relay, patient_id, resolution):
    """An operator who starts the service again when it dies, and otherwise only decides."""

    def needs_operator(view):
        session = view.session
        is_over = session.phase == "closed" and not view.outbox
        return is_over or (session.interruption and session.interruption.choices)

    restarts = 0
    while True:
        try:
            if service.room().session is None:
                service.open(patient_id)
            if service.wait_for(needs_operator).session.phase != "closed":
                service.decide("resolve", resolution=resolution)
                continue
            anyio.from_thread.run_sync(setattr, relay, "point", None)
            if restarts == relay.has_killed:
                return
        except httpx.TransportError:
            anyio.from_thread.run_sync(time.monotonic)  # the relay has finished its turn
            if restarts == relay.has_killed:
                raise
        service.kill()
        service.start()
        restarts += 1


@dataclass
class Run:
    result: object
    radiated: dict
    messages: int
    was_killed: bool

    @property
    def ending(self):
        """All that the TMS holds and the couch did, less what differs from one run to the next."""
        steps = [(s.label, s.state, s.percent, s.reason, len(s.outputs)) for s in self.result.steps]
        return steps, [beam.recorded for beam in self.result.beams], len(self.result.couch_moves)


async def play(name, point=None):
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="tsm-")))
        service = stack.enter_context(ServiceProcess(folder / "tsm.toml"))
        relay, scenario = Relay(service), load_scenario(name)
        async with (
            simulated_room(scenario, without={"tsm"}, folder=folder) as room,
            anyio.create_task_group() as relays,
        ):
            config = room.config.model_dump(mode="json", exclude_none=True)
            for entry in (
                config["dicom"],
                config["tms"],
                *config["storage"],
                *config["rooms"][0]["devices"],
            ):
                known, entry["port"] = entry["port"], reserve_port(stack)
                ports = (
                    (known, entry["port"]) if entry is config["dicom"] else (entry["port"], known)
                )
                await relays.start(relay.listen, *ports)
            service.config_path.write_text(tomli_w.dumps(config))
            await anyio.to_thread.run_sync(service.start)
            relay.point, relay.messages = point, 0
            resolution = scenario.operator.interruptions[0]
            await anyio.to_thread.run_sync(_operate, service, relay, room.patient.id, resolution)
            radiated = room.adapter("tdd").delivered
            run = Run(await room.result(), radiated, relay.messages, relay.has_killed)
            relays.cancel_scope.cancel()
    return run


def judge(run, undisturbed):
    """Say how the run ended. Raises AssertionError if that is not allowed."""
    result = run.result
    assert len(result.couch_moves) <= len(undisturbed.result.couch_moves), "an extra couch move"
    for beam in result.beams:
        radiated = run.radiated.get(beam.number, 0)
        assert abs(sum(beam.recorded) - radiated) < 0.01, f"{radiated} radiated, but {beam}"
        assert radiated < beam.planned + 0.01, f"{radiated} radiated, but {beam}"
    if run.ending == undisturbed.ending:
        assert result.problems == (), result.problems
        return SAME
    (treat,) = (step for step in result.steps if step.kind == "treatment")
    assert treat.state == "CANCELED", (run.ending, undisturbed.ending)
    assert {step.state for step in result.steps} <= {"COMPLETED", "CANCELED"}, result.steps
    assert treat.reason, treat
    assert bool(treat.percent) == any(run.radiated.values()), treat
    return CANCELLED


class Trials:
    def __init__(self):
        self.undisturbed = {}

    async def reference(self, name):
        if name not in self.undisturbed:
            run = await play(name)
            assert run.result.problems == (), run.result.problems
            self.undisturbed[name] = run
        return self.undisturbed[name]

    async def run(self, seed):
        """Give the scenario, the point and the verdict."""
        name, chance = SCENARIOS[seed % len(SCENARIOS)], random.Random(seed)
        undisturbed = await self.reference(name)
        message = 1 + int(chance.random() * undisturbed.messages)
        arrives, delay_s = chance.random() < 0.7, chance.random() / 1000
        while not (run := await play(name, point := Point(message, arrives, delay_s))).was_killed:
            message = min(message, run.messages) - 1  # progress reports make the count vary
        return name, point, judge(run, undisturbed)


async def _main(runs=250, first_seed=0):
    configure_logging("critical")
    trials, verdicts = Trials(), Counter()
    await trials.reference(SCENARIOS[first_seed % len(SCENARIOS)])  # if this fails, all would
    for seed in range(first_seed, first_seed + runs):
        try:
            name, point, verdict = await trials.run(seed)
            print(f"seed {seed}: {name}, message {point.message}: {verdict}", flush=True)
        except Exception as error:
            verdict = "FAILED"
            print(f"seed {seed}: FAILED: {error!r}", flush=True)
        verdicts[verdict] += 1
    lengths = {name: run.messages for name, run in trials.undisturbed.items()}
    print(f"{runs} kills: {dict(verdicts)}\nmessages in an undisturbed run: {lengths}")
    return bool(verdicts["FAILED"])


if __name__ == "__main__":
    sys.exit(anyio.run(_main, *map(int, sys.argv[1:])))
