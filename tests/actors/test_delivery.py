import math
import signal
import sys
from dataclasses import replace

import anyio
import numpy as np
import pytest
import structlog

from actors import MachineParameterVerifier, StepCancelled, run_device
from actors.simulated import Machine, Phantom
from protocols import rt
from protocols.dpdw import BeamState, MonitorState, Resolution, codes
from protocols.net import Command, Refused
from protocols.ups import GLOBAL_UID, ScpStatus, State, StateReport
from protocols.verification import Override, Selector, Verdict, Verification, VerificationClient
from tests.actors.bench import Linac
from tests.protocols.rt.objects import edited
from tests.support.environment import REPOSITORY

WHOLE = [(1, 0, 100, "NORMAL"), (2, 0, 80, "NORMAL"), (3, 0, 60, "NORMAL")]


async def monitored(bench):
    """A Treat step, and a monitor that is ready for each beam as soon as it is activated."""
    monitor = await bench.add(codes.MONITOR, state=State.IN_PROGRESS)
    (treat,) = await bench.schedule(codes.TREAT)

    async def on_beam(signal):
        if signal.beam_state is BeamState.ACTIVATED:
            await bench.signal(monitor, beam=signal.beam, monitor_state=MonitorState.READY)

    bench.desk.on_beam = on_beam
    return monitor, treat


async def test_each_beam_goes_through_the_gate_and_into_one_record(bench):
    (treat,) = await bench.schedule(codes.TREAT)
    async with run_device(bench.config(), Linac()) as device:
        done = await bench.ended(treat)
        await device.idle()
    states = ("ACTIVATED", "ON", "OFF", "DEACTIVATED")
    assert bench.desk.beam_states == [f"{state} {beam}" for beam in (1, 2, 3) for state in states]
    assert (done.state, done.progress.percent) == (State.COMPLETED, 100)
    assert bench.recorded(done) == WHOLE
    assert (done.outputs[0].retrieve_ae, done.outputs[0].study_uid) == ("OST", treat.study_uid)
    assert bench.device_files() == []


async def test_a_refused_beam_on_never_reaches_the_machine_and_leaves_no_record(bench):
    async def refuse(signal):
        if signal.beam_state is BeamState.ON:
            raise Refused(0x0110, "The monitor is not ready")

    bench.desk.on_beam, linac = refuse, Linac()
    (treat,) = await bench.schedule(codes.TREAT)
    async with run_device(bench.config(retry_s=0.1), linac):
        await bench.desk.beam_states.until("ON 1", times=2)
        await bench.ask_to_stop(treat)
        done = await bench.ended(treat)
    assert linac.calls == []
    assert (done.state, done.progress.percent, done.outputs) == (State.CANCELED, 0, ())
    assert done.cancellation.code == codes.DOCTOR_CANCELLED


async def test_a_warning_is_not_a_grant(bench):
    async def warn(signal):
        if signal.beam_state is BeamState.ON:
            raise Refused(0xB000, "Perhaps")

    bench.desk.on_beam, linac = warn, Linac()
    (treat,) = await bench.schedule(codes.TREAT)
    async with run_device(bench.config(), linac):
        done = await bench.ended(treat)
    assert (done.state, linac.calls) == (State.CANCELED, [])


async def test_readiness_withdrawn_before_the_grant_arrives_keeps_the_beam_off(bench):
    monitor, treat = await monitored(bench)
    ready, linac = bench.desk.on_beam, Linac()

    async def on_beam(signal):
        await ready(signal)
        if signal.beam_state is BeamState.ON:
            await bench.signal(monitor, monitor_state=MonitorState.NOT_READY)

    bench.desk.on_beam = on_beam
    async with run_device(bench.config(), linac):
        await bench.desk.beam_states.until("OFF 1")
        await bench.ask_to_stop(treat)
        done = await bench.ended(treat)
    assert linac.calls == []
    assert bench.recorded(done) == [(1, 0, 0, "OPERATOR")]


