import math
from dataclasses import astuple

import anyio
import pytest

from actors import (
    AcquisitionAdapter,
    Axis,
    CouchShift,
    PositioningAdapter,
    RegistrationAdapter,
    run_device,
)
from actors.simulated import AuxCouch, Couch, Phantom
from protocols import rt
from protocols.dpdw import codes
from protocols.net import Command
from protocols.ups import State
from tests.actors.bench import Log

SHIFT = CouchShift(3, -4, 2, 1, -0.5, 0.8)
FOUR_AXES = (Axis.LATERAL, Axis.LONGITUDINAL, Axis.VERTICAL, Axis.YAW)


class Table(PositioningAdapter):
    def __init__(self):
        self.moves = Log()

    async def move(self, shift):
        self.moves.append(shift)


class Registering(RegistrationAdapter):
    def __init__(self, answer):
        self.answer = answer

    async def register(self, step):
        return self.answer


def close_to(shift):
    return pytest.approx(astuple(shift), abs=1e-6)


def shift_in(bench, ref):
    return astuple(rt.read_shift(bench.path(ref), bench.plan))


def adjustments(bench):
    return [item for item in bench.desk.items if item.code == codes.ADJUST]


def lose_once(bench, command, nth=1):
    bench.desk.loses = lambda r: r.command is command and bench.desk.requests.count(command) == nth


async def add_adjustment(bench):
    return await bench.add(codes.ADJUST, rt.build_registration(SHIFT, bench.plan_path))


async def test_what_was_acquired_is_stored_even_if_the_device_then_fails(bench):
    class Imager(AcquisitionAdapter):
        async def acquire(self, step):
            await step.store(*rt.build_images(SHIFT, step.plan_path, planar=True))
            await step.report_progress(60)
            raise RuntimeError("tube\nover\x00heated")

    step = await bench.add(codes.ACQUIRE_KV)
    async with run_device(bench.config(), Imager()):
        done = await bench.ended(step)
    assert done.cancellation.reason == "RuntimeError: tube over heated"
    assert done.progress.percent == 60
    assert [bench.path(ref).is_file() for ref in done.outputs] == [True, True]


@pytest.mark.parametrize("as_file", [False, True])
async def test_a_registration_asks_for_one_adjustment_though_the_answer_is_lost(bench, as_file):
    answer = rt.build_registration(SHIFT, bench.plan_path) if as_file else SHIFT
    step = await bench.add(codes.REGISTER_3D)
    lose_once(bench, Command.N_CREATE)
    async with run_device(bench.config(), Registering(answer)):
        done = await bench.ended(step)
    (adjustment,) = adjustments(bench)
    assert bench.desk.requests.count(Command.N_CREATE) == 2
    assert (done.state, done.outputs) == (State.COMPLETED, adjustment.inputs[:1])
    assert done.outputs[0].retrieve_ae == "TSM"
    assert shift_in(bench, done.outputs[0]) == close_to(SHIFT)


@pytest.mark.parametrize("answer", [None, CouchShift(lateral_mm=math.nan), b"not DICOM"])
async def test_a_correction_that_makes_no_sense_moves_nobody(bench, answer):
    step = await bench.add(codes.REGISTER_3D)
    async with run_device(bench.config(), Registering(answer)):
        done = await bench.ended(step)
    assert (done.cancellation.code, adjustments(bench)) == (codes.EQUIPMENT_FAILURE, [])


@pytest.mark.parametrize(
    ("command", "nth"),
    [(Command.N_ACTION, 1), (Command.N_SET, 1), (Command.N_SET, 2), (Command.N_ACTION, 2)],
)
async def test_a_lost_answer_does_not_move_the_patient_twice(bench, command, nth):
    step, table = await add_adjustment(bench), Table()
    lose_once(bench, command, nth)
    async with run_device(bench.config(), table) as device:
        done = await bench.ended(step)
        await device.idle()
    assert [astuple(move) for move in table.moves] == [close_to(SHIFT)]
    assert shift_in(bench, *done.outputs) == close_to(SHIFT)


