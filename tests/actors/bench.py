"""A worklist whose every event and answer a test decides, in place of a session manager."""

from contextlib import asynccontextmanager
from dataclasses import replace
from datetime import datetime

import anyio

from actors import DeliveryAdapter, DeviceConfig, Peer
from actors.simulated import PlannedStep, SimulatedStorage, SimulatedTms
from protocols import new_uid, rt
from protocols.dpdw import Signal, codes
from protocols.net import Request
from protocols.ups import (
    Assigned,
    Cancellation,
    CancelRequested,
    EventReceiver,
    EventSender,
    Progress,
    ProgressReport,
    State,
    Workitem,
    changes,
)
from tests.support.environment import free_port

HOST = "127.0.0.1"
METERSETS = (100.0, 80.0, 60.0)
PLAN = rt.phantom_plan(metersets=METERSETS)


def now():
    return datetime.now().astimezone()


class Log(list):
    """A list that can be waited on."""

    def __init__(self):
        super().__init__()
        self._grown = anyio.Event()

    def append(self, entry):
        super().append(entry)
        self._grown.set()
        self._grown = anyio.Event()

    async def until(self, entry, times=1):
        while self.count(entry) < times:
            await self._grown.wait()


class _Tapped:
    def __init__(self, service, desk):
        self.abstract_syntaxes = service.abstract_syntaxes
        self._service, self._desk = service, desk

    async def handle(self, request: Request):
        desk = self._desk
        desk.requests.append(request.command)
        desk.before(request)
        response = await self._service.handle(request)
        if desk.loses(request):
            desk.restart_soon()
            await anyio.sleep_forever()
        return response


class Desk(SimulatedTms):
    def __init__(self, *args, **options):
        super().__init__(*args, **options)
        self.requests = Log()
        self.beam_states = Log()
        self.before = lambda request: None
        self.loses = lambda request: False
        self.on_beam = None

    def restart_soon(self):
        async def restart():
            await self.go_down()
            await self.come_back()

        self._tasks.start_soon(restart)

    def _services(self):
        services = [*super()._services(), EventReceiver(self._hear)]
        return [_Tapped(service, self) for service in services]

    async def _hear(self, caller, uid, event, received_at):
        signal = Signal.from_progress(event.progress)
        self.beam_states.append(f"{signal.beam_state} {signal.beam}")
        if self.on_beam:
            await self.on_beam(signal)


class Bench:
    def __init__(self, folder, desk, storage, sender, device):
        self.folder, self.desk, self.storage, self._sender = folder, desk, storage, sender
        self.device = device
        self.plan_path = folder / "plan.dcm"
        self.plan_path.write_bytes(PLAN)
        self.plan = rt.read_plan(self.plan_path)

    def config(self, **options):
        values = {
            "ae_title": self.device.ae_title,
            "port": self.device.port,
            "data_dir": self.folder / "device",
            "tsm": self.desk.peer,
            "storage": self.storage.peer,
            "station": "LINAC1",
            "retry_s": 0.01,
            "poll_s": 0.02,
        }
        return DeviceConfig(**values | options)

    async def schedule(self, *workitems):
        steps = [PlannedStep(code) for code in workitems]
        return await self.desk.schedule(self.plan_path, "LINAC1", steps)

    async def add(self, code, *objects, state=State.SCHEDULED, station="LINAC1"):
        """Add a step whose inputs are the plan and `objects`."""
        inputs = [await self.storage.add(self.plan_path)]
        for content in objects:
            inputs.append(replace(await self.storage.folder.add_bytes(content), retrieve_ae="OST"))
        item = Workitem.schedule(
            new_uid(),
            code=code,
            label="",
            station=codes.station(station),
            patient=self.plan.patient,
            study_uid=self.plan.ref.study_uid,
            start=now(),
            inputs=inputs,
        )
        if state is not State.SCHEDULED:
            item = item.forced(state, now(), transaction_uid=new_uid())
        self.desk.worklist.add(item)
        return item

    def amend(self, item, **values):
        self.desk.worklist.replace(self[item].amended(changes(**values), now()))

    def force(self, item, state):
        self.desk.worklist.replace(self[item].forced(state, now()))

    def __getitem__(self, item):
        return self.desk.worklist[item.uid]

    async def tell(self, item, event):
        await self._sender.report(item.uid, event)

    async def assign(self, item):
        await self.tell(item, Assigned(item.stations))

    async def signal(self, item, **values):
        await self.tell(item, ProgressReport(Progress(parameters=Signal(**values).parameters())))

    async def ask_to_stop(self, item, code=codes.DOCTOR_CANCELLED, reason="Stop"):
        await self.tell(item, CancelRequested("TSM", Cancellation(code, reason)))

    async def until(self, item, condition):
        await self.desk.wait_for(lambda _: condition(self[item]))
        return self[item]

    async def ended(self, item):
        return await self.until(item, lambda step: step.state.is_final)

    def path(self, ref):
        holder = self.storage if ref.retrieve_ae == "OST" else self.desk
        return holder.folder.path(ref.sop_instance_uid)

    def recorded(self, item):
        """Each beam of the step's one record, as number, start, end and termination."""
        (ref,) = item.outputs
        return [
            (beam.beam, beam.start_meterset, beam.end_meterset, str(beam.termination))
            for beam in rt.read_record(self.path(ref)).beams
        ]

    def device_files(self):
        return [path for path in (self.folder / "device").rglob("*") if path.is_file()]


@asynccontextmanager
async def open_bench(folder):
    tsm, ost, device = (Peer(title, HOST, free_port()) for title in ("TSM", "OST", "DEVICE"))
    async with (
        SimulatedStorage(ost, folder / "ost", peers=[device, tsm]) as storage,
        Desk(tsm, folder / "tsm", peers=[device], storage=[ost]) as desk,
        EventSender("TSM", device) as sender,
    ):
        yield Bench(folder, desk, storage, sender, device)


class Linac(DeliveryAdapter):
    """Notes what it is asked. At `pause_at`, a beam and a meterset, it radiates until held."""

    def __init__(self, pause_at=None):
        self.calls = Log()
        self.counter = 0.0
        self.pause_at = pause_at

    async def prepare_beam(self, beam):
        self.counter = beam.meterset

    async def beam_on(self, beam):
        self.calls.append(f"on {beam.number} from {beam.meterset:g}")
        if self.pause_at and self.pause_at[0] == beam.number:
            self.counter, self.pause_at = self.pause_at[1], None
            await beam.report_meterset(self.counter)
            self.calls.append("paused")
            await self.while_paused()
        self.counter = beam.end_meterset

    async def while_paused(self):
        await anyio.sleep_forever()

    async def beam_off(self, beam):
        self.calls.append(f"off {beam.number}")
        return self.counter

    @property
    def ons(self):
        return [call for call in self.calls if call.startswith("on")]
