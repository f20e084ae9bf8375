"""What a Treat step has delivered, going by its records (safety rules 3 and 4)."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from protocols import InstanceRef
from protocols.rt import (
    Account,
    Instruction,
    NoContinuation,
    Record,
    account,
    check_record,
    continuation,
    is_record,
    records_of_fraction,
)
from protocols.ups import State
from tsm.session.effects import Chore, Job
from tsm.session.inputs import RecordsRead
from tsm.session.room import Room
from tsm.session.state import Evidence, Session, Step, Treatment
from tsm.session.turn import Turn

RESTORED = "the session was restored from a backup, and may have been treated since"

_NO_TREATMENT = Treatment()


@dataclass(frozen=True, slots=True)
class Tally:
    """A scheduled Treat step and its continuations, added up."""

    account: Account | None
    """None without a plan and an instruction to count against, and for brachytherapy."""
    unrecorded: frozenset[int]
    """Beams that were switched on after their latest record."""
    doubts: tuple[str, ...]
    """Why the delivered dose is not exactly known."""
    delivered_any: bool
    """False only if it is certain that this session delivered nothing."""

    @property
    def complete(self) -> bool:
        return bool(self.account and self.account.complete and not self.doubts)


def treatment_of(step: Step) -> Treatment:
    return step.treatment or _NO_TREATMENT


def _can_count(step: Step) -> bool:
    return bool(step.plan and not step.plan.is_brachy and treatment_of(step).instruction)


def note_records(turn: Turn, treat: Step, refs: Iterable[InstanceRef]) -> None:
    """Start reading the records among `refs` that are new."""
    known = {ref.sop_instance_uid for ref in listed_records(turn.session, treat)}
    known.update(record.ref.sop_instance_uid for record in treatment_of(treat).earlier)
    asks, counts = turn.session.gate.asks, _can_count(treat)
    new = [
        Evidence(r, asks, counts) for r in refs if is_record(r) and r.sop_instance_uid not in known
    ]
    if new:
        _keep(turn, treat, (*treatment_of(treat).evidence, *new))
        if counts:
            turn.effects.append(Chore(Job.READ_RECORDS, treat.uid))


def note_beam(turn: Turn, treat: Step, beam: int) -> None:
    treatment = treatment_of(turn.session.step(treat.uid))
    if beam not in treatment.named_beams:
        turn.amend(treat, treatment=replace(treatment, named_beams=(*treatment.named_beams, beam)))


def read_again(turn: Turn, treat: Step) -> None:
    """Try once more for the records that could not be had."""
    for step in turn.session.chain(treat):
        evidence = treatment_of(step).evidence
        if _can_count(step) and any(not e.record and not e.pending for e in evidence):
            _keep(turn, step, [e if e.record else Evidence(e.ref, e.as_of) for e in evidence])
            turn.effects.append(Chore(Job.READ_RECORDS, step.uid))


def take_records(turn: Turn, read: RecordsRead) -> None:
    treat = turn.focus(read.uid)
    if treat is None:
        return
    evidence = []
    for each in treatment_of(treat).evidence:
        found = read.records.get(each.ref.sop_instance_uid)
        if each.pending and found is not None:
            each = _examined(turn, treat, each, found)
        evidence.append(each)
    _keep(turn, treat, evidence)


def take_stored_record(turn: Turn, record: Record) -> None:
    """Tie a record that was stored to the TSM to the delivery that it belongs to, if any."""
    for session in reversed(turn.sessions):
        for treat in reversed(session.steps):
            instruction = treatment_of(treat).instruction
            if (
                treat.started
                and treat.device == turn.who
                and instruction
                and (record.patient.id, record.plan_uid)
                == (session.patient.id, instruction.plan_uid)
                and records_of_fraction(instruction, [record])
            ):
                turn.focus(treat.uid)
                _tie(turn, _deliverer(turn.session, treat, record), record)
                return


def _deliverer(session: Session, latest: Step, record: Record) -> Step:
    """A late record belongs to the earliest step of the chain that still lacks one."""
    beams = {item.beam for item in record.beams}
    return next((s for s in session.chain(latest) if _unrecorded(session, s) & beams), latest)


def _tie(turn: Turn, treat: Step, record: Record) -> None:
    uid = record.ref.sop_instance_uid
    evidence = treatment_of(treat).evidence
    held = [e for step in turn.session.chain(treat) for e in treatment_of(step).evidence]
    if any(e.ref.sop_instance_uid == uid and (e.record or e not in evidence) for e in held):
        return
    if any(earlier.ref.sop_instance_uid == uid for earlier in treatment_of(treat).earlier):
        return
    ref = replace(record.ref, retrieve_ae=turn.room.tsm_ae)
    new = _examined(turn, treat, Evidence(ref, turn.session.gate.asks), record)
    _keep(turn, treat, (*(e for e in evidence if e.ref.sop_instance_uid != uid), new))
    if not turn.session.is_live:
        text = f"Record {uid} came after the session closed; the TMS's step does not list it"
        turn.notice(text, treat, review=True)


def _examined(turn: Turn, treat: Step, evidence: Evidence, found: Record | str) -> Evidence:
    uid = evidence.ref.sop_instance_uid
    if isinstance(found, str):
        problems, record = [f"record {uid} could not be read: {found}"], None
    else:
        record, problems = found, []
        turn.audit("record read", treat, uid, "TSM")
        root = treatment_of(turn.session.step(treat.root_uid))
        accepted = {mismatch.attribute for mismatch in root.mismatches}
        if treat.plan:
            instruction = treatment_of(treat).instruction
            for mismatch in check_record(treat.item.patient, treat.plan, instruction, found):
                if not (mismatch.overridable and mismatch.attribute in accepted):
                    problems.append(mismatch.message)
    if problems:
        turn.notice(f"{treat.item.label}: {'; '.join(problems)}", treat, review=True)
    return replace(evidence, pending=False, record=record, problems=tuple(problems))


def _keep(turn: Turn, treat: Step, evidence: Iterable[Evidence]) -> None:
    turn.amend(treat, treatment=replace(treatment_of(treat), evidence=tuple(evidence)))
    turn.revise()


def listed_records(session: Session, treat: Step) -> list[InstanceRef]:
    return [e.ref for step in session.chain(treat) for e in treatment_of(step).evidence]


def awaits_records(step: Step) -> bool:
    return step.treatment is not None and any(e.pending for e in step.treatment.evidence)


def _unrecorded(session: Session, step: Step) -> set[int]:
    def shows(evidence: Evidence, beam: int) -> bool:
        if evidence.record is None:
            return not _can_count(step)
        return any(item.beam in (beam, None) for item in evidence.record.beams)

    evidence = treatment_of(step).evidence
    imaging = step.plan.other_beams if step.plan else ()
    exposed = [(beam, ask) for number, beam, ask in session.gate.exposures if number == step.number]
    if evidence:  # with none, the machine's progress tells whether it delivered anything
        exposed += [(beam, 0) for beam in treatment_of(step).named_beams]
    return {
        beam
        for beam, ask in exposed
        if beam not in imaging
        and not any(each.as_of >= ask and shows(each, beam) for each in evidence)
    }


def _records(chain: list[Step]) -> list[Record]:
    root = treatment_of(chain[0])
    earlier = records_of_fraction(root.instruction, root.earlier) if root.instruction else ()
    own = [e.record for step in chain for e in treatment_of(step).evidence if e.record]
    return [*earlier, *own]


def tally(room: Room, session: Session, treat: Step) -> Tally:
    chain = session.chain(treat)
    root, instruction = chain[0], treatment_of(chain[0]).instruction
    counted = before = None
    if root.plan and instruction and _can_count(root):
        counted = account(root.plan, instruction, _records(chain))
        before = account(root.plan, instruction, ())
    all_recorded = bool(counted and counted.complete)
    unrecorded: set[int] = set()
    doubts: list[str] = []
    for step in chain:
        evidence = treatment_of(step).evidence
        unrecorded |= _unrecorded(session, step)
        doubts += [problem for each in evidence for problem in each.problems]
        if treatment_of(step).blocked:
            doubts += [m.message for m in treatment_of(step).mismatches if m.message == RESTORED]
        claims_some = step.state is State.COMPLETED or step.item.progress.percent
        if step.started and not evidence and claims_some and _can_count(step):
            doubts.append(f"{step.device} reported progress, but its record is missing")
        elif step.taken_away and not room.takes_events(step.device) and not all_recorded:
            doubts.append(f"{step.device} does not report its beam, and was stopped from here")
    doubts += [f"beam {n} was switched on, but its record is missing" for n in sorted(unrecorded)]
    has_records = any(treatment_of(step).evidence for step in chain)
    if counted and before and has_records:
        doubts += [problem for problem in counted.problems if problem not in before.problems]
    if counted and before:
        shown = any(
            a.delivered > b.delivered for a, b in zip(counted.beams, before.beams, strict=True)
        )
    else:
        shown = has_records or any(step.item.progress.percent for step in chain)
    return Tally(
        counted, frozenset(unrecorded), tuple(dict.fromkeys(doubts)), bool(shown or doubts)
    )


def remainder(room: Room, session: Session, treat: Step, uid: str) -> Instruction | None:
    """The instruction that finishes the fraction; None if it is finished.

    That is the step's own again if nothing was delivered. Raises NoContinuation.
    """
    chain = session.chain(treat)
    plan, instruction = chain[0].plan, treatment_of(chain[0]).instruction
    if plan is None or instruction is None:
        raise NoContinuation("the step has no plan and instruction to count against")
    if doubts := tally(room, session, treat).doubts:
        raise NoContinuation("; ".join(doubts))
    if not plan.is_brachy and not listed_records(session, treat):
        return instruction
    return continuation(plan, instruction, _records(chain), uid, started=())


def overall_percent(session: Session, step: Step, percent: float) -> float:
    """A device's progress in its step, as the TMS is to hear it for the scheduled one."""
    start = treatment_of(step).from_percent
    chain = {each.number for each in session.chain(step)}
    exposed = any(number in chain for number, _, _ in session.gate.exposures)
    return max(round(start + (100 - start) * percent / 100, 1), 1 if exposed else 0)
