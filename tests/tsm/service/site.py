"""A department of stock peers around `tsm serve`."""

from contextlib import ExitStack
from dataclasses import dataclass

import tomli_w
from pydicom import Dataset

from tests.support import stock_data as data
from tests.support.service_process import ServiceProcess, reserve_port
from tests.support.stock import Archive, Device
from tests.support.stock_tms import Tms

MONITORED = {"TDD": "tdd", "PPMS": "ppms"}
POSITIONING = {"PPAS": "ppas", "PPRS": "pprs", "PPD": "ppd-master"}

# Long enough for a busy machine wherever a test is not about running out of time.
_TIMING = {
    "beam_relay_ms": 20_000,
    "response_timeout_s": 30,
    "echo_interval_s": 20,
    "retry_first_s": 0.05,
    "retry_longest_s": 0.4,
}


@dataclass
class Booking:
    plan: Dataset
    instruction: Dataset
    uids: list

    @property
    def treat(self):
        return self.uids[-1]

    @property
    def monitor(self):
        return self.uids[-2]


class Site(ExitStack):
    """Change `config` and the peers as you need, then `start`. Devices are attributes too."""

    def __init__(self, folder, rooms, *, tms_title="TMS", afresh=False):
        super().__init__()
        titles = [title for devices in rooms.values() for title in devices]
        self.ports = {title: reserve_port(self) for title in ("TSM", tms_title, "OST", *titles)}
        self.tms, self.ost = Tms(tms_title, self.ports), Archive("OST", self.ports)
        self.devices = {title: Device(title, self.ports) for title in titles}
        vars(self).update({title.lower(): device for title, device in self.devices.items()})
        self.data_dir = folder / "data"
        self.entries = {t: {"ae_title": t, "port": port} for t, port in self.ports.items()}
        for devices in rooms.values():
            for title, role in devices.items():
                self.entries[title]["roles"] = [role]
        self.config = {
            "dicom": self.entries["TSM"],
            "http": {"port": reserve_port(self)},
            "timing": dict(_TIMING),
            "limits": {},
            "tms": self.entries[tms_title],
            "storage": [self.entries["OST"]],
            "rooms": [
                {"station": station, "devices": [self.entries[title] for title in devices]}
                for station, devices in rooms.items()
            ],
        }
        for peer in self.peers:
            self.callback(peer.stop)
        self.tsm = self.enter_context(ServiceProcess(folder / "tsm.toml", afresh=afresh))

    @property
    def peers(self):
        return self.tms, self.ost, *self.devices.values()

    def write_config(self):
        self.tsm.config_path.write_text(tomli_w.dumps(self.config))

    def start(self, **timing):
        self.config["timing"] |= timing
        for peer in self.peers:
            peer.start()
        self.write_config()
        self.tsm.start()
        return self

    def restart(self):
        """SIGKILL, and a new start on what `config` now says."""
        self.tsm.kill()
        for device in self.devices.values():
            device.hang_up()
        self.write_config()
        self.tsm.start()

    def book(self, *codes, plan=None, station="LINAC1", start=None):
        """Schedule steps at the TMS: by default a Treat step, monitored if there is a PPMS."""
        codes = codes or [data.MONITOR, data.TREAT]["PPMS" not in self.devices :]
        plan = plan or data.plan()
        booking = Booking(plan, data.instruction(plan), [])
        start = start or data.stamp()
        for code in codes:
            inputs = [self.ost.add(plan)]
            inputs += [self.tms.add(booking.instruction)] if code == data.TREAT else []
            step = data.workitem(code, station, plan, inputs, start)
            booking.uids.append(self.tms.schedule(step))
        return booking

    def begin(self):
        """Book and open a session, and have the devices claim their steps."""
        booking = self.book()
        self.tsm.open()
        if "PPMS" in self.devices:
            assert self.ppms.take() == booking.monitor
        assert self.tdd.take() == booking.treat
        return booking

    def make_ready(self, booking, beam=1):
        assert self.tdd.beam(booking.treat, beam, "ACTIVATED") == 0, self.tdd.comment
        if "PPMS" in self.devices:
            assert self.ppms.say(booking.monitor, "READY") == 0, self.ppms.comment
            self.tdd.expect(3, booking.monitor, MONITOR_STATE="READY")

    def switch_on(self, booking, beam=1):
        self.make_ready(booking, beam)
        assert self.tdd.beam(booking.treat, beam, "ON") == 0, self.tdd.comment

    def complete(self, booking):
        """End the steps with a record of the whole fraction, whose UID is returned."""
        record = data.record(booking.plan)
        self.tdd.finish(booking.treat, [self.tdd.output(record)])
        if "PPMS" in self.devices:
            self.ppms.expect(2, booking.monitor, ReasonForCancellation="TREATMENT FINISHED")
            self.ppms.finish(booking.monitor)
        return record.SOPInstanceUID

    def closed(self, station="LINAC1"):
        return self.tsm.wait_for(lambda view: view.session.phase == "closed", station)

    def reported(self, station="LINAC1"):
        """Wait until the session is closed and the outbox empty."""
        return self.tsm.wait_for(lambda v: v.session.phase == "closed" and not v.outbox, station)