async def test_the_beam_is_held_while_the_monitor_is_not_ready_and_then_goes_on_from_there(bench):
    (monitor, treat), linac = await monitored(bench), Linac(pause_at=(2, 30.0))
    async with run_device(bench.config(), linac):
        await linac.calls.until("paused")
        await bench.signal(monitor, monitor_state=MonitorState.NOT_READY)
        await bench.desk.beam_states.until("OFF 2")
        held = await bench.until(treat, lambda step: (step.progress.percent or 0) > 50)
        assert held.progress.percent == pytest.approx(100 * 130 / 240, abs=0.01)
        assert bench.desk.beam_states.count("ON 2") == 1
        await bench.signal(monitor, beam=2, monitor_state=MonitorState.READY)
        done = await bench.ended(treat)
    assert linac.ons == ["on 1 from 0", "on 2 from 0", "on 2 from 30", "on 3 from 0"]
    assert bench.recorded(done) == WHOLE


async def test_a_restarted_session_manager_holds_the_beam_until_it_is_activated_again(bench):
    (_, treat), linac = await monitored(bench), Linac(pause_at=(1, 40.0))
    async with run_device(bench.config(), linac):
        await linac.calls.until("paused")
        await bench.desk.go_down()
        await linac.calls.until("off 1")
        await bench.desk.come_back()
        done = await bench.ended(treat)
    assert bench.desk.beam_states[:5] == ["ACTIVATED 1", "ON 1", "OFF 1", "ACTIVATED 1", "ON 1"]
    assert bench.recorded(done) == WHOLE


async def test_an_announced_shutdown_holds_the_beam(bench):
    (_, treat), linac = await monitored(bench), Linac(pause_at=(1, 40.0))
    async with run_device(bench.config(), linac):
        await linac.calls.until("paused")
        await bench.tell(replace(treat, uid=GLOBAL_UID), ScpStatus(going_down=True, warm=True))
        await bench.ended(treat)
    assert linac.ons[:2] == ["on 1 from 0", "on 1 from 40"]


@pytest.mark.parametrize("lost", range(16))
async def test_any_lost_answer_changes_nothing_that_is_delivered(bench, lost):
    (treat,) = await bench.schedule(codes.TREAT)
    seen, linac = [], Linac()

    def loses(request):
        if request.command not in (Command.C_FIND, Command.C_ECHO):
            seen.append(request.command)
            return len(seen) == lost + 1
        return False

    bench.desk.loses = loses
    async with run_device(bench.config(), linac) as device:
        done = await bench.ended(treat)
        await device.idle()
    assert len(seen) > lost
    assert (done.state, bench.recorded(done)) == (State.COMPLETED, WHOLE)
    assert linac.ons == ["on 1 from 0", "on 2 from 0", "on 3 from 0"]


async def test_a_request_to_stop_gives_a_partial_record_and_the_true_progress(bench):
    (treat,), linac = await bench.schedule(codes.TREAT), Linac(pause_at=(2, 20.0))
    async with run_device(bench.config(), linac):
        await linac.calls.until("paused")
        await bench.ask_to_stop(treat, codes.PATIENT_MOVEMENT, "Moved")
        done = await bench.ended(treat)
    assert bench.desk.beam_states[-2:] == ["OFF 2", "DEACTIVATED 2"]
    assert bench.recorded(done) == [(1, 0, 100, "NORMAL"), (2, 0, 20, "OPERATOR")]
    assert (done.progress.percent, done.cancellation.code) == (50, codes.PATIENT_MOVEMENT)


async def test_a_continuation_delivers_only_what_remains(bench):
    (treat,), linac = await bench.schedule(codes.TREAT), Linac(pause_at=(2, 20.0))
    async with run_device(bench.config(), linac):
        await linac.calls.until("paused")
        await bench.ask_to_stop(treat)
        await bench.ended(treat)
        (rest,) = await bench.desk.schedule_remainder(treat.uid)
        linac.pause_at = (3, 0.0)
        await bench.assign(rest)
        await linac.calls.until("paused", times=2)
        await bench.ask_to_stop(rest)
        done = await bench.ended(rest)
    assert bench.recorded(done) == [(2, 20, 80, "NORMAL"), (3, 0, 0, "OPERATOR")]
    assert done.progress.percent == 75


class Crashing(Linac):
    async def while_paused(self):
        raise ZeroDivisionError("in the vendor's code")


