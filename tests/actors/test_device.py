import asyncio
import ssl
from dataclasses import replace

import anyio
import pytest
import trustme
from anyio import to_thread
from pynetdicom import AE
from pynetdicom.sop_class import Verification

from actors import (
    AcquisitionAdapter,
    CouchShift,
    EquipmentFailure,
    MonitoringAdapter,
    ObserverAdapter,
    run_device,
)
from actors.simulated import Couch, Machine, Phantom
from protocols import Code, rt
from protocols.dpdw import ACTUALS_CONTEXT, Actuals, BeamState, Kind, Signal, codes, read_actuals
from protocols.net import Command, Link, ListenError, Refused, Unreachable
from protocols.storage import store
from protocols.ups import EventSender, Progress, ScpStatus, State, StateReport
from tests.actors.bench import HOST, Linac, Log, now


class Imager(AcquisitionAdapter):
    def __init__(self):
        self.calls = Log()

    async def session_opened(self, session):
        self.calls.append(f"opened {session.patient.id}")

    async def session_closed(self, session):
        self.calls.append("closed")

    async def acquire(self, step):
        self.calls.append(f"acquired for {step.plan.label}")


async def test_a_device_may_start_before_its_session_manager(bench):
    await bench.desk.go_down()
    step = await bench.add(codes.ACQUIRE_CBCT)
    async with run_device(bench.config(), Imager()):
        await bench.desk.come_back()
        done = await bench.ended(step)
    assert (done.state, done.performed.code) == (State.COMPLETED, codes.ACQUIRE_CBCT)
    assert done.performed.station == codes.station("LINAC1")


async def test_the_session_frames_the_steps_and_a_step_waits_for_its_turn(bench):
    async with run_device(bench.config(), imager := Imager()):
        step = await bench.add(codes.ACQUIRE_CBCT, state=State.CANCELED)
        bench.desk.worklist.replace(step.forced(State.SCHEDULED, now()))
        bench.amend(step, ready=False)
        session = await bench.add(codes.SESSION, state=State.IN_PROGRESS)
        await bench.tell(session, StateReport.of(session))
        await imager.calls.until("opened PHANTOM-001")
        assert bench[step].state is State.SCHEDULED
        bench.amend(step, ready=True)
        await bench.assign(step)
        await bench.assign(step)
        await bench.ended(step)
        bench.force(session, State.COMPLETED)
        await bench.tell(session, StateReport.of(bench[session]))
        await imager.calls.until("closed")
    assert imager.calls == ["opened PHANTOM-001", "acquired for Phantom", "closed"]


async def test_a_step_that_a_rival_claimed_is_left_alone(bench):
    step = await bench.add(codes.ACQUIRE_CBCT)

    def rival_comes_first(request):
        if request.command is Command.N_ACTION:
            bench.desk.worklist.replace(
                step.forced(State.IN_PROGRESS, now(), transaction_uid="1.2")
            )

    bench.desk.before = rival_comes_first
    async with run_device(bench.config(), imager := Imager()) as device:
        await bench.desk.requests.until(Command.N_ACTION)
        await device.idle()
    assert (imager.calls, bench.device_files()) == ([], [])
    assert bench[step].state is State.IN_PROGRESS


async def test_a_claim_that_is_refused_for_now_is_made_again(bench):
    def busy(request):
        if request.command is Command.N_ACTION and bench.desk.requests.count(Command.N_ACTION) < 3:
            raise Refused(0x0110, "The disk is full")

    step, bench.desk.before = await bench.add(codes.ACQUIRE_CBCT), busy
    async with run_device(bench.config(), Imager()):
        assert (await bench.ended(step)).state is State.COMPLETED


async def test_further_codes_are_performed_and_unknown_ones_declined(bench):
    class Versatile(Imager):
        codes = ("PHOTO",)

        async def perform(self, step):
            if step.code.value != "PHOTO":
                await super().perform(step)

    known, unknown = [await bench.add(Code(value, "99X", value)) for value in ("PHOTO", "TEA")]
    async with run_device(bench.config(), Versatile()):
        assert (await bench.ended(known)).state is State.COMPLETED
        assert (await bench.ended(unknown)).cancellation.code == codes.INCORRECT_PROCEDURE


