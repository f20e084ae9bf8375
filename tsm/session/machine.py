"""The one way in which a room changes."""

from collections.abc import Callable
from datetime import datetime
from typing import Any

from tsm.session import (
    decisions,
    delivery,
    gate,
    inputs,
    opening,
    performing,
    positioning,
    presence,
    sequencing,
    watching,
)
from tsm.session.effects import Effect
from tsm.session.room import Room
from tsm.session.state import RoomState
from tsm.session.turn import Turn

_RULES: dict[type[inputs.Input], Callable[[Turn, Any], None]] = {
    inputs.Begin: opening.begin,
    inputs.Claimed: opening.open_claimed,
    inputs.Abandon: opening.abandon,
    inputs.ChangeState: performing.change_state,
    inputs.Set: performing.set_attributes,
    inputs.BeamReport: performing.report_beam,
    inputs.RelayEnded: gate.end_relay,
    inputs.Create: positioning.create,
    inputs.Prepared: positioning.take_prepared,
    inputs.ResultRead: positioning.take_result,
    inputs.RecordsRead: delivery.take_records,
    inputs.RequestCancel: watching.request_cancel,
    inputs.Subscribe: watching.subscribe,
    inputs.Unsubscribe: watching.unsubscribe,
    inputs.Suspend: watching.suspend,
    inputs.Resolve: decisions.resolve,
    inputs.ActOnStep: decisions.act_on_step,
    inputs.Close: decisions.close,
    inputs.Stored: presence.stored,
    inputs.DeviceLost: presence.device_lost,
    inputs.DeviceBack: presence.device_back,
    inputs.Restarted: presence.restarted,
    inputs.WriteFailed: presence.write_failed,
    inputs.Tick: lambda turn, tick: None,
}
_GATE_ONLY = (inputs.BeamReport, inputs.RelayEnded)
"""These cannot change whose turn it is, so the beam path is spared the sequencing."""


def advance(
    room: Room, state: RoomState, happened: inputs.Input, now: datetime
) -> tuple[RoomState, list[Effect]]:
    """Return the next state and what to do about it. What did not change is the same object.

    Raises `Refused` to a DICOM request and `Declined` to an operator; then nothing has changed.
    """
    turn = Turn(room, state, happened.who, now)
    _RULES[type(happened)](turn, happened)
    if not isinstance(happened, _GATE_ONLY):
        sequencing.settle(turn)
    sessions = tuple(turn.sessions)
    same = len(sessions) == len(state.sessions) and all(
        new is old for new, old in zip(sessions, state.sessions, strict=True)
    )
    if same and turn.subscriptions is state.subscriptions:
        return state, turn.effects
    return RoomState(sessions, turn.subscriptions), turn.effects