class Stalling(Linac):
    async def beam_on(self, beam):
        self.counter = 25.0


class Overrunning(Linac):
    async def beam_on(self, beam):
        self.counter = 104.0


class Mute(Linac):
    async def while_paused(self):
        pass

    async def beam_off(self, beam):
        raise OSError("The dosimeter does not answer")


class Garbled(Mute):
    async def beam_off(self, beam):
        return math.nan


class BackedUp(Mute):
    async def recover_meterset(self, beam_number):
        return 31.5


@pytest.mark.parametrize(
    ("machine", "reason", "end", "termination"),
    [
        (Crashing, "ZeroDivisionError: in the vendor's code", 25, "MACHINE"),
        (Stalling, "Beam 1 stopped by itself at 25 of 100 MU", 25, "MACHINE"),
        (Overrunning, "Beam 1 ran past its end, to 104 of 100 MU", 104, "MACHINE"),
        (Mute, "OSError: The dosimeter does not answer", 25, "UNKNOWN"),
        (Garbled, "Beam 1: the counter read nan after 25", 25, "UNKNOWN"),
        (BackedUp, "OSError: The dosimeter does not answer", 31.5, "MACHINE"),
    ],
)
async def test_a_failing_machine_still_sends_off_and_a_truthful_record(
    bench, machine, reason, end, termination
):
    (treat,) = await bench.schedule(codes.TREAT)
    async with run_device(bench.config(), machine(pause_at=(1, 25.0))):
        done = await bench.ended(treat)
    assert (done.cancellation.code, done.cancellation.reason) == (codes.EQUIPMENT_FAILURE, reason)
    assert bench.desk.beam_states == ["ACTIVATED 1", "ON 1", "OFF 1", "DEACTIVATED 1"]
    assert bench.recorded(done) == [(1, 0, end, termination)]
    assert done.progress.percent == pytest.approx(100 * end / 240, abs=0.01)


async def test_a_therapist_may_stop_at_the_machine(bench):
    class Stopped(Linac):
        async def while_paused(self):
            raise StepCancelled("Nausea", codes.PATIENT_CONDITION)

    (treat,) = await bench.schedule(codes.TREAT)
    async with run_device(bench.config(), Stopped(pause_at=(1, 25.0))):
        done = await bench.ended(treat)
    assert done.cancellation.code == codes.PATIENT_CONDITION
    assert bench.recorded(done) == [(1, 0, 25, "OPERATOR")]


SPANS = [rt.Span(beam, start, end) for beam, start, end, _ in WHOLE]


def under_the_plans_uid(record, plan_path):
    uid = rt.read_ref(plan_path).sop_instance_uid
    return edited(record, lambda dataset: setattr(dataset, "SOPInstanceUID", uid))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda record, plan: record[:200],
        lambda record, plan: rt.build_record(SPANS[:2], plan, fraction=1),
        lambda record, plan: rt.build_record([*SPANS[:2], rt.Span(3, 0, 6)], plan, fraction=1),
        lambda record, plan: rt.build_record(SPANS, plan, fraction=2),
        lambda record, plan: rt.build_record(SPANS, rt.phantom_plan(), fraction=1),
        under_the_plans_uid,
    ],
    ids=["cut", "beam lost", "understated", "other fraction", "other plan", "uid taken"],
)
async def test_the_record_is_stored_even_if_the_vendor_spoils_it(bench, spoil):
    class Spoiler(Linac):
        async def amend_record(self, record):
            self.original = rt.read_ref(record)
            return spoil(record, bench.plan_path)

    (treat,) = await bench.schedule(codes.TREAT)
    async with run_device(bench.config(), linac := Spoiler()):
        done = await bench.ended(treat)
    assert bench.recorded(done) == WHOLE
    assert done.outputs[0].sop_instance_uid == linac.original.sop_instance_uid


async def test_the_vendors_own_record_replaces_the_kits(bench):
    class Measuring(Linac):
        async def amend_record(self, record):
            spans = [*SPANS[:2], rt.Span(3, 0, 59.95)]
            return rt.build_record(spans, bench.plan_path, fraction=1)

    (treat,) = await bench.schedule(codes.TREAT)
    async with run_device(bench.config(), Measuring()):
        assert bench.recorded(await bench.ended(treat))[-1] == (3, 0, 59.95, "NORMAL")


