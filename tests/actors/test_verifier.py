import json
import stat
from dataclasses import replace

import anyio
import pytest
from pydicom import dcmread

from actors import MachineParameterVerifier
from protocols.net import NoAnswer, Peer, Refused, Unreachable
from protocols.storage import store
from protocols.verification import MachineParameters, Verdict, VerificationClient
from tests.protocols.verification.plans import photon_plan, ref_of, saved
from tests.support.environment import VENDOR_PLANS, free_port, vendor_file
from tests.support.orthanc import orthanc


@pytest.fixture
def plan(tmp_path):
    return saved(tmp_path, photon_plan())


@pytest.fixture
def turned(plan):
    """A machine whose gantry is 5 degrees off."""
    return replace(MachineParameters.from_plan(plan, 1), gantry_deg=4.8)


def client(peer, path, ae_title="TDD"):
    plan = dcmread(path, force=True)
    return VerificationClient(ae_title, peer, ref_of(plan), plan.PatientID, 1)


async def override_all(beam, failures):
    return [failure.override("Physicist^Duty", "Couch clearance") for failure in failures]


@pytest.mark.parametrize("name", VENDOR_PLANS)
async def test_a_stored_vendor_plan_fails_off_position_and_passes_once_adjusted(name):
    path = vendor_file(name)
    machine = MachineParameters.from_plan(path, 1)
    async with MachineParameterVerifier() as mpv:
        await store("TMS", mpv.peer, [path])
        async with client(mpv.peer, path) as verifier:
            off = await verifier.verify(replace(machine, support_deg=machine.support_deg + 3))
            adjusted = await verifier.verify(machine)
    assert (off.may_treat, str(off)) == (False, "NOT_VERIFIED: PatientSupportAngle")
    assert adjusted.verdict is Verdict.VERIFIED
    assert [outcome.verification for outcome in mpv.history] == [off, adjusted]


async def test_a_plan_is_moved_from_the_archive_when_it_is_first_needed(plan, tmp_path):
    listener = Peer("MPV", "127.0.0.1", free_port())
    with orthanc(modalities=[listener]) as archive:
        await store("MPV", archive.peer, [plan])
        mpv = MachineParameterVerifier(port=listener.port, storage=archive.peer, callers=["TDD"])
        async with mpv:
            async with client(mpv.peer, plan) as verifier:
                assert (await verifier.verify(MachineParameters.from_plan(plan, 1))).may_treat
            with pytest.raises(Refused, match="C227"):
                await client(mpv.peer, saved(tmp_path, photon_plan())).__aenter__()
            with pytest.raises(Unreachable):
                await client(mpv.peer, plan, "STRANGER").__aenter__()


async def test_an_archive_that_is_down_means_plan_not_found(plan):
    async with MachineParameterVerifier(storage=Peer("OST", "127.0.0.1", free_port())) as mpv:
        with pytest.raises(Refused, match="C227"):
            await client(mpv.peer, plan).__aenter__()


async def test_an_override_is_on_disk_with_its_operator_and_reason(plan, turned, tmp_path):
    home = tmp_path / "mpv"
    async with MachineParameterVerifier(ask_operator=override_all, data_dir=home) as mpv:
        await mpv.add_plan(plan)
        async with client(mpv.peer, plan) as verifier:
            result = await verifier.verify(turned)
            entry = json.loads((home / "verifications.jsonl").read_text())
    assert str(result) == "VERIFIED_OVR: GantryAngle by Physicist^Duty (Couch clearance)"
    assert (entry["machine"], entry["beam"], entry["verdict"]) == ("TDD", 1, "VERIFIED_OVR")
    assert entry["failures"] == ["GantryAngle is 4.8; the plan has 359.8 within 1"]
    assert entry["overrides"] == [
        {"parameter": "GantryAngle", "operator": "Physicist^Duty", "reason": "Couch clearance"}
    ]
    assert stat.S_IMODE((home / "verifications.jsonl").stat().st_mode) == 0o600


