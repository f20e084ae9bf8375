"""The upper layer's state machine (PS3.8 9.2), as the standard's table 9-10.

The value of each state, event and action is its number or name there. A pair that the table
lacks cannot come from the peer: it would be a local request made at the wrong time.
"""

from enum import IntEnum, StrEnum


class State(IntEnum):
    IDLE = 1
    AWAITING_REQUEST = 2
    DECIDING = 3
    CONNECTING = 4
    AWAITING_ACCEPT = 5
    ESTABLISHED = 6
    AWAITING_RELEASE = 7
    RELEASE_ASKED = 8
    COLLISION_REQUESTOR_TO_ANSWER = 9
    COLLISION_ACCEPTOR_AWAITING = 10
    COLLISION_REQUESTOR_AWAITING = 11
    COLLISION_ACCEPTOR_TO_ANSWER = 12
    AWAITING_CLOSE = 13


class Event(IntEnum):
    ASSOCIATE = 1
    CONNECTED = 2
    GOT_ACCEPT = 3
    GOT_REJECT = 4
    GOT_CONNECTION = 5
    GOT_REQUEST = 6
    ACCEPT = 7
    REJECT = 8
    SEND_DATA = 9
    GOT_DATA = 10
    RELEASE = 11
    GOT_RELEASE_REQUEST = 12
    GOT_RELEASE_ANSWER = 13
    ANSWER_RELEASE = 14
    ABORT = 15
    GOT_ABORT = 16
    CLOSED = 17
    ARTIM_EXPIRED = 18
    GOT_INVALID = 19


class Action(StrEnum):
    CONNECT = "AE-1"
    SEND_REQUEST = "AE-2"
    CONFIRM_ACCEPT = "AE-3"
    CONFIRM_REJECT = "AE-4"
    TAKE_CONNECTION = "AE-5"
    INDICATE_REQUEST = "AE-6"
    SEND_ACCEPT = "AE-7"
    SEND_REJECT = "AE-8"
    SEND_DATA = "DT-1"
    INDICATE_DATA = "DT-2"
    SEND_RELEASE_REQUEST = "AR-1"
    INDICATE_RELEASE = "AR-2"
    CONFIRM_RELEASE = "AR-3"
    SEND_RELEASE_ANSWER = "AR-4"
    FINISH = "AR-5"
    INDICATE_LATE_DATA = "AR-6"
    SEND_LATE_DATA = "AR-7"
    INDICATE_COLLISION = "AR-8"
    ANSWER_COLLISION = "AR-9"
    CONFIRM_COLLISION = "AR-10"
    SEND_ABORT = "AA-1"
    CLOSE = "AA-2"
    INDICATE_ABORT = "AA-3"
    INDICATE_LOSS = "AA-4"
    FORGET = "AA-5"
    IGNORE = "AA-6"
    REPEAT_ABORT = "AA-7"
    ABORT_AS_PROVIDER = "AA-8"


