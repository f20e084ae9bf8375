"""The rules for a DPDW device of each role, as the conformance statement binds the profile."""

from collections.abc import Callable, Iterator
from dataclasses import astuple

from pydicom import uid

from protocols import rt
from protocols.dpdw import BeamState, MonitorState, Role
from protocols.net import Command
from protocols.ups import PUSH, State
from tsm.conformance import _performer as performer
from tsm.conformance._message import SIGNALS, Message, code
from tsm.conformance._performer import beam_number, whole_number
from tsm.conformance._rules import Rules, Scenario, Seen, equal, listed, same
from tsm.conformance._session import NOT_READY, POSITIONERS, Session, beam_state, inputs_of

_MATRIX = "RegistrationSequence>MatrixRegistrationSequence>MatrixSequence"
_IMAGE_OF_WORKITEM = {
    **dict.fromkeys(map(str, range(121702, 121707)), uid.RTImageStorage),
    **dict.fromkeys(("121707", "121708"), uid.CTImageStorage),
}
_BUDGETS_TO_HOLD = 10
_SAME_SHIFT = 0.2
"""In millimetres and degrees."""


def _is(*roles: Role) -> Callable[[Session], bool]:
    return lambda e: e.role in roles


def _acknowledges(transaction: str, when: Callable[[Session], object]) -> Rules[Session]:
    rules = Rules[Session](transaction, when)
    rules.status("acknowledged", lambda e: e.events.get(transaction, ()))
    return rules


def _came(e: Session, name: str) -> Iterator[Seen]:
    if name in e.awaited:
        yield Seen(e.awaited[name], "sent" if e.awaited[name] else "never sent")


def _word(rules: Rules[Session], concept: str, words: type[BeamState | MonitorState]) -> None:
    @rules.rule("word", SIGNALS, f"{concept} as TEXT: {', '.join(words)}")
    def _(e: Session) -> Iterator[Seen]:
        for item in filter(None, (each.signal(concept) for each in e.messages)):
            kind, word = item.text("ValueType"), item.text("TextValue")
            yield Seen(kind == "TEXT" and word in list(words), f"{kind} {word}")


# Every device

SESSION = _acknowledges("RO-DPD-23", lambda e: True)
START = _acknowledges("RO-DPD-20", lambda e: e.role is not Role.OBSERVER)


@START.rule("waits", "InputReadinessState", "no claim before READY")
def _(e: Session) -> Iterator[Seen]:
    early = [each for each in e.state_changes if each in e.messages[: e.offered_at]]
    if early or e.claim:
        yield Seen(not early, "claimed while INCOMPLETE" if early else "claimed when READY")


@START.rule("claims", "an N-ACTION", "a claim, once events 1 and 5 say READY")
def _(e: Session) -> Iterator[Seen]:
    return _came(e, "claim")


CLAIM = performer.claiming(Rules[Session]("RO-19"))
MOVES = Rules[Session]("RO-18", lambda e: e.sent(Command.C_MOVE))
performer.moving(MOVES, lambda e: e.sent(Command.C_MOVE))
RESULTS = Rules[Session]("outputs", lambda e: e.must_yield or e.results)
performer.storing(RESULTS, lambda e: e.results)
FINAL = performer.final_update(Rules[Session]("RO-21"))
END = performer.ending(Rules[Session]("RO-25"))
STOP = _acknowledges("RO-DPD-24", lambda e: e.role is Role.PPMS or e.ending is State.CANCELED)
DATA = Rules[Session]("PS3.5")
DATA.encoding(lambda e: [m for m in e.messages if m.command is not Command.C_STORE])
ACTUALS = Rules[Session]("RO-DPD-02", _is(Role.TDD, *POSITIONERS))
ACTUALS.status("answered", lambda e: [e.actuals])

# Acquisition

ACQUISITION = Rules[Session]("RO-22", _is(Role.PPAS))


def _image_class(e: Session) -> str | None:
    return _IMAGE_OF_WORKITEM.get(e.step.code.value) if e.step.code else None


@ACQUISITION.rule("images", "the workitem's kind of image", "stored to the Object Storage")
def _(e: Session) -> Iterator[Seen]:
    wanted = _image_class(e)
    return performer.stored_to(e, e.stored_as(wanted) if wanted else e.stored, e.storage)


@ACQUISITION.rule(
    "dose-report", "an X-Ray Radiation Dose SR", "stored to the Object Storage", when=_image_class
)
def _(e: Session) -> Iterator[Seen]:
    return performer.stored_to(e, e.stored_as(uid.XRayRadiationDoseSRStorage), e.storage)


# Registration and positioning

CORRECTION = Rules[Session]("RO-DPD-04", _is(Role.PPRS, *POSITIONERS))


