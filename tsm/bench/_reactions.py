"""From one device's word to another device's hearing of it."""

from dataclasses import replace

from pydicom.uid import RTImageStorage

from protocols import new_uid
from protocols.dpdw import MonitorState, Role, codes
from protocols.ups import PULL
from tsm.bench import _messages as messages
from tsm.bench._cases import STORAGE_AE, Case
from tsm.bench._department import MONITORED, Bench, Department, department, latency
from tsm.bench._end import Device
from tsm.bench._wire import Request, Trip
from tsm.bench.results import Findings, Target

_BEAM_ONS_PER_SESSION = 25
_STATE, _PROGRESS, _ASSIGNED = 1, 3, 5


async def reactions(bench: Bench) -> Findings:
    """Each session gives one of each, and the beam-ons to compare them with."""
    handovers, beam_ons, warnings = [], [], []
    async with department(bench, "reactions") as site, site.serving():
        for _ in range(bench.counts.share(_BEAM_ONS_PER_SESSION)):
            steps = codes.ACQUIRE_KV, codes.REGISTER_2D, *MONITORED
            case = bench.templates.case(site.stations[0], steps)
            await site.schedule(case)
            await site.open(case)
            handovers.append(await _hand_over(site, case))
            await site.claim(case, codes.REGISTER_2D)
            await site.complete(case, codes.REGISTER_2D)
            await site.arm(case)
            route = site.route(Role.TDD)
            beam_ons += await bench.switch(route, case.treat_uid, _BEAM_ONS_PER_SESSION)
            warnings.append(await _warn(site, case))
            await site.finish(case)
    beam_on = latency("Beam-on, TSM, in the same sessions", beam_ons)
    warning = latency("Out of tolerance, to the TDD", warnings)
    first_news = latency("Step finished, to the next device's event 1", [t for t, _ in handovers])
    handover = latency("Step finished, to the next device's event 5", [t for _, t in handovers])
    targets = [
        Target("Out of tolerance p50, against beam-on", "ms", warning.p50_ms, 2, beam_on.p50_ms),
        Target("Step finished p50, against beam-on", "ms", handover.p50_ms, 2, beam_on.p50_ms),
    ]
    return Findings([beam_on, warning, first_news, handover], targets)


async def _say(site: Department, role: Role, request: Request) -> Trip:
    (trip,) = await site.bench.monitor.call(Device.send, site.route(role, PULL), [request])
    return trip


async def _hand_over(site: Department, case: Case) -> tuple[Trip, Trip]:
    """Until event 1 says READY, and until event 5, on which a device starts."""
    step = case.steps[codes.ACQUIRE_KV]
    image = replace(case.plan.ref, sop_class_uid=RTImageStorage, retrieve_ae=STORAGE_AE)
    pair = [replace(image, sop_instance_uid=new_uid()) for _ in range(2)]
    await site.claim(case, codes.ACQUIRE_KV)
    await _say(site, Role.PPAS, messages.setting(step.uid, messages.final_update(step, pair)))
    sent = await _say(site, Role.PPAS, messages.completing(step.uid))
    next_uid = case.steps[codes.REGISTER_2D].uid
    ready_at = await site.bench.tdd.call(Device.arrival, next_uid, _STATE, b"READY")
    assigned_at = await site.bench.tdd.call(Device.arrival, next_uid, _ASSIGNED)
    return sent._replace(ended_at=ready_at), sent._replace(ended_at=assigned_at)


async def _warn(site: Department, case: Case) -> Trip:
    state = MonitorState.OUT_OF_TOLERANCE
    update = messages.monitor_update(4.2, state)
    sent = await _say(site, Role.PPMS, messages.setting(case.monitor_uid, update))
    at = await site.bench.tdd.call(Device.arrival, case.monitor_uid, _PROGRESS, state.encode())
    return sent._replace(ended_at=at)