async def test_a_beam_that_reports_passing_its_end_is_switched_off(bench):
    (treat,) = await bench.schedule(codes.TREAT)
    async with run_device(bench.config(), Linac(pause_at=(1, 101.0))):
        done = await bench.ended(treat)
    assert done.cancellation.reason == "Beam 1 ran past its end, to 101 of 100 MU"
    assert bench.recorded(done) == [(1, 0, 101, "MACHINE")]


async def test_a_counter_may_be_any_kind_of_real_number(bench):
    class Measured(Linac):
        async def beam_off(self, beam):
            return np.float32(self.counter)

    (treat,) = await bench.schedule(codes.TREAT)
    async with run_device(bench.config(), Measured()):
        assert bench.recorded(await bench.ended(treat)) == WHOLE


async def test_a_traceback_is_logged_as_text_without_the_values_of_variables(bench):
    """Unconfigured, structlog would take a second to draw them, patient and all, beam on."""
    (treat,) = await bench.schedule(codes.TREAT)
    with structlog.testing.capture_logs() as logged:
        async with run_device(bench.config(), Crashing(pause_at=(1, 25.0))):
            await bench.ended(treat)
    assert not [entry for entry in logged if entry.get("exc_info")]
    assert any("in while_paused" in entry.get("exception", "") for entry in logged)


async def test_a_treatment_whose_final_update_is_refused_is_not_forgotten(bench):
    def refuse_outputs(request):
        is_final = any(map(rt.is_record, bench.storage.folder.refs()))
        if (
            request.command is Command.N_SET
            and is_final
            and Command.C_STORE not in bench.desk.requests
        ):
            raise Refused(0x0106, "Not like that")

    (treat,), bench.desk.before = await bench.schedule(codes.TREAT), refuse_outputs
    async with run_device(bench.config(), Linac()) as device:
        await bench.desk.requests.until(Command.C_STORE)
        await device.idle()
    assert (bench[treat].state, bench.recorded(bench[treat])) == (State.COMPLETED, WHOLE)


async def test_an_adaptation_is_noted_from_the_held_beam_on(bench):
    class Adapting(Linac):
        async def adapt(self, beam):
            self.calls.append("adapted")
            return "Leaves shifted"

    session = await bench.add(codes.SESSION, state=State.IN_PROGRESS)
    (monitor, treat), linac = await monitored(bench), Adapting(pause_at=(2, 30.0))
    async with run_device(bench.config(), linac):
        await linac.calls.until("paused")
        await bench.signal(monitor, monitor_state=MonitorState.OUT_OF_TOLERANCE)
        await bench.signal(session, resolution=Resolution.ADAPT)
        await linac.calls.until("adapted")
        await bench.signal(monitor, beam=2, monitor_state=MonitorState.READY)
        done = await bench.ended(treat)
    notes = [beam.adaptation for beam in rt.read_record(bench.path(done.outputs[0])).beams]
    assert notes == ["", "Leaves shifted", "Leaves shifted"]


async def test_with_the_storage_down_the_session_manager_gets_the_record(bench):
    class Last(Linac):
        async def prepare(self, step, beams):
            await bench.storage.go_down()

    (treat,) = await bench.schedule(codes.TREAT)
    async with run_device(bench.config(), Last()):
        done = await bench.ended(treat)
    assert (done.outputs[0].retrieve_ae, bench.recorded(done)) == ("TSM", WHOLE)


async def test_a_record_that_nobody_takes_waits_on_disk_for_the_next_run(bench):
    class Last(Linac):
        async def prepare(self, step, beams):
            await bench.storage.go_down()

    def refuse(request):
        if request.command is Command.C_STORE:
            raise Refused(0xC000, "Not today")

    (treat,), bench.desk.before = await bench.schedule(codes.TREAT), refuse
    async with run_device(bench.config(), Last()):
        await bench.desk.requests.until(Command.C_STORE, times=2)
    assert bench[treat].state is State.IN_PROGRESS
    assert all(path.stat().st_mode & 0o077 == 0 for path in bench.device_files())
    await bench.storage.come_back()
    async with run_device(bench.config(), linac := Linac()) as device:
        await device.idle()
    assert (bench[treat].state, bench.recorded(bench[treat])) == (State.COMPLETED, WHOLE)
    assert linac.calls == []
    assert bench.device_files() == []


