"""The rules of a treatment session, with no I/O: `(state, input, now) -> (state, effects)`.

`machine.advance` is the one entry. Devices, operators, timers and recovery all reach a room
through it, so they all raise the same events and leave the same audit trail.
"""

__all__: list[str] = []
