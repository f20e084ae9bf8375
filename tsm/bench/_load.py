"""Beam-on in a department at its busiest, and what the service costs in one at rest."""

import itertools
import random
import time
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field

import anyio

from protocols.dpdw import BeamState, Role, codes, tms_progress
from protocols.ups import GLOBAL_UID
from tsm.bench._cases import Case, Templates
from tsm.bench._department import BUDGET_MS, MONITORED, Bench, Department, department, latency
from tsm.bench._end import STALLED_AE, Device
from tsm.bench._messages import BEAM, TRANSACTION_UID, monitor_update
from tsm.bench._processes import End, lean_end
from tsm.bench._relay import baseline
from tsm.bench._wire import Trip
from tsm.bench.results import BenchError, Evidence, Findings, Target

_DEVIATION_EVERY_S = 0.2
_PROGRESS_EVERY_S = 1
_SWITCH_EVERY_S = 2  # a beam gated on a breath of 4 s
_TMS_DELAY_S = 0.25
_OPENING_ROOMS = 4
_TURN = 250
_FLOOR_TURN = 50
"""The floor under the same load shows what the machine adds, whatever the relay."""


@dataclass(slots=True)
class _Load:
    """What goes on around the timed room, and the record of it."""

    site: Department
    cases: Sequence[Case]
    done: Counter[str] = field(default_factory=Counter)
    series: list[Trip] = field(default_factory=list)
    parses: list[Trip] = field(default_factory=list)
    is_over: bool = False

    async def every(self, interval_s: float, act: Callable[[int], Awaitable[object]]) -> None:
        """Keep to a timetable, which starts at a moment of its own."""
        start = anyio.current_time() + random.uniform(0, interval_s)
        for turn in itertools.count():
            await anyio.sleep_until(start + turn * interval_s)
            if self.is_over:
                return
            await act(turn)

    async def treat(self, case: Case) -> None:
        async def deviate(_: int) -> None:
            await self.site.report_position(case, monitor_update(round(random.uniform(0, 1.5), 2)))
            self.done["deviations"] += 1

        async def progress(turn: int) -> None:
            tdd = await self.site.performer(case, codes.TREAT)
            await tdd.set(case.treat_uid, TRANSACTION_UID, tms_progress(min(turn, 99), BEAM))
            self.done["progress"] += 1

        async def switch(turn: int) -> None:
            agreed = await self.site.signal(case, BeamState.OFF if turn % 2 else BeamState.ON)
            self.done["switches" if agreed else "refusals"] += 1

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(self.every, _DEVIATION_EVERY_S, deviate)
            tasks.start_soon(self.every, _PROGRESS_EVERY_S, progress)
            if case is not self.cases[0]:
                tasks.start_soon(self.every, _SWITCH_EVERY_S, switch)

    async def store_series(self, imager: End) -> None:
        """One after another without a pause, each from the next room."""
        templates = self.site.bench.templates
        for case in itertools.cycle(reversed(self.cases)):
            if self.is_over:
                return
            route = self.site.route(Role.PPAS, templates.ct_slice.sop_class_uid, case.station)
            uids = templates.slice_uids(self.site.bench.counts.slices)
            self.series.append(await imager.call(Device.store, route, templates.ct_slice, uids))
            if self.series[-1].status:
                raise BenchError(f"a slice was refused with status {self.series[-1].status:04X}")

    async def open_plans(self, templates: Templates, stations: Sequence[str]) -> None:
        """One plan at a time: the next opening starts as soon as the TSM has read the last's."""
        site, reading = self.site, anyio.Lock()

        async def keep_opening(station: str) -> None:
            while True:
                async with anyio.create_task_group() as opening, reading:
                    if self.is_over:
                        return
                    case = templates.case(station, MONITORED)
                    await site.schedule(case)
                    opening.start_soon(site.open, case)
                    # The TSM reads a plan between fetching it and claiming the first step.
                    claimed_at = await site.tms.claim_of(case.monitor_uid)
                    self.parses.append(Trip(site.plans.answered_at, claimed_at))
                await site.close(case)

        async with anyio.create_task_group() as rooms:
            for station in stations:
                rooms.start_soon(keep_opening, station)


def during(trips: Sequence[Trip], spans: Sequence[Trip]) -> list[Trip]:
    """The trips that began within one of the spans."""
    return [t for t in trips if any(s.started_at <= t.started_at <= s.ended_at for s in spans)]