@pytest.mark.parametrize("again", ["correction", "result"])
async def test_a_correction_offered_again_after_a_restart_is_declined(bench, again):
    first, table = await add_adjustment(bench), Table()
    async with run_device(bench.config(), table):
        done = await bench.ended(first)
    second = await bench.add(codes.ADJUST)
    spent = first.inputs[1] if again == "correction" else done.outputs[0]
    bench.amend(second, inputs=[*second.inputs, spent])
    async with run_device(bench.config(), table):
        declined = await bench.ended(second)
    assert declined.cancellation.reason == "This correction has already moved the patient"
    assert len(table.moves) == 1


async def test_of_two_corrections_neither_is_guessed(bench):
    both = (rt.build_registration(SHIFT, bench.plan_path) for _ in range(2))
    step, table = await bench.add(codes.ADJUST, *both), Table()
    async with run_device(bench.config(), table):
        assert (await bench.ended(step)).state is State.CANCELED
    assert table.moves == []


async def test_the_result_is_the_move_that_was_made(bench):
    class Short(Table):
        axes = FOUR_AXES

        async def move(self, shift):
            assert shift.axes == FOUR_AXES
            return CouchShift(lateral_mm=3)

    step = await add_adjustment(bench)
    async with run_device(bench.config(), Short()):
        done = await bench.ended(step)
    assert shift_in(bench, *done.outputs) == close_to(CouchShift(lateral_mm=3))
    assert done.performed.description == "Not applied: 4.5 mm, 1.4 degrees"


async def with_aux(bench, aux):
    """One AE title holds both roles here, so the master hands over to its own title."""
    step, phantom = await add_adjustment(bench), aux.phantom
    master = Couch(phantom, FOUR_AXES, aux="DEVICE")
    async with run_device(bench.config(station=""), master, aux):
        await bench.desk.wait_for(lambda items: len(items) == 2)
        return await bench.ended(step)


async def test_the_master_merges_its_move_with_the_auxiliary_one(bench):
    phantom = Phantom(SHIFT.inverse())
    done = await with_aux(bench, AuxCouch(phantom))
    assert [move.axes for move in phantom.couch_moves] == [FOUR_AXES, (Axis.PITCH, Axis.ROLL)]
    assert astuple(phantom.offset) == close_to(CouchShift())
    assert shift_in(bench, *done.outputs) == close_to(SHIFT)


async def test_a_failed_auxiliary_leaves_the_masters_part_on_record(bench):
    aux = AuxCouch(Phantom())
    aux.break_down("Hexapod jammed")
    done = await with_aux(bench, aux)
    assert done.cancellation.reason == "DEVICE did not make its part of the move: Hexapod jammed"
    assert shift_in(bench, *done.outputs) == close_to(*aux.phantom.couch_moves)


async def test_a_cancelled_master_withdraws_the_auxiliary_step(bench):
    step = await add_adjustment(bench)
    async with run_device(bench.config(), Couch(Phantom(), FOUR_AXES, aux="AUX")):
        await bench.until(step, lambda item: item.progress.percent == 50)
        await bench.ask_to_stop(step)
        await bench.ended(step)
    assert [item.state for item in adjustments(bench)] == [State.CANCELED] * 2


async def test_a_move_can_be_stopped(bench):
    class Slow(Table):
        async def move(self, shift):
            try:
                self.moves.append("moving")
                await anyio.sleep_forever()
            finally:
                self.moves.append("braked")

    step, table = await add_adjustment(bench), Slow()
    async with run_device(bench.config(), table):
        await table.moves.until("moving")
        await bench.ask_to_stop(step)
        done = await bench.ended(step)
    assert (table.moves, done.outputs) == (["moving", "braked"], ())
