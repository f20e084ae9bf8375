"""The service and every simulated actor pass, and so does Orthanc."""

from contextlib import asynccontextmanager

import anyio
import pytest

from actors import Axis, CouchShift, DeviceConfig, run_device
from actors.simulated import (
    AuxCouch,
    Couch,
    Imager,
    Machine,
    Monitor,
    Observer,
    Phantom,
    Registrar,
    SimulatedStorage,
    SimulatedTms,
)
from protocols import rt
from protocols.dpdw import Role
from protocols.ups import State
from tests.support.environment import free_port, vendor_file
from tests.support.orthanc import orthanc
from tests.tsm.conformance.benches import at, bench, complaints, scenarios
from tsm.config import Config
from tsm.conformance import check_device, check_storage, check_tdd, check_tms
from tsm.service import run_service

RUNS = ["new", "cancel-without-radiation", "cancel-with-radiation", "resumed"]


def therapist(machine):
    """Does at a simulated machine what each run asks for."""

    async def tell(run, instruction):
        machine.mend()
        if run == "cancel-without-radiation":
            machine.fault = "Found once the step is loaded"
        elif run == "cancel-with-radiation":
            machine.at(None, machine.break_down, percent=30)

    return tell


def device_config(folder, peer, worklist, storage, **settings):
    return DeviceConfig(
        ae_title=peer.ae_title,
        port=peer.port,
        data_dir=folder / peer.ae_title,
        tsm=worklist,
        storage=storage,
        poll_s=0.05,
        retry_s=0.02,
        **settings,
    )


@asynccontextmanager
async def session_manager(folder, tsm, tms, storage, machine, profile):
    def entry(peer):
        return {"ae_title": peer.ae_title, "port": peer.port}

    device = entry(machine) | {"roles": ["tdd"], "profile": profile}
    config = {
        "data_dir": folder / "data",
        "dicom": entry(tsm),
        "timing": {"beam_relay_ms": 5000, "retry_first_s": 0.05},
        "tms": entry(tms),
        "storage": [entry(storage)],
        "rooms": [{"station": "LINAC1", "devices": [device]}],
    }
    async with run_service(Config.model_validate(config)) as service:
        yield service


async def room_is_free(service):
    with service.changes() as changes:
        while (session := service.room("LINAC1").session) and session.phase != "closed":
            await anext(changes)


@asynccontextmanager
async def clinic(folder, tms_at, storage_at, callers):
    """A simulated TMS and storage, and a scheduler who has each run's step ready."""
    plan = folder / "plan.dcm"
    plan.write_bytes(rt.phantom_plan())
    async with (
        SimulatedStorage(storage_at, folder / "ost", peers=[tms_at, *callers]),
        SimulatedTms(tms_at, folder / "tms", peers=callers, storage=[storage_at]) as tms,
    ):

        async def schedule(run):
            await tms.wait_for(lambda items: all(item.state.is_final for item in items))
            if run == "resumed":
                await tms.schedule_remainder(tms.unfinished[-1].uid)
            else:
                await tms.schedule(plan, "LINAC1", fraction=1 if run == "new" else 2)

        yield tms, schedule


@pytest.mark.parametrize("plan", [None, "ion-plan.dcm"])
async def test_the_simulated_tdw2_machine_passes_as_a_tdd(tmp_path, plan):
    peer, tms, storage = at("TDD"), at("TMS"), at("OST")
    machine = Machine(Phantom(CouchShift()), speed=20 if plan else 1000)
    config = device_config(tmp_path, peer, tms, storage, profile="tdw2", station="LINAC1")
    async with run_device(config, machine):
        report = await check_tdd(
            bench(peer, tms, tell=therapist(machine)), storage, plan=plan and vendor_file(plan)
        )
    assert report.passed, complaints(report)
    assert [run.name for run in report.runs] == RUNS
    assert len(scenarios(report)) == 5


async def test_the_tester_may_be_tms_and_storage_at_one_address(tmp_path):
    peer, tms, machine = at("TDD"), at("TMS"), Machine(Phantom(CouchShift()))
    async with run_device(device_config(tmp_path, peer, tms, tms, profile="tdw2"), machine):
        report = await check_tdd(bench(peer, tms, runs=["resumed"]), tms)
    assert report.passed, complaints(report)
    assert machine.delivered == pytest.approx({1: 72, 2: 95.5, 3: 84.5})


