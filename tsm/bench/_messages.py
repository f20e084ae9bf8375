"""What the benchmark's devices say."""

from collections.abc import Iterable
from datetime import datetime

from protocols import InstanceRef
from protocols.dpdw import BeamState, MonitorState, Signal, codes
from protocols.net import IMPLICIT_VR
from protocols.ups import (
    PULL,
    PUSH,
    Attributes,
    Performed,
    Progress,
    ProgressReport,
    State,
    Workitem,
    changes,
    encode_event,
)
from tsm.bench import _wire as wire
from tsm.bench._wire import Request

TRANSACTION_UID = "2.25.1"
"""A Transaction UID belongs to one step, so every step may be given the same."""

BEAM = 1

_CHANGE_STATE = 1


def beam_event(state: BeamState) -> ProgressReport:
    return ProgressReport(Progress(parameters=Signal(BEAM, state).parameters()))


def monitor_update(deviation_mm: float, state: MonitorState | None = None) -> Attributes:
    return _update(Signal(monitor_state=state, deviation_mm=deviation_mm))


def ready(beam: int, activation: int | None) -> Attributes:
    return _update(Signal(beam, activation=activation, monitor_state=MonitorState.READY))


def _update(signal: Signal) -> Attributes:
    return changes(progress=Progress(parameters=signal.parameters()))


def final_update(step: Workitem, outputs: Iterable[InstanceRef] = ()) -> Attributes:
    now = datetime.now().astimezone()
    performed = Performed(step.stations[0], step.code or codes.TREAT, now, now, tuple(outputs))
    return changes(progress=Progress(100), performed=performed)


def on_and_off(step_uid: str) -> list[Request]:
    events = (encode_event(beam_event(state)) for state in (BeamState.ON, BeamState.OFF))
    return [
        Request(wire.N_EVENT_REPORT, PUSH, step_uid, type_id, information.encode(IMPLICIT_VR))
        for type_id, information in events
    ]


def setting(step_uid: str, update: Attributes) -> Request:
    update = update.merged(Attributes.of(TransactionUID=TRANSACTION_UID))
    return Request(wire.N_SET, PUSH, step_uid, None, update.encode(IMPLICIT_VR))


def completing(step_uid: str) -> Request:
    arguments = Attributes.of(ProcedureStepState=State.COMPLETED, TransactionUID=TRANSACTION_UID)
    return Request(wire.N_ACTION, PUSH, step_uid, _CHANGE_STATE, arguments.encode(IMPLICIT_VR))


def own_steps_query() -> Request:
    keys = Attributes.of(
        SOPInstanceUID=None, PatientID=None, ProcedureStepState=None, InputInformationSequence=None
    )
    return Request(wire.C_FIND, PULL, "", None, keys.encode(IMPLICIT_VR))
