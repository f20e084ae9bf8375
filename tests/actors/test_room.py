"""The kit and the simulated devices, with the real session manager."""

from contextlib import AsyncExitStack
from dataclasses import astuple, replace
from functools import partial

import pytest

from actors import CouchShift, run_device
from actors.simulated import Couch, Imager, Machine, Monitor, Observer, Phantom, Registrar
from protocols import rt
from protocols.dpdw import MonitorState, Resolution
from protocols.net import Command
from tests.actors.bench import Log
from tsm.config import Config
from tsm.simulation import Scenario, load_scenario

PLANNED = [120, 95.5, 84.5]
NUDGE = CouchShift(lateral_mm=3, vertical_mm=-1.5)


def quick(name="normal"):
    """A built-in scenario with two views in place of a scan, whose slices take the most time."""
    scenario = load_scenario(name)
    planar = Scenario.model_validate({"devices": ["ppas", "pprs"], "steps": ["kv", "register-2d"]})
    return scenario.model_copy(update={"steps": (*planar.steps, *scenario.steps[2:])})


def with_policy(policy, **changes):
    scenario = quick()
    room = scenario.room.model_copy(update={"on_interruption": policy})
    expect = scenario.expect.model_copy(update={"couch_moves": None})
    return scenario.model_copy(update={"room": room, "expect": expect} | changes)


async def run(room):
    await room.open()
    await room.settled()
    return await room.result()


def delivered(result):
    return [pytest.approx(beam.delivered) for beam in result.beams]


async def test_a_phantom_lying_feet_first_and_prone_ends_on_position(simulated_room, tmp_path):
    plan = tmp_path / "plan.dcm"
    plan.write_bytes(rt.phantom_plan(patient_position="FFP"))
    async with simulated_room(plan=plan) as room:
        result = await run(room)
        assert len(room.adapter("tdd").round_trips_ms) == 3
    assert result.problems == ()
    assert astuple(room.phantom.offset) == pytest.approx((0,) * 6, abs=0.1)


@pytest.mark.parametrize(
    ("policy", "couch_moves", "recorded"),
    [
        ("reacquire", 3, (10, 20, 65.5)),
        ("auto-reposition", 3, (95.5,)),
        ("manual-reposition", 1, (95.5,)),
        ("adapt", 1, (95.5,)),
    ],
)
async def test_two_interruptions_stop_the_beam_exactly_where_the_phantom_moved(
    simulated_room, policy, couch_moves, recorded
):
    async with simulated_room(with_policy(policy)) as room:
        machine = room.adapter("tdd")
        for meterset in (10, 30):
            machine.at(2, partial(room.phantom.move, NUDGE), meterset=meterset)
        result = await run(room)
    assert result.resolutions == (policy, policy)
    assert result.beams[1].recorded == pytest.approx(recorded)
    assert list(machine.delivered.values()) == delivered(result) == PLANNED
    assert len(room.phantom.couch_moves) == couch_moves
    assert room.phantom.error.distance_mm < 0.2


async def test_termination_reports_what_was_delivered(simulated_room):
    async with simulated_room(with_policy("terminate")) as room:
        room.adapter("tdd").at(2, partial(room.phantom.move, NUDGE), meterset=30)
        result = await run(room)
    assert delivered(result) == [120, 30, 0]
    assert (result.steps[-1].state, result.steps[-1].percent) == ("CANCELED", 50)


async def test_a_tdw2_machine_is_stopped_by_its_therapist_and_then_continues(simulated_room):
    polling = load_scenario("tdw2-machine").tdd
    async with simulated_room(with_policy("reacquire", tdd=polling)) as room:
        machine = room.adapter("tdd")
        machine.at(2, partial(room.phantom.move, NUDGE), meterset=30)
        await room.open()
        await room.wait_for(lambda view: view.session.interruption)
        machine.stop("The patient moved")
        await room.settled()
        result = await room.result()
    assert result.beams[1].recorded == pytest.approx((30, 65.5))


