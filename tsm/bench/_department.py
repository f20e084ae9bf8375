"""A department around a real `tsm serve`: its TMS, its storage, and its rooms' devices.

Every device's address is a lean end. What a device says outside a measurement is said from here.
"""

import time
from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import anyio
import httpx
import tomli_w

from protocols import Code, InstanceRef
from protocols.dpdw import BeamState, Role, Signal, codes
from protocols.net import Context, Peer, Refused, Request, Response, Service, serve
from protocols.storage import Folder, RetrieveProvider
from protocols.ups import EVENT, Attributes, Provider, State, UpsClient, Worklist
from tsm.bench import _messages as messages
from tsm.bench._cases import STORAGE_AE, TMS_AE, TSM_AE, Case, Templates
from tsm.bench._end import STALLED_AE, Device
from tsm.bench._messages import TRANSACTION_UID
from tsm.bench._processes import End, Served, free_port, tsm_serve
from tsm.bench._wire import Route, Trip
from tsm.bench.results import BenchError, Counts, Latency
from tsm.config._model import Timing
from tsm.web.accounts import command_token

BUDGET_MS = Timing().beam_relay_ms
MONITORED = (codes.MONITOR, codes.TREAT)

_HOST = "127.0.0.1"
_ROLES = (Role.PPAS, Role.PPRS, Role.PPD_MASTER, Role.PPMS, Role.TDD)
_PERFORMERS = {
    codes.ACQUIRE_KV: Role.PPAS,
    codes.REGISTER_2D: Role.PPRS,
    codes.MONITOR: Role.PPMS,
    codes.TREAT: Role.TDD,
}
_PATIENCE_S = 120
_WARM_UP = 2


@dataclass(frozen=True, slots=True)
class Bench:
    """What every part is given. `others` answers for each device that is not being timed."""

    counts: Counts
    folder: Path
    templates: Templates
    tdd: End
    monitor: End
    others: End

    async def switch(self, route: Route, step_uid: str, times: int) -> list[Trip]:
        """Switch the beam on and off, on a new association, and return the trips of ON."""
        requests = messages.on_and_off(step_uid)
        trips = await self.tdd.call(Device.send, route, requests, _WARM_UP + times)
        await self.tdd.call(Device.hang_up)
        return trips[2 * _WARM_UP :: 2]


def latency(name: str, trips: Sequence[Trip]) -> Latency:
    return Latency.of(name, trips, BUDGET_MS)


def station_name(number: int) -> str:
    return f"ROOM{number}"


def title(station: str, role: Role) -> str:
    return f"{role.upper().removesuffix('-MASTER')}-{station}"


@dataclass(slots=True)
class Watched:
    """A service that can be made slow, and that tells when it is asked and answers."""

    service: Service
    delay_s: float = 0
    delayed: int = 0
    answered_at: float = 0
    _claims: dict[str, anyio.Event] = field(default_factory=dict)

    @property
    def abstract_syntaxes(self) -> Collection[str]:
        return self.service.abstract_syntaxes

    async def claim_of(self, step_uid: str) -> float:
        """Wait for the first request about a step, and return its time."""
        await self._claims.setdefault(step_uid, anyio.Event()).wait()
        return time.monotonic()

    async def handle(self, request: Request) -> Response:
        if claim := self._claims.pop(request.sop_instance_uid, None):
            claim.set()
        if self.delay_s:
            self.delayed += 1
            await anyio.sleep(self.delay_s)
        response = await self.service.handle(request)
        self.answered_at = time.monotonic()
        return response


