"""What the checks must not do: hang, pass in silence, or touch what they were not given."""

import socket
from copy import deepcopy
from functools import partial

import anyio
import pytest

from protocols import new_uid
from protocols.dpdw import Role
from protocols.net import Link, Peer, Unreachable
from tests.tsm.conformance.benches import at, bench, complaints, finding
from tests.tsm.conformance.faults import DELIVERY_TYPE, PERCENT
from tests.tsm.conformance.scripted import Fault, alter, put, skip
from tests.tsm.conformance.scripted_tms import PATIENT_ID, ScriptedTms
from tsm.conformance import (
    ConformanceError,
    Outcome,
    check_device,
    check_storage,
    check_tdd,
    check_tms,
)


def states(tms):
    return [data.ProcedureStepState for _, data in tms.changes if "ProcedureStepState" in data]


@pytest.mark.parametrize("listens", [False, True])
@pytest.mark.parametrize("check", ["tdd", "tms", "storage", "device"])
async def test_a_peer_that_is_absent_or_silent_passes_nothing(check, listens, plan):
    run = {
        "tdd": partial(check_tdd, storage=at("OST"), plan=plan),
        "tms": partial(check_tms, patient_id=PATIENT_ID),
        "storage": check_storage,
        "device": partial(check_device, role=Role.TDD, storage=at("OST"), plan=plan),
    }[check]
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        if listens:
            mute.listen()
        peer = Peer("MUTE", *mute.getsockname())
        report = await run(bench(peer, at("TESTER"), timeout_s=0.2, pause_s=0.05))
    assert report.count(Outcome.PASSED) == 0 < report.count(Outcome.NOT_REACHED)
    first, *later = report.runs
    assert "MUTE" in first.problem
    assert later
    assert all(run.problem.startswith("not played") for run in later)


async def test_a_machine_that_falls_silent_keeps_what_it_had_passed(checks):
    report = await checks["tdd"](skip("end"), timeout_s=2)
    assert report.runs[0].problem == "TDD did not end the step within 2 s"
    assert finding(report, "RO-60.state").outcome is Outcome.PASSED
    assert finding(report, "RO-65.state").outcome is Outcome.NOT_REACHED


async def test_another_machine_is_turned_away_and_named(plan):
    own = at("TMS")

    async def call_as_another(run, instruction):
        async with Link("LINAC9", own) as link:
            with pytest.raises(Unreachable, match="rejected"):
                await link.echo()

    stand = bench(at("TDD"), own, runs=["new"], timeout_s=0.5, tell=call_as_another)
    report = await check_tdd(stand, at("OST"), plan=plan)
    assert report.runs[0].problem.endswith("LINAC9 called and was rejected as unknown")


async def test_only_the_named_patients_step_is_touched_whatever_the_tms_answers():
    peer, own = at("TMS"), at("TDD")
    async with ScriptedTms(peer, own).running() as tms:
        ours, theirs = tms.steps[0], deepcopy(tms.steps[0])
        theirs.PatientID, theirs.SOPInstanceUID = f"{PATIENT_ID}1", new_uid()
        tms.steps.insert(0, theirs)
        report = await check_tms(bench(peer, own, runs=["new"]), PATIENT_ID)
    assert {uid for uid, _ in tms.changes} == {ours.SOPInstanceUID}
    assert finding(report, "RO-58.patient-id").actual == f"{PATIENT_ID}1"


async def test_only_a_named_step_is_touched():
    peer, own = at("TMS"), at("TDD")
    async with ScriptedTms(peer, own).running() as tms:
        named = deepcopy(tms.steps[0])
        named.SOPInstanceUID = new_uid()
        tms.steps.append(named)
        stand = bench(peer, own, runs=["new", "cancel-with-radiation"], timeout_s=2, pause_s=0.5)
        report = await check_tms(stand, PATIENT_ID, step_uids=[named.SOPInstanceUID])
    assert {uid for uid, _ in tms.changes} == {named.SOPInstanceUID}
    assert [run.passed for run in report.runs] == [True, False]


@pytest.mark.parametrize("patient_id", ["", " ", "*", "PHANTOM-00?", "A\\B"])
async def test_a_patient_id_that_could_match_several_is_refused(patient_id):
    with pytest.raises(ConformanceError, match="must name one patient"):
        await check_tms(bench(at("TMS"), at("TDD")), patient_id)


@pytest.mark.parametrize(
    ("fault", "expected"),
    [
        (put("step", f"{DELIVERY_TYPE}>TextValue", "CONTINUATION"), []),
        (put("object", "PatientID", "PHANTOM-002"), []),
        (alter("claim", status=0xC301), ["IN PROGRESS"]),
        (skip("instruction"), ["IN PROGRESS", "CANCELED"]),
        (alter("store", status=0xA700), ["IN PROGRESS", "CANCELED"]),
    ],
)
async def test_a_run_that_breaks_off_leaves_no_step_claimed(fault, expected):
    peer, own = at("TMS"), at("TDD")
    async with ScriptedTms(peer, own, fault).running() as tms:
        stand = bench(peer, own, runs=["new"], timeout_s=2, pause_s=1)
        report = await check_tms(stand, PATIENT_ID)
    assert states(tms) == expected
    assert report.runs[0].problem


async def test_an_interrupted_check_cancels_its_step():
    peer, own = at("TMS"), at("TDD")
    check = anyio.CancelScope()
    async with ScriptedTms(peer, own, Fault("update", lambda _: check.cancel())).running() as tms:
        with check:
            await check_tms(bench(peer, own, runs=["new"]), PATIENT_ID)
    assert check.cancelled_caught
    assert states(tms) == ["IN PROGRESS", "CANCELED"]


async def test_a_step_that_cannot_be_ended_is_named_with_its_transaction_uid():
    peer, own = at("TMS"), at("TDD")
    async with ScriptedTms(peer, own, alter("end", status=0x0110)).running() as tms:
        report = await check_tms(bench(peer, own, runs=["new"]), PATIENT_ID)
    uid, claim = tms.changes[0]
    left = f"step {uid} may be left IN PROGRESS, Transaction UID {claim.TransactionUID}"
    assert report.runs[0].problem.endswith(left)


@pytest.mark.parametrize(
    ("run", "percent"), [("cancel-with-radiation", 0), ("cancel-without-radiation", 1)]
)
async def test_a_cancelled_step_must_say_whether_there_was_radiation(checks, run, percent):
    report = await checks["tdd"](put("final", PERCENT, percent), run=run)
    found = finding(report, "RO-64.progress")
    assert (found.outcome, found.actual) == (Outcome.FAILED, f"{percent}.0")


@pytest.mark.parametrize(
    ("check", "rule", "printed", "accepted"),
    [
        ("tms", "RO-58.affected-class", "34.4.3", "1.2.840.10008.5.1.4.34.6.3"),
        ("tms", "RO-58.delivery-type-code", "ccc001", "(121740, DCM)"),
        ("tdd", "RO-65.class", "UPS Pull", "1.2.840.10008.5.1.4.34.6.1"),
        ("tdd", "RO-65.state", "Completed", "COMPLETED"),
    ],
)
async def test_a_misprint_is_noted_and_the_current_form_passes(
    checks, check, rule, printed, accepted
):
    report = await checks[check]()
    assert report.passed, complaints(report)
    assert printed in finding(report, rule).note
    assert finding(report, rule).actual == accepted