DOOMED_MACHINE = """
import asyncio, sys
from pathlib import Path
from actors import DeviceConfig, Peer, serve
from tests.actors.bench import HOST, Linac

port, tsm, storage = map(int, sys.argv[2:])
config = DeviceConfig(
    ae_title="DEVICE",
    port=port,
    data_dir=Path(sys.argv[1]),
    tsm=Peer("TSM", HOST, tsm),
    storage=Peer("OST", HOST, storage),
)
asyncio.run(serve(config, Linac(pause_at=(2, 20.0))))
"""


@pytest.mark.parametrize(("backup", "last"), [(None, (20, "UNKNOWN")), (33.0, (33, "MACHINE"))])
async def test_a_machine_killed_with_the_beam_on_records_what_is_known(bench, backup, last):
    class Restarted(Linac):
        async def recover_meterset(self, beam_number):
            return backup

    (treat,), config = await bench.schedule(codes.TREAT), bench.config()
    arguments = map(str, (config.data_dir, config.port, config.tsm.port, config.storage.port))
    command = [sys.executable, "-c", DOOMED_MACHINE, *arguments]
    async with await anyio.open_process(command, cwd=REPOSITORY, stderr=None) as process:
        try:
            await bench.until(treat, lambda step: step.progress.percent == 50)
        finally:
            process.kill()
    async with run_device(config, linac := Restarted()):
        done = await bench.ended(treat)
    assert bench.recorded(done) == [(1, 0, 100, "NORMAL"), (2, 0, *last)]
    assert (done.cancellation.code, linac.calls) == (codes.EQUIPMENT_FAILURE, [])
    assert bench.desk.beam_states[-2:] == ["OFF 2", "DEACTIVATED 2"]


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT])
async def test_a_machine_told_to_stop_switches_off_and_reports_before_it_exits(bench, stop):
    (treat,), config = await bench.schedule(codes.TREAT), bench.config()
    arguments = map(str, (config.data_dir, config.port, config.tsm.port, config.storage.port))
    command = [sys.executable, "-c", DOOMED_MACHINE, *arguments]
    async with await anyio.open_process(command, cwd=REPOSITORY, stderr=None) as process:
        try:
            await bench.until(treat, lambda step: step.progress.percent == 50)
        finally:
            process.send_signal(stop)
        assert await process.wait() == 0
    assert bench[treat].state is State.CANCELED
    assert [span[:3] for span in bench.recorded(bench[treat])] == [(1, 0, 100), (2, 0, 20)]
    assert "OFF 2" in bench.desk.beam_states


async def test_no_beam_goes_on_that_the_ledger_could_not_note(bench):
    class DiskFails(Linac):
        async def prepare_beam(self, beam):
            await super().prepare_beam(beam)
            if beam.number == 2:
                await anyio.Path(bench.folder / "device/DEVICE/steps").rename(bench.folder / "gone")

    (treat,) = await bench.schedule(codes.TREAT)
    async with run_device(bench.config(), DiskFails()):
        done = await bench.ended(treat)
    assert "ON 2" not in bench.desk.beam_states
    assert (done.cancellation.code, bench.recorded(done)) == (codes.EQUIPMENT_FAILURE, WHOLE[:1])


async def test_a_step_ended_without_us_stops_the_beam_and_both_peers_get_the_record(bench):
    (treat,), linac = await bench.schedule(codes.TREAT), Linac(pause_at=(1, 10.0))
    async with run_device(bench.config(), linac) as device:
        await linac.calls.until("paused")
        bench.force(treat, State.CANCELED)
        await bench.tell(treat, StateReport.of(bench[treat]))
        await device.idle()
    (record,) = filter(rt.is_record, bench.storage.folder.refs())
    assert record.sop_instance_uid in bench.desk.folder
    assert linac.ons == ["on 1 from 0"]


