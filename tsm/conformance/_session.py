"""The evidence of one session with a DPDW device."""

from dataclasses import dataclass, field

from pydicom import uid

from protocols import rt
from protocols.dpdw import BeamState, Role
from protocols.net import Command
from tsm.conformance._message import Message, values
from tsm.conformance._performer import INSTANCES, Performance

NOT_READY = "The monitor is not ready"
POSITIONERS = (Role.PPD_MASTER, Role.PPD_AUX)


@dataclass
class Activation:
    """A beam that a monitor was told of, and what it then said."""

    beam: int
    number: int
    ready: Message | None = None


@dataclass(kw_only=True)
class Session(Performance):
    role: Role
    run: str
    relay_ms: float
    aux: str = ""
    instruction: rt.Instruction
    correction: rt.CouchShift
    events: dict[str, list[Message]] = field(default_factory=dict)
    """The device's answers to our events, by transaction."""
    actuals: Message | None = None
    held_at: float | None = None
    """The `time.monotonic()` at which a delivery device was told OUT_OF_TOLERANCE."""
    activations: list[Activation] = field(default_factory=list)
    awaited: dict[str, bool] = field(default_factory=dict)
    """By name, whether something that the run waited for came."""

    @property
    def registrations(self) -> list[Message]:
        return self.stored_as(uid.SpatialRegistrationStorage)

    @property
    def created(self) -> list[Message]:
        return self.sent(Command.N_CREATE)

    @property
    def results(self) -> list[Message]:
        if self.role is Role.TDD:
            return self.records
        if self.role is Role.PPMS:
            return self.stored_as(uid.ComprehensiveSRStorage)
        handed_on = [u for each in self.created for u in inputs_of(each)]
        if self.role is Role.PPD_MASTER:
            return [m for m in self.registrations if m.text("SOPInstanceUID") not in handed_on]
        return self.stored if self.role is Role.PPAS else self.registrations

    @property
    def recorded_beams(self) -> dict[str, bool]:
        """By beam number, whether the records show radiation, or fail to rule it out."""
        found: dict[str, bool] = {}
        sequence = f"TreatmentSession{'Ion' if self.plan.is_ion else ''}BeamSequence"
        for beam in (item for each in self.records for item in each.items(sequence)):
            number, dose = (
                beam.text("ReferencedBeamNumber"),
                beam.number("DeliveredPrimaryMeterset"),
            )
            found[number] = found.get(number, False) or dose != 0
        return found

    @property
    def began(self) -> bool | None:
        """A hold may come between a grant and the beam."""
        return any(self.recorded_beams.values()) or None

    @property
    def beam_signals(self) -> list[Message]:
        return [each for each in self.messages if each.signal("BEAM_STATE")]

    def beam_states(self, state: BeamState) -> list[Message]:
        return [each for each in self.beam_signals if beam_state(each) == state]

    @property
    def grants(self) -> list[Message]:
        return [each for each in self.beam_states(BeamState.ON) if each.succeeded]

    @property
    def first_off(self) -> Message | None:
        """The OFF that follows the first grant."""
        offs = self.beam_states(BeamState.OFF) if self.grants else []
        return next((each for each in offs if self.in_order(self.grants[0], each)), None)

    @property
    def monitor_signals(self) -> list[Message]:
        return [each for each in self.sent(Command.N_SET) if each.signal("MONITOR_STATE")]

    @property
    def subscriptions(self) -> list[Message]:
        return [each for each in self.sent(Command.N_ACTION) if each.text("ActionTypeID") == "3"]


def beam_state(message: Message) -> str:
    return message.signal("BEAM_STATE").text("TextValue")


def monitor_state(message: Message) -> str:
    return message.signal("MONITOR_STATE").text("TextValue")


def inputs_of(creation: Message) -> list[str]:
    found = values(creation.content, f"InputInformationSequence>{INSTANCES}")
    return [each for each in found if isinstance(each, str)]
