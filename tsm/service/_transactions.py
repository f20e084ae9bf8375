"""Names the messages of a session's trail by the IHE-RO transactions that they carry."""

from collections.abc import Collection, Iterable
from datetime import datetime

from pydicom.uid import UID, SpatialRegistrationStorage

from protocols import InstanceRef, rt
from protocols.dpdw import BeamState, Kind, Signal
from protocols.net import Command, Exchange, Refused
from protocols.ups import (
    PUSH,
    Assigned,
    Attributes,
    CancelRequested,
    MalformedData,
    ProgressReport,
    State,
    StateReport,
    Workitem,
    decode_event,
    progress_in,
)
from tsm.session.state import TREATING, Session
from tsm.views import Deviation, MessageEntry

_WATCH_ACTIONS = {2: "Request Cancel", 3: "Subscribe", 4: "Unsubscribe", 5: "Suspend"}


def describe(
    session: Session, exchanges: Iterable[Exchange], own_ae: str, archives: Collection[str]
) -> tuple[tuple[MessageEntry, ...], tuple[Deviation, ...]]:
    """The messages, and the deviations that monitors reported in them."""
    messages, deviations = [], []
    for exchange in exchanges:
        at = datetime.fromtimestamp(exchange.started_at).astimezone()
        uid, upstream = exchange.sop_instance_uid, exchange.called_ae in archives
        try:
            content = Attributes.decode(exchange.data, exchange.transfer_syntax)
            transaction, detail = _name(session, exchange, content, upstream)
            deviation_mm = Signal.from_attributes(content).deviation_mm
        except (MalformedData, Refused):
            transaction, detail, deviation_mm = "UPS", "malformed", None
        if deviation_mm is not None and exchange.called_ae == own_ae and not exchange.status:
            deviations.append(Deviation(at=at, deviation_mm=deviation_mm))
        step = session.find(uid)
        about = step.item.label if step else "session" if uid == session.uid else ""
        messages.append(
            MessageEntry(
                at=at,
                source=exchange.calling_ae,
                target=exchange.called_ae,
                transaction=transaction,
                summary=" · ".join(filter(None, (exchange.command.label, detail, about))),
                step_uid=uid if step else "",
                status=exchange.status,
                duration_ms=exchange.duration_ms,
            )
        )
    return tuple(messages), tuple(deviations)


def _name(
    session: Session, exchange: Exchange, content: Attributes, upstream: bool
) -> tuple[str, str]:
    step = session.find(exchange.sop_instance_uid)
    treats = step is not None and step.kind in TREATING
    match exchange.command:
        case Command.C_FIND:
            return ("RO-17" if upstream else "RO-DPD-01"), "query"
        case Command.C_MOVE:
            return ("RO-18" if upstream else "RO-20"), "retrieve"
        case Command.C_STORE:
            return _storing(exchange)
        case Command.N_GET:
            return ("UPS", "read") if exchange.sop_class_uid == PUSH else ("RO-DPD-02", "actuals")
        case Command.N_CREATE:
            aux = step is not None and step.kind is Kind.ADJUSTMENT and step.beside
            return ("RO-DPD-17" if upstream else "RO-DPD-14" if aux else "RO-DPD-03"), "create"
        case Command.N_ACTION if exchange.type_id == 1:
            state = content.text("ProcedureStepState")
            return (
                "RO-19" if state == State.IN_PROGRESS else "RO-DPD-18" if upstream else "RO-25"
            ), state
        case Command.N_ACTION:
            action = _WATCH_ACTIONS.get(exchange.type_id or 0, "")
            return ("UPS" if exchange.type_id == 2 else "RO-DPD-09"), action
        case Command.N_EVENT_REPORT:
            return _event(session, exchange, content)
    if signalled := _signal(Signal.from_attributes(content)):
        return signalled
    item = Workitem("", content)
    if item.performed or item.cancellation:
        return ("RO-DPD-17" if upstream else "RO-21"), "final update"
    return ("RO-26" if treats else "RO-27"), _progress(content)


def _storing(exchange: Exchange) -> tuple[str, str]:
    ref = InstanceRef(exchange.sop_class_uid, exchange.sop_instance_uid)
    what = UID(exchange.sop_class_uid).name.removesuffix(" Storage")
    if exchange.sop_class_uid == SpatialRegistrationStorage:
        return "RO-DPD-04", what
    if rt.is_instruction(ref):
        return "RO-20", what
    return ("RO-18" if rt.is_plan(ref) else "RO-23" if rt.is_record(ref) else "RO-22"), what


def _event(session: Session, exchange: Exchange, content: Attributes) -> tuple[str, str]:
    match decode_event(exchange.type_id, content):
        case ProgressReport(progress):
            return _signal(Signal.from_progress(progress)) or ("RO-DPD-09", _progress(content))
        case StateReport(state, _, _) if exchange.sop_instance_uid == session.uid:
            return "RO-DPD-23", state
        case StateReport(State.SCHEDULED, ready, _):
            step = session.find(exchange.sop_instance_uid)
            offered = ready and step is not None and step.device == exchange.called_ae
            return ("RO-DPD-20" if offered else "RO-DPD-09"), "READY" if ready else "INCOMPLETE"
        case StateReport(state, _, _):
            return "RO-DPD-09", state
        case Assigned():
            return "RO-DPD-20", "assigned"
        case CancelRequested(_, cancellation):
            return "RO-DPD-24", f"stop: {cancellation.reason}"
        case status:
            return "UPS", "GOING DOWN" if status.going_down else "RESTARTED"


def _signal(signal: Signal) -> tuple[str, str] | None:
    if signal.beam_state:
        switches = signal.beam_state in (BeamState.ON, BeamState.OFF)
        return ("RO-DPD-07" if switches else "RO-DPD-10"), f"beam {signal.beam} {signal.beam_state}"
    deviation = "" if signal.deviation_mm is None else f"{signal.deviation_mm:.1f} mm"
    if signal.monitor_state or deviation:
        return "RO-DPD-19", f"{signal.monitor_state or ''} {deviation}".strip()
    return ("RO-DPD-23", signal.resolution) if signal.resolution else None


def _progress(content: Attributes) -> str:
    percent = progress_in(content).percent
    return "progress" if percent is None else f"{percent:g}%"