async def test_cancelling_the_program_switches_the_beam_off_and_reports(bench):
    (treat,), linac = await bench.schedule(codes.TREAT), Linac(pause_at=(1, 10.0))
    with anyio.CancelScope() as program:
        async with run_device(bench.config(), linac):
            await linac.calls.until("paused")
            program.cancel()
            await anyio.sleep_forever()
    assert bench[treat].cancellation.reason == "The device was shut down"
    assert bench.recorded(bench[treat]) == [(1, 0, 10, "MACHINE")]


async def test_another_patients_plan_is_not_treated(bench):
    (treat,), linac = await bench.schedule(codes.TREAT), Linac()
    stranger = treat.attributes.merged(type(treat.attributes).of(PatientID="PHANTOM-999"))
    bench.desk.worklist.replace(replace(treat, attributes=stranger))
    async with run_device(bench.config(), linac):
        done = await bench.ended(treat)
    assert (done.cancellation.code, linac.calls) == (codes.WRONG_WORKLIST_ENTRY, [])


async def test_a_step_without_an_instruction_is_not_treated(bench):
    treat, linac = await bench.add(codes.TREAT), Linac()
    async with run_device(bench.config(), linac):
        done = await bench.ended(treat)
    assert "0 delivery instructions" in done.cancellation.reason
    assert linac.calls == []


async def verified(bench, machine, ask_operator=None):
    (treat,) = await bench.schedule(codes.TREAT_EXTERNALLY_VERIFIED)
    async with MachineParameterVerifier(ask_operator=ask_operator) as verifier:
        await verifier.add_plan(bench.plan_path)
        async with run_device(bench.config(verifier=verifier.peer), machine):
            done = await bench.ended(treat)
    return done, [(each.beam, str(each.verification.verdict)) for each in verifier.history]


async def test_a_beam_that_is_not_verified_is_not_treated(bench):
    done, verdicts = await verified(bench, Machine(Phantom(), setup_errors={2: 5}))
    assert verdicts == [(1, "VERIFIED"), (2, "NOT_VERIFIED")]
    assert done.cancellation.reason == "Beam 2 is NOT_VERIFIED: GantryAngle"
    assert bench.recorded(done) == WHOLE[:1]


async def test_an_adjusted_machine_is_verified_again(bench):
    machine = Machine(Phantom(), setup_errors={2: 5}, on_not_verified="adjust")
    done, verdicts = await verified(bench, machine)
    assert verdicts[1:3] == [(2, "NOT_VERIFIED"), (2, "VERIFIED")]
    assert bench.recorded(done) == WHOLE


async def test_an_override_at_the_verifier_goes_into_the_record(bench):
    async def ask_operator(beam, failures):
        return [failure.override("Physicist", "Agreed") for failure in failures]

    done, verdicts = await verified(bench, Machine(Phantom(), setup_errors={2: 5}), ask_operator)
    assert verdicts[1] == (2, "VERIFIED_OVR")
    overrides = [beam.overrides for beam in rt.read_record(bench.path(done.outputs[0])).beams]
    assert overrides == [(), (rt.Override("Physicist", "Agreed", "GantryAngle"),), ()]


@pytest.mark.parametrize("has_verifier", [False, True])
async def test_without_a_verifier_that_answers_nothing_is_treated(bench, has_verifier):
    (treat,), machine = await bench.schedule(codes.TREAT_EXTERNALLY_VERIFIED), Machine(Phantom())
    absent = replace(bench.storage.peer, ae_title="MPV") if has_verifier else None
    async with run_device(bench.config(verifier=absent), machine):
        done = await bench.ended(treat)
    assert (done.state, machine.delivered) == (State.CANCELED, {})


async def test_an_override_of_a_private_attribute_does_not_cost_the_record(bench, monkeypatch):
    async def verify(self, parameters):
        overridden = Override(Selector("(3253,1001)"), "Physicist", "Agreed")
        return Verification(Verdict.VERIFIED_OVR, overridden=(overridden,))

    monkeypatch.setattr(VerificationClient, "verify", verify)
    done, _ = await verified(bench, Machine(Phantom()))
    (override,) = rt.read_record(bench.path(done.outputs[0])).beams[0].overrides
    assert (override.operator, override.reason) == ("Physicist", "(3253,1001): Agreed")
