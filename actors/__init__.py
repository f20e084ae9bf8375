"""The vendor's kit: subclass a role's adapter, write what the device does, and run it.

docs/adapters.md is the tutorial. `actors.simulated` has a device built on each class.
"""

from actors._acquisition import AcquisitionAdapter
from actors._adapter import Adapter, Input, Session, Step, StepSummary
from actors._bridge import DeviceThread, blocking, wait
from actors._config import DeviceConfig
from actors._delivery import DeliveryAdapter, TreatmentBeam
from actors._device import Device, run_device, serve
from actors._errors import EquipmentFailure, StepCancelled
from actors._monitoring import Beam, MonitoringAdapter, MonitoringStep
from actors._observer import ObserverAdapter
from actors._positioning import PositioningAdapter
from actors._registration import RegistrationAdapter
from actors._verifier import MachineParameterVerifier
from protocols.net import Peer
from protocols.rt import Axis, CouchShift

__all__ = [
    "AcquisitionAdapter",
    "Adapter",
    "Axis",
    "Beam",
    "CouchShift",
    "DeliveryAdapter",
    "Device",
    "DeviceConfig",
    "DeviceThread",
    "EquipmentFailure",
    "Input",
    "MachineParameterVerifier",
    "MonitoringAdapter",
    "MonitoringStep",
    "ObserverAdapter",
    "Peer",
    "PositioningAdapter",
    "RegistrationAdapter",
    "Session",
    "Step",
    "StepCancelled",
    "StepSummary",
    "TreatmentBeam",
    "blocking",
    "run_device",
    "serve",
    "wait",
]