_TABLE = """
Sta  1     2     3     4     5     6     7     8     9     10    11    12    13
1    AE-1  .     .     .     .     .     .     .     .     .     .     .     .
2    .     .     .     AE-2  .     .     .     .     .     .     .     .     .
3    .     AA-1  AA-8  .     AE-3  AA-8  AA-8  AA-8  AA-8  AA-8  AA-8  AA-8  AA-6
4    .     AA-1  AA-8  .     AE-4  AA-8  AA-8  AA-8  AA-8  AA-8  AA-8  AA-8  AA-6
5    AE-5  .     .     .     .     .     .     .     .     .     .     .     .
6    .     AE-6  AA-8  .     AA-8  AA-8  AA-8  AA-8  AA-8  AA-8  AA-8  AA-8  AA-7
7    .     .     AE-7  .     .     .     .     .     .     .     .     .     .
8    .     .     AE-8  .     .     .     .     .     .     .     .     .     .
9    .     .     .     .     .     DT-1  .     AR-7  .     .     .     .     .
10   .     AA-1  AA-8  .     AA-8  DT-2  AR-6  AA-8  AA-8  AA-8  AA-8  AA-8  AA-6
11   .     .     .     .     .     AR-1  .     .     .     .     .     .     .
12   .     AA-1  AA-8  .     AA-8  AR-2  AR-8  AA-8  AA-8  AA-8  AA-8  AA-8  AA-6
13   .     AA-1  AA-8  .     AA-8  AA-8  AR-3  AA-8  AA-8  AR-10 AR-3  AA-8  AA-6
14   .     .     .     .     .     .     .     AR-4  AR-9  .     .     AR-4  .
15   .     .     AA-1  AA-2  AA-1  AA-1  AA-1  AA-1  AA-1  AA-1  AA-1  AA-1  .
16   .     AA-2  AA-3  .     AA-3  AA-3  AA-3  AA-3  AA-3  AA-3  AA-3  AA-3  AA-2
17   .     AA-5  AA-4  AA-4  AA-4  AA-4  AA-4  AA-4  AA-4  AA-4  AA-4  AA-4  AR-5
18   .     AA-2  .     .     .     .     .     .     .     .     .     .     AA-2
19   .     AA-1  AA-8  .     AA-8  AA-8  AA-8  AA-8  AA-8  AA-8  AA-8  AA-8  AA-7
"""

TRANSITIONS: dict[tuple[State, Event], Action] = {
    (state, Event(int(event))): Action(cell)
    for event, *cells in map(str.split, _TABLE.strip().splitlines()[1:])
    for state, cell in zip(State, cells, strict=True)
    if cell != "."
}

_NEXT: dict[Action, State] = {
    Action.CONNECT: State.CONNECTING,
    Action.SEND_REQUEST: State.AWAITING_ACCEPT,
    Action.CONFIRM_ACCEPT: State.ESTABLISHED,
    Action.CONFIRM_REJECT: State.IDLE,
    Action.TAKE_CONNECTION: State.AWAITING_REQUEST,
    Action.INDICATE_REQUEST: State.DECIDING,
    Action.SEND_ACCEPT: State.ESTABLISHED,
    Action.SEND_REJECT: State.AWAITING_CLOSE,
    Action.SEND_DATA: State.ESTABLISHED,
    Action.INDICATE_DATA: State.ESTABLISHED,
    Action.SEND_RELEASE_REQUEST: State.AWAITING_RELEASE,
    Action.INDICATE_RELEASE: State.RELEASE_ASKED,
    Action.CONFIRM_RELEASE: State.IDLE,
    Action.SEND_RELEASE_ANSWER: State.AWAITING_CLOSE,
    Action.FINISH: State.IDLE,
    Action.INDICATE_LATE_DATA: State.AWAITING_RELEASE,
    Action.SEND_LATE_DATA: State.RELEASE_ASKED,
    Action.INDICATE_COLLISION: State.COLLISION_ACCEPTOR_AWAITING,
    Action.ANSWER_COLLISION: State.COLLISION_REQUESTOR_AWAITING,
    Action.CONFIRM_COLLISION: State.COLLISION_ACCEPTOR_TO_ANSWER,
    Action.SEND_ABORT: State.AWAITING_CLOSE,
    Action.CLOSE: State.IDLE,
    Action.INDICATE_ABORT: State.IDLE,
    Action.INDICATE_LOSS: State.IDLE,
    Action.FORGET: State.IDLE,
    Action.IGNORE: State.AWAITING_CLOSE,
    Action.REPEAT_ABORT: State.AWAITING_CLOSE,
    Action.ABORT_AS_PROVIDER: State.AWAITING_CLOSE,
}


def next_state(action: Action, is_requestor: bool) -> State:
    """Where an action leads (tables 9-6 to 9-9). Only a release collision depends on the side."""
    if is_requestor and action is Action.INDICATE_COLLISION:
        return State.COLLISION_REQUESTOR_TO_ANSWER
    return _NEXT[action]