async def test_an_ipdw_machine_beside_a_monitor_waits_for_each_step_and_moves_once(simulated_room):
    scenario = Scenario.model_validate(
        {
            "devices": ["ppas", "pprs", "ppd-master", "ppms", "tdd"],
            "steps": ["kv", "register-2d", "adjust", "monitor", "treat"],
            "phantom": {"lateral_mm": 3},
            "tdd": {"profile": "ipdw"},
            "expect": {"couch_moves": 1},
        }
    )
    async with simulated_room(scenario) as room:
        assert (await run(room)).problems == ()


async def test_a_blocked_camera_pauses_the_beam_without_an_interruption(simulated_room):
    class Blinking(Monitor):
        async def beam_off(self, beam):
            self.resume()

    async with simulated_room(quick(), adapters={"ppms": Blinking, "observer": Observer()}) as room:
        machine = room.adapter("tdd")
        machine.at(1, room.adapter("ppms").pause, percent=50)
        result = await run(room)
    assert (result.problems, result.resolutions) == ((), ())
    assert len(machine.round_trips_ms) == 4
    assert MonitorState.NOT_READY in {s.monitor_state for s in room.adapter("observer").signals}


async def test_a_mended_device_performs_the_repeated_step(simulated_room):
    async with simulated_room(quick()) as room:
        imager = room.adapter("ppas")
        imager.break_down("Panel stuck")
        session = await room.open()
        await room.wait_for(lambda view: view.session.steps[0].state == "CANCELED")
        imager.mend()
        await room.service.act_on_step(
            room.station, session.steps[0].uid, "repeat", operator="Test", reason=""
        )
        await room.settled()
        assert delivered(await room.result()) == PLANNED


async def test_one_title_may_hold_every_role(simulated_room, table):
    roles = ["ppas", "pprs", "ppd-master", "ppms", "tdd", "observer"]
    table["rooms"][0]["devices"] = [table["rooms"][0]["devices"][0] | {"roles": roles}]
    async with simulated_room(quick("reacquire"), config=Config.model_validate(table)) as room:
        result = await room.play()
    assert result.problems == ()
    assert Resolution.REACQUIRE in {s.resolution for s in room.adapter("observer").signals}


async def test_the_record_reaches_the_tms_though_the_storage_was_down(simulated_room):
    async with simulated_room("delivery-only") as room:
        room.adapter("tdd").at(1, partial(room.stop, "ost"), percent=50)
        await room.open()
        await room.wait_for(lambda view: view.session.steps[-1].state == "COMPLETED")
        await room.start("ost")
        await room.settled()
        result = await room.result()
    assert (result.problems, delivered(result)) == ((), PLANNED)


@pytest.mark.parametrize("after", range(2, 50, 9))
async def test_the_session_manager_may_restart_after_any_request(simulated_room, after):
    requests, phantom = Log(), Phantom()
    machine = Machine(phantom)
    machine.at(2, partial(phantom.move, NUDGE), percent=40)
    adapters = (Imager(phantom), Registrar(), Couch(phantom), Monitor(phantom), machine)

    def tap(exchange):
        if exchange.called_ae == "TSM" and exchange.command is not Command.C_FIND:
            requests.append("request")

    roles = {str(adapter.role) for adapter in adapters}
    async with (
        simulated_room(with_policy("auto-reposition"), without=roles) as room,
        AsyncExitStack() as devices,
    ):
        for adapter in adapters:
            config = replace(room.device_config(adapter.role), tap=tap, retry_s=0.02)
            await devices.enter_async_context(run_device(config, adapter))
        await room.open()
        await requests.until("request", times=after)
        await room.stop("tsm")
        await room.start("tsm")
        await room.settled()
        result = await room.result()
    assert {step.state for step in result.steps} == {"COMPLETED"}
    assert list(machine.delivered.values()) == delivered(result) == PLANNED
    assert len(phantom.couch_moves) == 2
