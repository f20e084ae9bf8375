"""One request against a fresh worklist, and what must hold afterwards whatever the request was.

Both the hypothesis tests and the atheris harness drive this.
"""

from contextlib import suppress
from types import SimpleNamespace

from pydantic import TypeAdapter

from protocols.dpdw import BeamState, Delivery, Signal, tms_progress
from protocols.net import Caller, Command, Peer, Refused, Request
from protocols.ups import (
    FILTERED_GLOBAL_UID,
    PULL,
    PUSH,
    Attributes,
    Cancellation,
    CancelRequested,
    EventReceiver,
    Progress,
    ProgressReport,
    Provider,
    ScpStatus,
    State,
    StateReport,
    Status,
    Workitem,
    Worklist,
    changes,
    encode_event,
)
from tests.protocols.ups.samples import FAILURE, HOLDER, LINAC1, PERFORMED, in_state, scheduled

STEPS = tuple(in_state(state, f"1.2.3.{n}") for n, state in enumerate(State))
UIDS = (*(item.uid for item in STEPS), FILTERED_GLOBAL_UID, "1.2.3.9", "")
_SCHEDULED, _RUNNING = UIDS[:2]
_OWNER = Attributes.of(TransactionUID=HOLDER)
_WATCHER = Attributes.of(ReceivingAE="WATCHER", DeletionLock="TRUE")
_KEYS = Attributes.of(
    PatientName="Phan*",
    PatientBirthDate="19990101-",
    ScheduledProcedureStepStartDateTime="20260309000000-0500-20260310",
    InputInformationSequence=[],
).merged(changes(stations=[LINAC1]))
_WHY = Cancellation(FAILURE, "Fantôme")
_EVENTS = (
    StateReport(State.CANCELED, True, _WHY),
    CancelRequested("TMS", _WHY),
    ProgressReport(Progress(5, parameters=Signal(1, BeamState.ON, 2, deviation_mm=1).parameters())),
    ScpStatus(going_down=False, warm=True),
)

# Command, type ID, instance and data set: each succeeds as it stands.
GOOD_REQUESTS = (
    (
        Command.N_CREATE,
        None,
        "1.2.3.9",
        scheduled(parameters=Delivery(True, "水", 1, 2).parameters()).attributes,
    ),
    (Command.N_GET, None, _RUNNING, Attributes()),
    (Command.N_SET, None, _RUNNING, tms_progress(50, 1).merged(_OWNER)),
    (Command.N_SET, None, _RUNNING, changes(performed=PERFORMED, cancellation=_WHY).merged(_OWNER)),
    (Command.N_SET, None, _SCHEDULED, changes(ready=False, stations=[LINAC1])),
    (Command.N_ACTION, 1, _RUNNING, Attributes.of(ProcedureStepState="COMPLETED").merged(_OWNER)),
    (Command.N_ACTION, 2, _SCHEDULED, encode_event(_EVENTS[1])[1]),
    (Command.N_ACTION, 3, FILTERED_GLOBAL_UID, _KEYS.merged(_WATCHER)),
    (Command.N_ACTION, 4, _RUNNING, _WATCHER),
    (Command.N_ACTION, 5, FILTERED_GLOBAL_UID, _WATCHER),
    (Command.C_FIND, None, "", _KEYS),
    *((Command.N_EVENT_REPORT, n, _RUNNING, data) for n, data in map(encode_event, _EVENTS)),
)

_JOURNAL = TypeAdapter(Workitem)
_PROPERTIES = (
    *("state", "ready", "label", "code", "stations", "patient", "study_uid", "scheduled_start"),
    *("inputs", "outputs", "parameters", "progress", "performed", "cancellation"),
)
_NEVER_CALLED = Peer("WATCHER", "127.0.0.1", 0)  # the worklist is not opened, so it sends nothing


async def _on_event(caller, uid, event, received_at):
    if isinstance(event, ProgressReport):
        Signal.from_progress(event.progress)
    encode_event(event)


async def check_request(command, type_id, uid, syntax, data):
    """Return the request's status. Any exception is a defect."""
    worklist = Worklist("TMS", [_NEVER_CALLED])
    for item in STEPS:
        worklist.add(item)
    service = EventReceiver(_on_event) if command is Command.N_EVENT_REPORT else Provider(worklist)

    async def check_answer(response):
        answer = Attributes.decode(response.data, syntax)
        if "TransactionUID" in answer:  # only ever the echo of what the caller itself sent
            assert command in (Command.N_ACTION, Command.N_SET)
            assert HOLDER not in answer.text("TransactionUID") or HOLDER.encode() in data

    request = Request(
        command=command,
        caller=Caller("DEVICE", "127.0.0.1"),
        abstract_syntax=PULL,
        transfer_syntax=syntax,
        sop_class_uid=PUSH,
        sop_instance_uid=uid,
        type_id=type_id,
        data=data,
        origin=SimpleNamespace(pending=check_answer),
    )
    try:
        response = await service.handle(request)
    except Refused as refusal:
        _check_refusal(refusal, worklist)
        return Status(refusal.status)
    await check_answer(response)
    _check_steps(worklist.items, data)
    return Status(response.status)


def _check_refusal(refusal, worklist):
    assert refusal.comment.isascii()
    assert refusal.comment
    assert worklist.items == STEPS


def _check_steps(items, data):
    assert items[2:4] == STEPS[2:], "a final step changed"
    assert items[1] == STEPS[1] or HOLDER.encode() in data, "a stranger changed a claimed step"
    assert [item.patient for item in items[:4]] == [item.patient for item in STEPS]
    for item in items:
        if not any(item is step for step in STEPS):
            restored = _JOURNAL.validate_json(_JOURNAL.dump_json(item))
            for name in _PROPERTIES:
                assert getattr(restored, name) == getattr(item, name)
            with suppress(Refused):
                Signal.from_attributes(item.attributes)
                Delivery.from_parameters(item.parameters)
