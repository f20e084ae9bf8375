"""Beam-on through the TSM and through each baseline, and from a TDD on stock pynetdicom."""

import json
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from protocols.dpdw import Role
from protocols.ups import EVENT
from tsm.bench._department import Bench, department, latency
from tsm.bench._end import Device
from tsm.bench._processes import first_line, program
from tsm.bench._wire import Route, Trip
from tsm.bench.results import BenchError, Findings, Target

_BASELINES = "tsm.bench._baselines"
_ROUNDS = 20
_FEWER_FOR_STOCK = 40
_DELAYED_ACKNOWLEDGEMENT_MS = 40


def shares(total: int, most_parts: int) -> list[int]:
    """Split a count as evenly as can be, leaving no part empty."""
    parts = min(total, most_parts)
    return [(total + place) // parts for place in range(parts)]


@asynccontextmanager
async def baseline(bench: Bench, name: str) -> AsyncIterator[Route]:
    """Run a relay to the bench's monitor, and give the TDD's way to it."""
    arguments = [bench.folder / "floor"] if name == "floor" else []
    async with program(_BASELINES, name, bench.monitor.port, *arguments) as process:
        yield Route("TDD", "RELAY", int(await first_line(process, f"the {name} relay")), EVENT)


async def relay(bench: Bench) -> Findings:
    """The relays take turns, so that whatever else the machine does falls on all of them."""
    async with department(bench, "relay") as site, site.serving(), AsyncExitStack() as baselines:
        case = await site.treating()
        routes = {"TSM": site.route(Role.TDD)}
        for name in ("floor", "tuned", "stock"):
            routes[name] = await baselines.enter_async_context(baseline(bench, name))
        turns = {name: shares(bench.counts.events, _ROUNDS) for name in routes}
        turns["stock"] = shares(bench.counts.share(_FEWER_FOR_STOCK), _ROUNDS)
        trips: dict[str, list[Trip]] = {name: [] for name in routes}
        while any(turns.values()):
            for name in filter(turns.get, routes):
                trips[name] += await _turn(bench, routes[name], case.treat_uid, turns[name].pop())
    found = [latency(f"Beam-on, {name}", trips[name]) for name in routes]
    tsm, floor, tuned, stock = found
    targets = [
        Target("Beam-on p50, against tuned", "ms", tsm.p50_ms, 1 / 4, tuned.p50_ms),
        Target("Beam-on p50, against stock", "ms", tsm.p50_ms, 1 / 25, stock.p50_ms),
        Target("Beam-on p50, against the floor", "ms", tsm.p50_ms, 3, floor.p50_ms),
        Target("Beam-on p99, against tuned", "ms", tsm.p99_ms, 1 / 2, tuned.p99_ms),
    ]
    return Findings(found, targets)


async def _turn(bench: Bench, route: Route, step_uid: str, times: int) -> list[Trip]:
    before = (await bench.monitor.call(Device.received)).total()
    trips = await bench.switch(route, step_uid, times)
    relayed = (await bench.monitor.call(Device.received)).total() - before
    if relayed < 2 * sum(not trip.status for trip in trips):
        raise BenchError("a relay granted beam-on without telling the monitor")
    return trips


async def stock_tdd(bench: Bench) -> Findings:
    """It leaves Nagle's algorithm on, and sends command and data set in two writes."""
    async with department(bench, "stock-tdd") as site, site.serving():
        case = await site.treating()
        arguments = *site.route(Role.TDD)[:3], case.treat_uid, bench.counts.share(10)
        async with program(_BASELINES, "tdd", *arguments) as process:
            trips = [Trip(*each) for each in json.loads(await first_line(process, "the stock TDD"))]
    stalls = sum(trip.taken_ms >= _DELAYED_ACKNOWLEDGEMENT_MS for trip in trips)
    return Findings(
        [latency("Beam-on, TSM, from a stock pynetdicom TDD", trips)],
        [Target("Stock TDD: beam-ons of 40 ms or more", "", stalls, 0)],
    )