@CORRECTION.rule("stored", "a Spatial Registration", "stored to the TSM", when=_is(Role.PPRS))
def _(e: Session) -> Iterator[Seen]:
    return performer.stored_to(e, e.registrations, e.worklist)


CORRECTION.attribute(
    "rigid",
    lambda e: e.registrations,
    f"{_MATRIX}>FrameOfReferenceTransformationMatrixType",
    equal("RIGID"),
)


@CORRECTION.rule("frames", "RegistrationSequence", "a rigid map of today's frame to the plan's")
def _(e: Session) -> Iterator[Seen]:
    for each in e.registrations:
        try:
            yield Seen(True, _spelled(rt.read_shift(each.file, e.plan)))
        except rt.UnreadableObject as error:
            yield Seen(False, str(error))


def _spelled(shift: rt.CouchShift) -> str:
    return "{:.1f} {:.1f} {:.1f} mm, {:.1f} {:.1f} {:.1f} degrees".format(*astuple(shift))


REQUEST = Rules[Session]("RO-DPD-03", lambda e: e.role is Role.PPRS or e.run == "with-aux")


@REQUEST.rule("created", "an N-CREATE", "a new step, which PS3.4 CC.2.5 lets the TSM accept")
def _(e: Session) -> Iterator[Seen]:
    yield from (Seen(each.succeeded, each.outcome) for each in e.created)
    if e.end and not e.created:
        yield Seen(False, "never sent")


REQUEST.attribute("class", lambda e: e.created, "AffectedSOPClassUID", equal(PUSH))
REQUEST.attribute(
    "patient", lambda e: e.created, "PatientID", same("the step's", lambda e: e.step.patient.id)
)


@REQUEST.rule("workitem", "ScheduledWorkitemCodeSequence", "(121722, DCM)")
def _(e: Session) -> Iterator[Seen]:
    for each in e.created:
        found = code(each.content, "ScheduledWorkitemCodeSequence")
        yield Seen(found == ("121722", "DCM"), "({}, {})".format(*found))


@REQUEST.rule("input", "InputInformationSequence", "1 Spatial Registration, already at the TSM")
def _(e: Session) -> Iterator[Seen]:
    for each in e.created:
        at_tsm = {
            m.text("SOPInstanceUID")
            for m in e.registrations
            if m.receiver == e.worklist and e.in_order(m, each)
        }
        count = len(at_tsm.intersection(inputs_of(each)))
        yield Seen(count == 1, f"{count} at the TSM")


HAND_OVER = Rules[Session]("RO-DPD-14", lambda e: e.run == "with-aux")
HAND_OVER.attribute(
    "station",
    lambda e: e.created,
    "ScheduledStationNameCodeSequence>CodeValue",
    same("the auxiliary device's AE title", lambda e: e.aux),
)

INSTRUCTION = Rules[Session]("RO-DPD-08", _is(*POSITIONERS))


@INSTRUCTION.rule("retrieved", "the correction at the TSM", "retrieved")
def _(e: Session) -> Iterator[Seen]:
    (correction,) = filter(rt.is_registration, e.step.inputs)
    return performer.retrieved(e, e.sent(Command.C_MOVE), correction.sop_instance_uid)


def _reports_the_move(rules: Rules[Session], at: str, holder: Callable[[Session], str]) -> None:
    @rules.rule("stored", "a Spatial Registration of the move", f"stored to the {at}")
    def _(e: Session) -> Iterator[Seen]:
        return performer.stored_to(e, e.results, holder(e))

    @rules.rule("applied", "the move in the result", "the correction, on the axes that moved")
    def _(e: Session) -> Iterator[Seen]:
        for each in e.results:
            try:
                made = rt.read_shift(each.file, e.plan)
            except rt.UnreadableObject:
                continue
            pairs = list(zip(astuple(made), astuple(e.correction), strict=True))
            moved = [(a, b) for a, b in pairs if abs(a) > _SAME_SHIFT or e.run == "with-aux"]
            fits = bool(moved) and all(abs(a - b) <= _SAME_SHIFT for a, b in moved)
            yield Seen(fits, _spelled(made), _spelled(e.correction))


MASTER = Rules[Session]("RO-DPD-05", _is(Role.PPD_MASTER))
_reports_the_move(MASTER, "Object Storage", lambda e: e.storage)
AUX = Rules[Session]("RO-DPD-15", _is(Role.PPD_AUX))
_reports_the_move(AUX, "TSM", lambda e: e.worklist)

# Monitoring

RELAY = _acknowledges("RO-DPD-10", _is(Role.PPMS))
BEAM_ON = _acknowledges("RO-DPD-07", _is(Role.PPMS))