async def test_a_verdict_that_cannot_be_recorded_does_not_permit_treatment(plan, turned, tmp_path):
    (tmp_path / "verifications.jsonl").mkdir()
    async with MachineParameterVerifier(ask_operator=override_all, data_dir=tmp_path) as mpv:
        await mpv.add_plan(plan)
        async with client(mpv.peer, plan) as verifier:
            assert not (await verifier.verify(turned)).may_treat


async def nameless(beam, failures):
    return [failure.override(" ", "Because") for failure in failures]


async def reasonless(beam, failures):
    return [failure.override("Physicist", "") for failure in failures]


async def only_the_first(beam, failures):
    return await override_all(beam, failures[:1])


async def broken(beam, failures):
    raise RuntimeError("The console is down")


async def absent(beam, failures):
    await anyio.sleep_forever()


@pytest.mark.parametrize("operator", [nameless, reasonless, only_the_first, broken, absent])
async def test_anything_short_of_a_full_override_is_not_verified(plan, turned, operator):
    async with MachineParameterVerifier(ask_operator=operator, operator_timeout_s=0.2) as mpv:
        await mpv.add_plan(plan)
        async with client(mpv.peer, plan) as verifier:
            result = await verifier.verify(replace(turned, collimator_deg=0))
    assert (result.verdict, result.overridden) == (Verdict.NOT_VERIFIED, ())


async def test_an_override_does_not_cover_a_further_move(plan, turned):
    async def only_once(beam, failures):
        return [] if mpv.history else await override_all(beam, failures)

    async with MachineParameterVerifier(ask_operator=only_once) as mpv:
        await mpv.add_plan(plan)
        async with client(mpv.peer, plan) as verifier:
            assert (await verifier.verify(turned)).may_treat
            assert not (await verifier.verify(replace(turned, gantry_deg=40))).may_treat


async def test_a_late_override_is_not_applied_to_what_the_machine_sent_since(plan, turned):
    shown = []

    async def late(beam, failures):
        shown.append(failures[0].actual)
        if len(shown) > 1:
            return []
        with anyio.CancelScope(shield=True):
            await moved_on.wait()
        return await override_all(beam, failures)

    moved_on = anyio.Event()
    async with MachineParameterVerifier(ask_operator=late) as mpv:
        await mpv.add_plan(plan)
        async with client(mpv.peer, plan) as verifier:
            try:
                with pytest.raises(NoAnswer):
                    await verifier.verify(turned, timeout_s=0.3)
                assert not (await verifier.verify(replace(turned, gantry_deg=40))).may_treat
            finally:
                moved_on.set()
            assert not (await verifier.verify(replace(turned, gantry_deg=40))).may_treat
    assert shown == [4.8, 40, 40]


async def test_cancelling_the_machine_withdraws_the_question(plan, turned):
    withdrawn = anyio.Event()

    async def waiting(beam, failures):
        treatment.cancel()
        try:
            await anyio.sleep_forever()
        finally:
            withdrawn.set()

    async with MachineParameterVerifier(ask_operator=waiting) as mpv:
        await mpv.add_plan(plan)
        with anyio.CancelScope() as treatment:
            async with client(mpv.peer, plan) as verifier:
                await verifier.verify(turned)
        assert treatment.cancelled_caught
        await withdrawn.wait()


async def test_a_machine_carries_on_after_the_verifier_restarts(plan, tmp_path):
    peer, machine = Peer("MPV", "127.0.0.1", free_port()), MachineParameters.from_plan(plan, 1)
    restart, running = anyio.Event(), [anyio.Event(), anyio.Event()]

    async def run_twice():
        async with MachineParameterVerifier(port=peer.port, data_dir=tmp_path) as mpv:
            await mpv.add_plan(plan)
            running[0].set()
            await restart.wait()
        async with MachineParameterVerifier(port=peer.port, data_dir=tmp_path):
            running[1].set()
            await anyio.sleep_forever()

    async with anyio.create_task_group() as tasks:
        tasks.start_soon(run_twice)
        await running[0].wait()
        async with client(peer, plan) as verifier:
            restart.set()
            await running[1].wait()
            assert (await verifier.verify(machine)).may_treat
        tasks.cancel_scope.cancel()