async def load(bench: Bench) -> Findings:
    counts = bench.counts
    large = Templates(counts.plan_bytes)
    async with (
        lean_end() as imager,
        baseline(bench, "floor") as floor,
        department(bench, "load", counts.rooms + _OPENING_ROOMS, stalled=True) as site,
        site.serving(),
    ):
        cases = [await site.treating(station) for station in site.stations[: counts.rooms]]
        route, uid = site.route(Role.TDD), cases[0].treat_uid
        quiet = await bench.switch(route, uid, counts.events)

        busy, trips, floor_trips = _Load(site, cases), list[Trip](), list[Trip]()
        await (await site.client(STALLED_AE)).subscribe(GLOBAL_UID, STALLED_AE)
        site.tms.delay_s = site.instructions.delay_s = _TMS_DELAY_S
        received_before = await bench.others.call(Device.received)
        async with anyio.create_task_group() as tasks:
            for case in cases:
                tasks.start_soon(busy.treat, case)
            tasks.start_soon(busy.store_series, imager)
            tasks.start_soon(busy.open_plans, large, site.stations[counts.rooms :])
            started_at, cpu_before_s = time.monotonic(), site.served.cpu_s
            while len(trips) < counts.events or not (busy.series and busy.parses):
                trips += await bench.switch(route, uid, min(_TURN, counts.events))
                floor_trips += await bench.switch(floor, uid, min(_FLOOR_TURN, counts.events))
            taken_s, cpu_s = time.monotonic() - started_at, site.served.cpu_s - cpu_before_s
            done, delayed = busy.done.copy(), site.tms.delayed + site.instructions.delayed
            received = await bench.others.call(Device.received)
            busy.is_over, site.tms.delay_s, site.instructions.delay_s = True, 0, 0

    storing, parsing = during(trips, busy.series), during(trips, busy.parses)
    at_rest = latency("Beam-on, TSM, department at rest", quiet)
    under_load = [latency("Beam-on, TSM, department busy", trips)]
    if both := during(storing, busy.parses):
        under_load.append(latency("Of those, with a series and a plan under way", both))
    p99_ms = max(each.p99_ms for each in under_load)
    late = sum(not trip.status and trip.taken_ms > BUDGET_MS for trip in trips)
    return Findings(
        [at_rest, *under_load, latency("Beam-on, floor, department busy", floor_trips)],
        [
            Target("Busy p99, against p99 at rest", "ms", p99_ms, 4, at_rest.p99_ms),
            Target("Busy: grants later than the budget", "", late, 0),
        ],
        [
            Evidence("Length of the busy measurement", taken_s, "s"),
            Evidence("Rooms treating", len(cases)),
            Evidence("Deviations from their monitors", done["deviations"] / taken_s, "a second"),
            Evidence("Progress from their TDDs", done["progress"] / taken_s, "a second"),
            Evidence("Other rooms' beam events", done["switches"] / taken_s, "a second"),
            Evidence("Other rooms' beam-ons refused", done["refusals"]),
            Evidence(f"Series of {counts.slices} slices stored", len(busy.series)),
            Evidence("Slices forwarded to the archive", (received - received_before)["objects"]),
            Evidence("Beam-ons timed during a series", 100 * len(storing) / len(trips), "%"),
            Evidence("Size of a plan", len(large.files[large.plan.ref]) / 1e6, "MB"),
            Evidence("Plans read by openings", len(busy.parses)),
            Evidence("Beam-ons timed while a plan was read", 100 * len(parsing) / len(trips), "%"),
            Evidence("Events that the stalled subscriber left unanswered", received[STALLED_AE]),
            Evidence(f"Requests that the TMS held for {1000 * _TMS_DELAY_S:g} ms", delayed),
            Evidence("The service's processor time", 100 * cpu_s / taken_s, "% of a core"),
        ],
    )


async def idle(bench: Bench) -> Findings:
    """Every room has an open session in which nothing moves."""
    async with department(bench, "idle", bench.counts.rooms) as site, site.serving():
        for station in site.stations:
            await site.treating(station)
        started_at, cpu_before_s = time.monotonic(), site.served.cpu_s
        await anyio.sleep(bench.counts.idle_s)
        percent = 100 * (site.served.cpu_s - cpu_before_s) / (time.monotonic() - started_at)
        resident_mb = site.served.resident_mb
        devices = [device for room in await site.ask("/rooms") for device in room["devices"]]
    return Findings(
        targets=[
            Target("Idle: processor time", "% of a core", percent, 2),
            Target("Idle: resident memory", "MB", resident_mb, 200),
        ],
        evidence=[Evidence("Devices connected when idle", sum(d["reachable"] for d in devices))],
    )