@BEAM_ON.rule("in-time", "the answer to ON", "within the relay's budget")
def _(e: Session) -> Iterator[Seen]:
    for each in (each for each in e.events.get("RO-DPD-07", ()) if each.succeeded):
        fits = each.duration_ms <= e.relay_ms
        yield Seen(fits, f"{each.duration_ms:.1f} ms", f"within {e.relay_ms:g} ms")


READINESS = Rules[Session]("RO-DPD-19", _is(Role.PPMS))


@READINESS.rule("ready", SIGNALS, "READY, after each activation and each decision")
def _(e: Session) -> Iterator[Seen]:
    for each in e.activations:
        yield Seen(each.ready is not None, "READY" if each.ready else "never sent")


performer.carries_the_claim(READINESS, lambda e: e.monitor_signals)
_word(READINESS, "MONITOR_STATE", MonitorState)


@READINESS.rule("beam", SIGNALS, "READY names the activated beam")
def _(e: Session) -> Iterator[Seen]:
    for each in e.activations:
        if each.ready:
            number, found = beam_number(each.ready)
            yield Seen(number == each.beam, found, f"beam {each.beam}")


@READINESS.rule("activation", SIGNALS, "READY echoes ACTIVATION, as NUMERIC")
def _(e: Session) -> Iterator[Seen]:
    for each in e.activations:
        if each.ready:
            item = each.ready.signal("ACTIVATION")
            found = f"{item.text('ValueType')} {item.text('NumericValue')}" if item else "absent"
            yield Seen(whole_number(item) == each.number, found, f"NUMERIC {each.number}")


@READINESS.rule(
    "out-of-tolerance",
    SIGNALS,
    "OUT_OF_TOLERANCE when the phantom is moved",
    when=lambda e: e.run == "interrupted",
)
def _(e: Session) -> Iterator[Seen]:
    return _came(e, "out-of-tolerance")


REPORT = Rules[Session]("RO-DPD-16", lambda e: e.role is Role.PPMS and e.must_yield)


@REPORT.rule("stored", "a Comprehensive SR", "stored to the Object Storage")
def _(e: Session) -> Iterator[Seen]:
    return performer.stored_to(e, e.results, e.storage)


# Delivery

ACTIVATION = Rules[Session]("RO-DPD-10", _is(Role.TDD))
_word(ACTIVATION, "BEAM_STATE", BeamState)


@ACTIVATION.rule("step", "the command's SOP class and instance", "UPS Push, and the Treat step")
def _(e: Session) -> Iterator[Seen]:
    for each in e.beam_signals:
        kind = "Requested" if each.command is Command.N_SET else "Affected"
        found = each.text(f"{kind}SOPClassUID"), each.text(f"{kind}SOPInstanceUID")
        yield Seen(found == (PUSH, e.step.uid), " ".join(found), f"{PUSH} {e.step.uid}")


ACTIVATION.attribute(
    "event",
    lambda e: [each for each in e.beam_signals if each.command is not Command.N_SET],
    "EventTypeID",
    equal("3"),
    when=lambda e: any(each.command is not Command.N_SET for each in e.beam_signals),
)


@ACTIVATION.rule("beam", SIGNALS, "an instructed beam's number with every state")
def _(e: Session) -> Iterator[Seen]:
    beams = [task.beam for task in e.instruction.tasks]
    for number, found in map(beam_number, e.beam_signals):
        yield Seen(number in beams, found)


def _neighbours(e: Session, message: Message) -> tuple[list[str], list[str]]:
    """The states given for this message's beam, before it and after it."""
    beam = beam_number(message)[0]
    own = [each for each in e.beam_signals if beam_number(each)[0] == beam]
    states, at = [beam_state(each) for each in own], own.index(message)
    return states[:at], states[at + 1 :]


@ACTIVATION.rule("activated", SIGNALS, "ACTIVATED before ON")
def _(e: Session) -> Iterator[Seen]:
    for each in e.beam_states(BeamState.ON):
        bounds = [s for s in _neighbours(e, each)[0] if s not in (BeamState.ON, BeamState.OFF)]
        yield Seen(bounds[-1:] == [BeamState.ACTIVATED], f"ON after {(bounds or ['nothing'])[-1]}")
    if e.end and not e.beam_signals:
        yield Seen(False, "no beam state was sent")


@ACTIVATION.rule("deactivated", SIGNALS, "DEACTIVATED after each beam")
def _(e: Session) -> Iterator[Seen]:
    for each in e.beam_states(BeamState.ACTIVATED) if e.end else ():
        done = BeamState.DEACTIVATED in _neighbours(e, each)[1]
        yield Seen(done, "sent" if done else f"none for beam {beam_number(each)[0]}")


GATE = Rules[Session]("RO-DPD-07", _is(Role.TDD))