class Department:
    """The first room's TDD and PPRS are the bench's `tdd`, and its PPMS the bench's `monitor`."""

    served: Served
    _http: httpx.AsyncClient

    def __init__(self, bench: Bench, name: str, rooms: int) -> None:
        self.bench = bench
        self.stations = [station_name(number) for number in range(1, rooms + 1)]
        self.tsm = Peer(TSM_AE, _HOST, free_port())
        self.http_port = free_port()
        self.folder = bench.folder / name
        self.data_dir = self.folder / "data"
        self.config = self.folder / "tsm.toml"
        self.worklist = Worklist(TMS_AE, [self.tsm])
        self._objects = Folder(self.folder / "peers")
        self.tms = Watched(Provider(self.worklist))
        self.instructions, self.plans = (
            Watched(RetrieveProvider(ae, self._objects, destination=lambda *_: self.tsm))
            for ae in (TMS_AE, STORAGE_AE)
        )
        self._clients: dict[str, UpsClient] = {}
        self._stack = AsyncExitStack()

    def write_config(self, tms_port: int, storage_port: int, *, stalled: bool) -> None:
        """Nothing but addresses: durability, budget, limits and logging are the defaults."""
        bench, first = self.bench, self.stations[0]
        timed = {Role.TDD: bench.tdd, Role.PPRS: bench.tdd, Role.PPMS: bench.monitor}

        def devices(station: str) -> list[dict[str, Any]]:
            ends = timed if station == first else {}
            listed = [(title(station, r), r, ends.get(r, bench.others)) for r in _ROLES]
            if stalled and station == first:
                listed.append((STALLED_AE, Role.OBSERVER, bench.others))
            return [{"ae_title": ae, "roles": [role], "port": end.port} for ae, role, end in listed]

        plan_class = bench.templates.plan.ref.sop_class_uid
        config = {
            "data_dir": self.data_dir.name,
            "dicom": {"ae_title": TSM_AE, "port": self.tsm.port},
            "http": {"port": self.http_port},
            "tms": {"ae_title": TMS_AE, "port": tms_port},
            "storage": [
                {"ae_title": "ARCHIVE", "port": bench.others.port},
                {"ae_title": STORAGE_AE, "port": storage_port, "sop_classes": [plan_class]},
            ],
            "rooms": [{"station": each, "devices": devices(each)} for each in self.stations],
        }
        self.config.write_text(tomli_w.dumps(config))

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        async with tsm_serve(self.config) as self.served, self._stack:
            self._http = await self._stack.enter_async_context(
                httpx.AsyncClient(
                    base_url=f"http://{_HOST}:{self.http_port}/api/v1",
                    headers=self.authorization,
                    timeout=_PATIENCE_S,
                    trust_env=False,
                    verify=False,  # it speaks no TLS, so it need not load the authorities
                )
            )
            self._stack.callback(self._clients.clear)
            yield

    @property
    def authorization(self) -> dict[str, str]:
        return {"Authorization": f"Bearer {command_token(self.data_dir)}"}

    def route(self, role: Role, abstract_syntax: str = EVENT, station: str = "") -> Route:
        own_ae = title(station or self.stations[0], role)
        return Route(own_ae, TSM_AE, self.tsm.port, abstract_syntax)

    async def ask(self, path: str, body: object = None) -> Any:
        """GET from the API, or POST if there is a body."""
        try:
            answer = await self._http.request("POST" if body else "GET", path, json=body)
        except httpx.HTTPError as error:
            raise BenchError(f"the service did not answer {path}: {error!r}") from error
        if answer.is_error:
            raise BenchError(f"the service refused {path}: {answer.text}")
        return answer.json()

    async def client(self, ae_title: str) -> UpsClient:
        """A device's kept association to the TSM."""
        if ae_title not in self._clients:
            record = Context(self.bench.templates.record.ref.sop_class_uid)
            client = self._clients[ae_title] = UpsClient(
                ae_title, self.tsm, extra_contexts=[record]
            )
            await self._stack.enter_async_context(client)
        return self._clients[ae_title]

    async def performer(self, case: Case, code: Code) -> UpsClient:
        return await self.client(title(case.station, _PERFORMERS[code]))

    # A session, from the worklist to its close

    async def schedule(self, case: Case) -> None:
        """The peers' files are not synced: that would be another machine's disk."""
        for ref in (case.plan.ref, case.instruction.ref):
            await anyio.Path(self._file(ref)).write_bytes(case.file(ref))
        self.worklist.purge()
        for step in case.steps.values():
            self.worklist.add(step)

    def _file(self, ref: InstanceRef) -> Path:
        return self._objects.spool.parent / f"{ref.sop_instance_uid}.dcm"

    async def open(self, case: Case) -> None:
        await self.ask(f"/rooms/{case.station}/session", {"patient_id": case.patient_id})

    async def claim(self, case: Case, code: Code) -> None:
        performer = await self.performer(case, code)
        await performer.change_state(case.steps[code].uid, State.IN_PROGRESS, TRANSACTION_UID)

    async def signal(self, case: Case, state: BeamState) -> bool:
        """Tell whether the TSM agreed. Only beam-on may be refused."""
        tdd = await self.performer(case, codes.TREAT)
        try:
            await tdd.report(case.treat_uid, messages.beam_event(state))
        except Refused:
            if state is not BeamState.ON:
                raise
            return False
        return True

    async def report_position(self, case: Case, update: Attributes) -> None:
        monitor = await self.performer(case, codes.MONITOR)
        await monitor.set(case.monitor_uid, TRANSACTION_UID, update)

    async def arm(self, case: Case) -> None:
        """Claim monitoring and treatment, activate the first beam, and report READY."""
        for code in MONITORED:
            await self.claim(case, code)
        await self.signal(case, BeamState.ACTIVATED)
        treat = await (await self.performer(case, codes.MONITOR)).get(case.treat_uid)
        activation = Signal.from_progress(treat.progress).activation
        await self.report_position(case, messages.ready(messages.BEAM, activation))

    async def treating(self, station: str = "") -> Case:
        """A new session, brought to where its beam may be switched on."""
        case = self.bench.templates.case(station or self.stations[0], MONITORED)
        await self.schedule(case)
        await self.open(case)
        await self.arm(case)
        return case

    async def complete(self, case: Case, code: Code, outputs: Sequence[InstanceRef] = ()) -> None:
        performer, step = await self.performer(case, code), case.steps[code]
        await performer.set(step.uid, TRANSACTION_UID, messages.final_update(step, outputs))
        await performer.change_state(step.uid, State.COMPLETED, TRANSACTION_UID)

    async def finish(self, case: Case) -> None:
        """End an armed session with its record, and wait until the TMS has been told."""
        await self.signal(case, BeamState.DEACTIVATED)
        record = self._file(case.record.ref)
        await anyio.Path(record).write_bytes(case.file(case.record.ref))
        await (await self.performer(case, codes.TREAT)).link.store(record)
        await self.complete(case, codes.TREAT, [case.record.ref])
        await self.complete(case, codes.MONITOR)
        uids = {step.uid for step in case.steps.values()}
        with anyio.move_on_after(_PATIENCE_S):
            await self.worklist.wait_for(
                lambda items: all(item.state.is_final for item in items if item.uid in uids)
            )
            return
        raise BenchError(f"the TMS did not hear in {_PATIENCE_S} s that a session had closed")

    async def close(self, case: Case) -> None:
        """Close a session in which nothing has started."""
        session = (await self.ask(f"/rooms/{case.station}"))["session"]
        decision = {"session_uid": session["uid"], "revision": session["revision"]}
        await self.ask(f"/rooms/{case.station}/session/close", decision | {"reason": "Benchmark"})


@asynccontextmanager
async def department(
    bench: Bench, name: str, rooms: int = 1, *, stalled: bool = False
) -> AsyncIterator[Department]:
    """Run the peers and write the configuration. `Department.serving` then runs the TSM."""
    made = Department(bench, name, rooms)
    async with (
        made.worklist,
        serve(TMS_AE, _HOST, 0, [made.tms, made.instructions]) as tms,
        serve(STORAGE_AE, _HOST, 0, [made.plans]) as storage,
    ):
        made.write_config(tms.port, storage.port, stalled=stalled)
        yield made
