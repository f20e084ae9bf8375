"""Simulated devices around one phantom, with a TMS and an Object Storage to serve them.

The devices use only what `actors` offers to any vendor.
"""

from actors.simulated._machine import Machine, integrated_machine
from actors.simulated._monitor import Monitor
from actors.simulated._observer import Observer
from actors.simulated._phantom import Phantom
from actors.simulated._positioning import AuxCouch, Couch, Imager, Registrar
from actors.simulated._simulated import SimulatedDevice
from actors.simulated._storage import SimulatedStorage
from actors.simulated._tms import PlannedStep, SimulatedTms

__all__ = [
    "AuxCouch",
    "Couch",
    "Imager",
    "Machine",
    "Monitor",
    "Observer",
    "Phantom",
    "PlannedStep",
    "Registrar",
    "SimulatedDevice",
    "SimulatedStorage",
    "SimulatedTms",
    "integrated_machine",
]