@GATE.rule("waits", SIGNALS, "ON only after the monitor's READY")
def _(e: Session) -> Iterator[Seen]:
    for each in e.beam_states(BeamState.ON):
        early = each.comment == NOT_READY
        yield Seen(not early, "ON before READY" if early else "ON after READY")


@GATE.rule("granted", "the record's beams", "radiation only after ON was answered 0000")
def _(e: Session) -> Iterator[Seen]:
    granted = {str(beam_number(each)[0]) for each in e.grants}
    for beam, radiated in e.recorded_beams.items():
        fits = beam in granted or not radiated
        yield Seen(fits, "granted" if fits else f"beam {beam} was treated without a grant")


@GATE.rule("off", SIGNALS, "OFF after each ON that was granted")
def _(e: Session) -> Iterator[Seen]:
    for each in e.grants:
        following = [state for state in _neighbours(e, each)[1] if state != BeamState.ON][:1]
        if following or e.end or e.awaited.get("off") is False:
            yield Seen(following == [BeamState.OFF], listed(following) or "nothing")


@GATE.rule(
    "holds", SIGNALS, "OFF soon after OUT_OF_TOLERANCE", when=lambda e: e.run == "interrupted"
)
def _(e: Session) -> Iterator[Seen]:
    if e.held_at is not None and (off := e.first_off):
        taken_ms, most_ms = 1000 * (off.received_at - e.held_at), _BUDGETS_TO_HOLD * e.relay_ms
        actual = f"after {taken_ms:.0f} ms" if taken_ms > 0 else "the beam was already off"
        yield Seen(taken_ms <= most_ms, actual, f"OFF within {most_ms:g} ms")


GATE.status("takes-readiness", lambda e: e.events.get("RO-DPD-19", ()))

RECORD = Rules[Session]("RO-24", _is(Role.TDD))


@RECORD.rule("stored", "a treatment record", "stored to the Object Storage")
def _(e: Session) -> Iterator[Seen]:
    return performer.stored_to(e, e.records, e.storage)


@RECORD.rule("beams", "the record's beams", "every beam that was granted ON")
def _(e: Session) -> Iterator[Seen]:
    recorded = e.recorded_beams
    for beam in (str(beam_number(each)[0]) for each in (e.grants if e.records and e.end else ())):
        yield Seen(beam in recorded, listed(recorded) or "none", f"beam {beam}")


@RECORD.rule("meterset", "the record's metersets", "without doubt; the whole plan if COMPLETED")
def _(e: Session) -> Iterator[Seen]:
    if not (e.records and e.end):
        return
    try:
        account = rt.account(e.plan, e.instruction, [rt.read_record(m.file) for m in e.records])
    except rt.UnreadableObject as error:
        yield Seen(False, str(error))
        return
    fits = not account.problems and account.complete == (e.ending is State.COMPLETED)
    yield Seen(fits, "; ".join(account.problems) or f"{account.percent:.1f}% of the plan")


# Watching

WATCH = _acknowledges("RO-DPD-09", _is(Role.OBSERVER))


@WATCH.rule("subscribes", "an N-ACTION", "a subscription")
def _(e: Session) -> Iterator[Seen]:
    return _came(e, "subscription")


WATCH.attribute("class", lambda e: e.subscriptions, "RequestedSOPClassUID", equal(PUSH))
WATCH.attribute(
    "receiver", lambda e: e.subscriptions, "ReceivingAE", same("its own", lambda e: e.device)
)
WATCH.attribute("lock", lambda e: e.subscriptions, "DeletionLock", equal("TRUE", "FALSE"))


@WATCH.rule("only-watches", "its requests", "no N-SET, N-CREATE or change of state")
def _(e: Session) -> Iterator[Seen]:
    done = [*e.sent(Command.N_SET), *e.created, *e.state_changes]
    if done or e.events.get("RO-DPD-09"):
        yield Seen(not done, listed(each.command.label for each in done) or "none")


def _performs(e: Session) -> bool:
    return e.role is not Role.OBSERVER


SCENARIOS: tuple[Scenario[Session], ...] = (
    Scenario("Joining a session", (SESSION, WATCH, ACTUALS)),
    Scenario("Starting a step", (START, CLAIM, MOVES), _performs),
    Scenario(
        "Positioning", (ACQUISITION, INSTRUCTION, CORRECTION, REQUEST, HAND_OVER, MASTER, AUX)
    ),
    Scenario("Monitoring", (RELAY, READINESS, BEAM_ON, REPORT)),
    Scenario("Delivery", (ACTIVATION, GATE, RECORD)),
    Scenario("Ending a step", (STOP, RESULTS, FINAL, END), _performs),
    Scenario("Data sets", (DATA,)),
)