async def test_inputs_are_waited_for_while_the_storage_is_down(bench):
    step = await bench.add(codes.ACQUIRE_CBCT)
    await bench.storage.go_down()
    async with run_device(bench.config(), Imager()):
        await bench.desk.requests.until(Command.C_MOVE, times=4)
        await bench.storage.come_back()
        assert (await bench.ended(step)).state is State.COMPLETED


async def test_an_input_that_nobody_has_cancels_the_step(bench):
    step = await bench.add(codes.ACQUIRE_CBCT)
    await bench.storage.folder.remove(bench.plan.ref.sop_instance_uid)
    async with run_device(bench.config(), imager := Imager()):
        done = await bench.ended(step)
    assert f"did not send object {bench.plan.ref.sop_instance_uid}" in done.cancellation.reason
    assert imager.calls == []


async def test_a_hook_that_awaits_something_cancelled_fails_only_its_step(bench):
    class Unlucky(Imager):
        async def acquire(self, step):
            if step.code == codes.ACQUIRE_KV:
                answer = asyncio.get_running_loop().create_future()
                answer.cancel()
                await answer

    first = await bench.add(codes.ACQUIRE_KV)
    async with run_device(bench.config(), Unlucky()):
        assert (await bench.ended(first)).cancellation.code == codes.EQUIPMENT_FAILURE
        second = await bench.add(codes.ACQUIRE_CBCT)
        await bench.assign(second)
        assert (await bench.ended(second)).state is State.COMPLETED


async def test_a_failure_of_the_device_as_a_whole_cancels_its_step(bench):
    class Watchful(Linac):
        async def run(self):
            await self.calls.until("paused")
            self.calls.remove("paused")
            raise EquipmentFailure("Door opened")

    (treat,) = await bench.schedule(codes.TREAT)
    async with run_device(bench.config(), Watchful(pause_at=(1, 5.0))):
        done = await bench.ended(treat)
    assert (done.cancellation.reason, bench.recorded(done)) == (
        "Door opened",
        [(1, 0, 5, "MACHINE")],
    )


async def test_an_unreadable_ledger_file_stops_nothing_and_no_object_is_deleted(bench):
    folder = bench.folder / "device" / "DEVICE"
    for part in ("steps", "objects"):
        (folder / part).mkdir(parents=True)
    (folder / "steps" / "1.2.json").write_text("{")
    record = rt.build_record([rt.Span(1, 0, 5)], bench.plan_path, fraction=1)
    kept = folder / "objects" / f"{rt.read_ref(record).sop_instance_uid}.dcm"
    kept.write_bytes(record)
    step = await bench.add(codes.ACQUIRE_CBCT)
    async with run_device(bench.config(), Imager()):
        await bench.ended(step)
    assert kept.read_bytes() == record


async def test_the_actuals_of_all_roles_are_merged(bench):
    class Gantry(Linac):
        async def actuals(self):
            return Actuals(gantry_deg=90)

    couch = Couch(Phantom(), ["lateral", "yaw"])
    await couch.move(CouchShift(lateral_mm=3))
    async with (
        run_device(bench.config(), Gantry(), couch),
        Link("TSM", bench.device, [ACTUALS_CONTEXT]) as link,
    ):
        assert await read_actuals(link) == Actuals(gantry_deg=90, support_deg=0, lateral_mm=3)
        couch.break_down()
        with pytest.raises(Refused, match="cannot be read"):
            await read_actuals(link)