@pytest.mark.parametrize("profile", ["dpdw", "tdw2"])
async def test_the_service_passes_as_a_tdd_towards_a_tms(tmp_path, profile):
    tsm, tms, storage, inside = at("TSM"), at("TMS"), at("OST"), at("TDD")
    machine = Machine(Phantom(CouchShift()))
    config = device_config(tmp_path, inside, tsm, storage, profile=profile)
    async with (
        session_manager(tmp_path, tsm, tms, storage, inside, profile) as service,
        run_device(config, machine),
        anyio.create_task_group() as tasks,
    ):

        async def open_session():
            await service.open_session("LINAC1", "PHANTOM-CONFORMANCE", operator="test")

        async def tell(run, instruction):
            await room_is_free(service)
            await therapist(machine)(run, instruction)
            tasks.start_soon(open_session)

        report = await check_tdd(
            bench(tsm, tms, tell=tell), storage, ipdw_query=True, others=[inside]
        )
    assert report.passed, complaints(report)


async def test_the_simulated_tms_and_its_storage_pass(tmp_path):
    tms_at, storage, own = at("TMS"), at("OST"), at("TDD")
    async with clinic(tmp_path, tms_at, storage, [own]) as (tms, schedule):

        async def tell(run, instruction):
            if "scheduled" in instruction:
                await schedule(run)

        report = await check_tms(bench(tms_at, own, tell=tell), "PHANTOM-001", storage=storage)
    assert report.passed, complaints(report)
    assert len(scenarios(report)) == 5
    ended = [(item.state, item.progress.percent, len(item.outputs)) for item in tms.items]
    assert ended == [
        (State.COMPLETED, 100, 1),
        (State.CANCELED, 0, 0),
        (State.CANCELED, 20, 1),
        (State.COMPLETED, 100, 1),
    ]


async def test_the_service_passes_as_a_tms_towards_a_machine(tmp_path):
    tsm, tms_at, storage, own = at("TSM"), at("TMS"), at("OST"), at("TDD")
    async with (
        clinic(tmp_path, tms_at, storage, [tsm, own]) as (_, schedule),
        session_manager(tmp_path, tsm, tms_at, storage, own, "tdw2") as service,
    ):

        async def tell(run, instruction):
            if "scheduled" in instruction:
                await room_is_free(service)
                await schedule(run)
                await service.open_session("LINAC1", "PHANTOM-001", operator="test")

        report = await check_tms(bench(tsm, own, tell=tell), "PHANTOM-001", storage=storage)
    assert report.passed, complaints(report)


async def test_the_simulated_storage_passes(tmp_path):
    peer, own = at("OST"), at("TDD")
    async with SimulatedStorage(peer, tmp_path, peers=[own]):
        report = await check_storage(bench(peer, own))
    assert report.passed, complaints(report)


async def test_orthanc_passes_as_an_object_storage():
    own = at("TDD")
    with orthanc("OST", free_port(), [own]) as archive:
        report = await check_storage(bench(archive.peer, own))
        assert len(archive.objects()) == 7
    assert report.passed, complaints(report)


TRANSLATIONS = (Axis.LATERAL, Axis.LONGITUDINAL, Axis.VERTICAL)
DEVICES = {
    "cbct": (Role.PPAS, Imager, {}),
    "planar imager": (Role.PPAS, Imager, {"workitem": "121704"}),
    "registration": (Role.PPRS, lambda phantom: Registrar(), {}),
    "planar registration": (Role.PPRS, lambda phantom: Registrar(), {"workitem": "121712"}),
    "couch": (Role.PPD_MASTER, lambda phantom: Couch(phantom, TRANSLATIONS), {}),
    "couch with aux": (
        Role.PPD_MASTER,
        lambda phantom: Couch(phantom, TRANSLATIONS, aux="TILT"),
        {"aux": "TILT"},
    ),
    "aux": (Role.PPD_AUX, lambda phantom: AuxCouch(phantom, (Axis.PITCH, Axis.ROLL)), {}),
    "monitor": (Role.PPMS, Monitor, {}),
    "machine": (Role.TDD, Machine, {}),
    "observer": (Role.OBSERVER, lambda phantom: Observer(), {}),
}


def test_every_role_has_a_simulated_device_here():
    assert {role for role, _, _ in DEVICES.values()} == set(Role)


@pytest.mark.parametrize("name", DEVICES)
async def test_a_simulated_device_passes_in_its_role(tmp_path, name):
    role, make, settings = DEVICES[name]
    peer, tsm, storage, phantom = at("DEVICE"), at("TSM"), at("OST"), Phantom(CouchShift())

    async def tell(run, instruction):
        if instruction.startswith("Move the phantom"):
            phantom.move(CouchShift(lateral_mm=5))

    async with run_device(device_config(tmp_path, peer, tsm, storage), make(phantom)):
        report = await check_device(
            bench(peer, tsm, tell=tell), role, storage, relay_ms=30_000, **settings
        )
    assert report.passed, complaints(report)
