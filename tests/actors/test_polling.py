"""Today's machines against a plain TMS, with no session manager."""

from dataclasses import astuple
from datetime import timedelta

import pytest

from actors import CouchShift, run_device
from actors.simulated import Machine, Phantom, PlannedStep, integrated_machine
from protocols import rt
from protocols.dpdw import Signal, codes
from protocols.net import Command
from protocols.ups import Attributes, State
from tests.actors.bench import Linac, now
from tests.support.environment import VENDOR_PLANS, vendor_file

POSITIONED = (codes.ACQUIRE_CBCT, codes.REGISTER_3D, codes.ADJUST, codes.TREAT)


async def test_a_tdw2_machine_sends_beam_numbers_and_no_events(bench):
    signals = []

    def note(request):
        if request.command is Command.N_SET:
            attributes = Attributes.decode(request.data, request.transfer_syntax)
            signals.append(Signal.from_attributes(attributes))

    bench.desk.before, machine = note, Machine(Phantom())
    async with run_device(bench.config(profile="tdw2"), machine):
        imaging, treat = await bench.schedule(codes.ACQUIRE_KV, codes.TREAT)
        done = await bench.ended(treat)
    assert list(dict.fromkeys(signals)) == [Signal(), Signal(1), Signal(2), Signal(3)]
    assert Command.N_EVENT_REPORT not in bench.desk.requests
    assert (done.state, bench[imaging].state) == (State.COMPLETED, State.SCHEDULED)
    assert machine.delivered == {1: 100, 2: 80, 3: 60}


@pytest.mark.parametrize("name", VENDOR_PLANS)
async def test_a_vendors_plan_is_recorded_at_its_metersets(bench, name):
    (treat,) = await bench.desk.schedule(vendor_file(name), "LINAC1")
    async with run_device(bench.config(profile="tdw2"), Machine(Phantom(), speed=1e5)):
        done = await bench.ended(treat)
    beams = rt.read_plan(vendor_file(name)).group().beams
    expected = [(beam.number, 0, pytest.approx(beam.meterset), "NORMAL") for beam in beams]
    assert bench.recorded(done) == expected


async def test_a_machine_treats_only_the_patient_that_it_selects_and_not_tomorrows(bench):
    class Selective(Linac):
        async def wants(self, step):
            return step.patient.id == "PHANTOM-002"

    other = bench.folder / "other.dcm"
    other.write_bytes(rt.phantom_plan(patient_id="PHANTOM-002"))
    (first,) = await bench.schedule(codes.TREAT)
    (tomorrow,) = await bench.desk.schedule(other, "LINAC1", start=now() + timedelta(days=1))
    (today,) = await bench.desk.schedule(other, "LINAC1")
    async with run_device(bench.config(profile="tdw2"), Selective()):
        await bench.ended(today)
        bench.desk.requests.clear()
        await bench.desk.requests.until(Command.C_FIND, times=3)
    assert (bench[first].state, bench[tomorrow].state) == (State.SCHEDULED, State.SCHEDULED)


async def test_a_polling_machine_finds_out_that_its_step_was_ended(bench):
    (treat,), linac = await bench.schedule(codes.TREAT), Linac(pause_at=(1, 0.0))
    async with run_device(bench.config(profile="tdw2"), linac) as device:
        await linac.calls.until("paused")
        bench.force(treat, State.CANCELED)
        await device.idle()
    assert any(map(rt.is_record, bench.storage.folder.refs()))


@pytest.mark.parametrize(
    "workitems", [POSITIONED, (codes.ACQUIRE_KV, codes.REGISTER_2D, codes.TREAT)]
)
async def test_an_integrated_machine_claims_every_step_and_then_positions_and_treats(
    bench, workitems
):
    steps, phantom = await bench.schedule(*workitems), Phantom()
    async with run_device(bench.config(profile="ipdw"), *integrated_machine(phantom)):
        await bench.ended(steps[-1])
    requests = [command for command in bench.desk.requests if command is not Command.C_FIND]
    assert requests[: len(steps) + 1] == [Command.N_ACTION] * len(steps) + [Command.N_SET]
    assert [bench[step].state for step in steps] == [State.COMPLETED] * len(steps)
    assert {ref.retrieve_ae for step in steps for ref in bench[step].outputs} == {"OST"}
    assert astuple(phantom.offset) == pytest.approx(astuple(CouchShift()), abs=0.1)
    assert len(phantom.couch_moves) == 1


async def test_an_integrated_machine_does_not_treat_after_positioning_failed(bench):
    steps, parts = await bench.schedule(*POSITIONED), integrated_machine(Phantom())
    parts[1].break_down("No match")
    async with run_device(bench.config(profile="ipdw"), *parts):
        done = await bench.ended(steps[-1])
    assert [bench[step].state for step in steps[1:]] == [State.CANCELED] * 3
    assert (done.progress.percent, parts[-1].delivered) == (0, {})
    assert done.cancellation.reason.endswith(": No match")


async def test_an_integrated_machine_leaves_the_days_second_fraction(bench):
    start, steps = now().replace(hour=0, minute=1), [PlannedStep(codes.TREAT)]
    (morning,) = await bench.desk.schedule(bench.plan_path, "LINAC1", steps, start=start)
    (evening,) = await bench.desk.schedule(
        bench.plan_path, "LINAC1", steps, fraction=2, start=start + timedelta(hours=8)
    )
    async with run_device(bench.config(profile="ipdw"), linac := Linac(pause_at=(1, 1.0))):
        await linac.calls.until("paused")
        assert (bench[morning].state, bench[evening].state) == (State.IN_PROGRESS, State.SCHEDULED)


async def test_an_integrated_machine_gives_up_a_session_that_a_rival_has_a_step_of(bench):
    steps, parts = await bench.schedule(*POSITIONED), integrated_machine(Phantom())

    def rival_takes_the_third(request):
        if request.command is Command.N_ACTION and bench[steps[2]].state is State.SCHEDULED:
            bench.desk.worklist.replace(
                steps[2].forced(State.IN_PROGRESS, now(), transaction_uid="1.2")
            )

    bench.desk.before = rival_takes_the_third
    async with run_device(bench.config(profile="ipdw"), *parts):
        await bench.ended(steps[1])
        bench.desk.requests.clear()
        await bench.desk.requests.until(Command.C_FIND, times=3)
    states = [State.CANCELED, State.CANCELED, State.IN_PROGRESS, State.SCHEDULED]
    assert [bench[step].state for step in steps] == states