async def test_an_observer_hears_the_room_and_claims_nothing(bench):
    class Listening(ObserverAdapter):
        heard = Log()

        async def step_changed(self, step):
            self.heard.append((step.kind, step.state))
            if step.state is State.SCHEDULED:
                raise KeyError("which is only logged")

        async def step_progressed(self, step, percent):
            self.heard.append(percent)

        async def signal_received(self, step, signal):
            self.heard.append(signal)

    step, signal = await bench.add(codes.TREAT), Signal(1, BeamState.ON)
    async with run_device(bench.config(), observer := Listening()) as device:
        await observer.heard.until((Kind.TREATMENT, State.SCHEDULED))
        bench.amend(step, progress=Progress(10, parameters=signal.parameters()))
        await observer.heard.until(signal)
        await device.request_cancel(step.uid, "Wrong room")
        await observer.heard.until((Kind.TREATMENT, State.CANCELED))
    assert observer.heard[:3] == [(Kind.TREATMENT, State.SCHEDULED), 10, signal]
    assert bench[step].cancellation.reason == "Wrong room"


def is_admitted(title, port):
    caller = AE(title)
    caller.add_requested_context(Verification)
    association = caller.associate(HOST, port, ae_title="DEVICE")
    admitted = association.is_established
    association.release()
    return admitted


async def test_only_the_configured_peers_may_associate_and_only_from_their_hosts(bench):
    elsewhere = replace(bench.storage.peer, ae_title="ARCHIVE", host="127.0.0.9")
    by_name = replace(bench.storage.peer, host="localhost")
    async with run_device(bench.config(storage=[by_name, elsewhere]), Imager()) as device:
        admitted = [
            title
            for title in ("TSM", "OST", "ARCHIVE", "STRANGER")
            if await to_thread.run_sync(is_admitted, title, device.port)
        ]
    assert admitted == ["TSM", "OST"]


async def test_the_storage_may_neither_send_events_nor_store_unasked(bench):
    async with run_device(bench.config(), Imager()), EventSender("OST", bench.device) as sender:
        with pytest.raises(Refused, match="Only the session manager"):
            await sender.report("1.2", ScpStatus(going_down=True, warm=True))
        with pytest.raises(Refused, match="did not ask"):
            await store("OST", bench.device, [bench.plan_path])


async def test_a_tls_listener_takes_only_a_trusted_certificate(bench):
    authority = trustme.CA()

    def context(purpose, signer):
        made = ssl.create_default_context(purpose)
        made.verify_mode = ssl.CERT_REQUIRED
        authority.configure_trust(made)
        signer.issue_cert(HOST).configure_cert(made)
        return made

    async def echo(tls):
        async with Link("TSM", replace(bench.device, tls=tls)) as link:
            await link.echo()

    async with run_device(bench.config(tls=context(ssl.Purpose.CLIENT_AUTH, authority)), Imager()):
        await echo(context(ssl.Purpose.SERVER_AUTH, authority))
        for untrusted in (None, context(ssl.Purpose.SERVER_AUTH, trustme.CA())):
            with pytest.raises(Unreachable):
                await echo(untrusted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ae_title": "SEVENTEEN LETTERS"}, "1 to 16"),
        ({"port": 70000}, "port 70000"),
        ({"profile": "tdw"}, "dpdw, tdw2 or ipdw"),
        ({"storage": []}, "at least one"),
        ({"poll_s": 0}, "above zero"),
        ({"tls": ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)}, "client certificate"),
    ],
)
async def test_a_bad_setting_is_named(bench, options, message):
    with pytest.raises(ValueError, match=message):
        bench.config(**options)


@pytest.mark.parametrize(
    ("adapters", "message"),
    [((), "at least one"), ((Imager,), "not an instance"), ((Linac(), Machine(Phantom())), "tdd")],
)
async def test_unfit_adapters_are_named(bench, adapters, message):
    with pytest.raises((ValueError, TypeError), match=message):
        async with run_device(bench.config(), *adapters):
            await anyio.sleep_forever()


async def test_errors_leave_the_block_unwrapped(bench):
    with pytest.raises(ListenError, match="cannot listen"):
        async with run_device(bench.config(port=bench.desk.peer.port), Imager()):
            await anyio.sleep_forever()
    with pytest.raises(KeyError):
        async with run_device(bench.config(), Imager()):
            raise KeyError


def test_a_hook_without_async_is_refused_when_the_class_is_made():
    with pytest.raises(TypeError, match=r"Forgetful\.beam_activated must be `async def`"):

        class Forgetful(MonitoringAdapter):
            def beam_activated(self, beam):
                pass
