"""The five UPS events (PS3.4 CC.2.4): when each is due, and its attributes."""

from dataclasses import dataclass, replace
from typing import TypeAlias

from protocols import Code
from protocols.net import Refused
from protocols.ups import _content as content
from protocols.ups._attributes import Attributes
from protocols.ups._legacy import modernised
from protocols.ups._rules import is_percent
from protocols.ups._status import Status
from protocols.ups._values import STATES, Cancellation, Progress, State
from protocols.ups._workitem import Workitem

_STATIONS = "ScheduledStationNameCodeSequence"
_PERFORMERS = "ScheduledHumanPerformersSequence"


@dataclass(frozen=True, slots=True)
class StateReport:
    """Event 1: a step's state and input readiness."""

    state: State
    ready: bool
    cancellation: Cancellation | None = None

    @classmethod
    def of(cls, item: Workitem) -> "StateReport":
        """Report `item` as it stands."""
        why = item.cancellation if item.state is State.CANCELED else None
        return cls(item.state, item.ready, why and Cancellation(why.code, why.reason))


@dataclass(frozen=True, slots=True)
class CancelRequested:
    """Event 2: someone asks the performer to stop."""

    requesting_ae: str
    cancellation: Cancellation


@dataclass(frozen=True, slots=True)
class ProgressReport:
    """Event 3: a step's progress."""

    progress: Progress


@dataclass(frozen=True, slots=True)
class ScpStatus:
    """Event 4: the SCP is going down, or has restarted. If `warm`, it keeps its lists."""

    going_down: bool
    warm: bool


@dataclass(frozen=True, slots=True)
class Assigned:
    """Event 5: a step is given to stations or people."""

    stations: tuple[Code, ...]
    performers: tuple[Code, ...] = ()
    organization: str = ""


Event: TypeAlias = StateReport | CancelRequested | ProgressReport | ScpStatus | Assigned


def events_between(before: Workitem | None, after: Workitem) -> tuple[Event, ...]:
    """Return the events that a change owes to subscribers, whoever made it.

    `before` is None for a new step. A change of progress parameters alone raises event 3 too.
    """
    if before is None:
        assigned = _assignment(after)
        is_assigned = assigned != Assigned(())
        return (StateReport.of(after), assigned) if is_assigned else (StateReport.of(after),)
    events: list[Event] = []
    old, new = before.attributes, after.attributes
    if before.state is State.SCHEDULED and after.state.is_final:
        events.append(StateReport(State.IN_PROGRESS, after.ready))  # PS3.4 CC.2.2.3
    if before.progress != after.progress:
        events.append(ProgressReport(after.progress))
    readiness_changed = old.text("InputReadinessState") != new.text("InputReadinessState")
    if before.state is not after.state or readiness_changed:
        events.append(StateReport.of(after))
    if any(old.items(keyword) != new.items(keyword) for keyword in (_STATIONS, _PERFORMERS)):
        events.append(_assignment(after))
    return tuple(events)


def _assignment(item: Workitem) -> Assigned:
    people = item.attributes.items(_PERFORMERS)
    codes = (content.read_code(person, "HumanPerformerCodeSequence") for person in people)
    organization = item.attributes.first(_PERFORMERS).text("HumanPerformerOrganization")
    return Assigned(item.stations, tuple(code for code in codes if code), organization)


def encode_event(event: Event) -> tuple[int, Attributes]:
    """Return the Event Type ID and the Event Information (table CC.2.4-1)."""
    match event:
        case ProgressReport(progress):
            return 3, content.progress_attributes(progress)
        case StateReport(state, ready, cancellation):
            report = Attributes.of(
                ProcedureStepState=state, InputReadinessState=content.readiness(ready)
            )
            return 1, report.merged(content.reason_attributes(cancellation or Cancellation()))
        case CancelRequested(requesting_ae, cancellation):
            request = content.request_attributes(cancellation)
            return 2, request.merged(Attributes.of(RequestingAE=requesting_ae))
        case ScpStatus(going_down, warm):
            lists = "WARM START" if warm else "COLD START"
            return 4, Attributes.of(
                SCPStatus="GOING DOWN" if going_down else "RESTARTED",
                SubscriptionListStatus=lists,
                UnifiedProcedureStepListStatus=lists,
            )
        case Assigned(stations, performers, organization):
            return 5, content.only_given(
                ScheduledStationNameCodeSequence=content.code_items(*stations),
                HumanPerformerCodeSequence=content.code_items(*performers),
                HumanPerformerOrganization=organization,
            )


def decode_event(type_id: int | None, attributes: Attributes) -> Event:
    """Undo `encode_event`. Raises Refused with the status to answer."""
    text = attributes.text
    match type_id:
        case 3:
            return _read_progress_report(attributes)
        case 1:
            state = STATES.get(text("ProcedureStepState").upper())
            if state is None:
                raise Refused(Status.INVALID_ARGUMENT, "ProcedureStepState is missing or unknown")
            why = content.read_cancellation(attributes)
            ready = text("InputReadinessState") == "READY"
            return StateReport(state, ready, why if why.code or why.reason else None)
        case 2:
            return CancelRequested(text("RequestingAE"), content.read_cancellation(attributes))
        case 4:
            if text("SCPStatus") not in ("RESTARTED", "GOING DOWN"):
                raise Refused(Status.INVALID_ARGUMENT, "SCPStatus is missing or unknown")
            lists = (text("SubscriptionListStatus"), text("UnifiedProcedureStepListStatus"))
            warm = all(status.startswith("WARM") for status in lists)
            return ScpStatus(text("SCPStatus") == "GOING DOWN", warm)
        case 5:
            return Assigned(
                content.read_codes(attributes, _STATIONS),
                content.read_codes(attributes, "HumanPerformerCodeSequence"),
                text("HumanPerformerOrganization"),
            )
    raise Refused(Status.NO_SUCH_EVENT, f"UPS has no event type {type_id}")


def _read_progress_report(attributes: Attributes) -> ProgressReport:
    if not attributes.items(content.PROGRESS):
        attributes = modernised(attributes)
    if len(attributes.items(content.PROGRESS)) != 1:
        raise Refused(Status.INVALID_ARGUMENT, "A progress report needs one item in (0074,1002)")
    progress = content.progress_in(attributes)
    if progress.percent is not None and not is_percent(progress.percent):
        progress = replace(progress, percent=None)  # no ground to refuse what may be a beam-off
    return ProgressReport(progress)
