"""The Unified Procedure Step service (PS3.4 annex CC): its rules, its SCP and its clients."""

from protocols.ups._attributes import Attributes
from protocols.ups._content import changes, performed_parameters_in, progress_in
from protocols.ups._elements import MalformedData
from protocols.ups._events import (
    Assigned,
    CancelRequested,
    Event,
    ProgressReport,
    ScpStatus,
    StateReport,
    decode_event,
    encode_event,
    events_between,
)
from protocols.ups._status import (
    EVENT,
    FILTERED_GLOBAL_UID,
    GLOBAL_UID,
    PULL,
    PUSH,
    QUERY,
    WATCH,
    Status,
)
from protocols.ups._subscriptions import Subscriptions
from protocols.ups._values import Cancellation, Contact, Parameter, Performed, Progress, State
from protocols.ups._workitem import Workitem

__all__ = [
    "EVENT",
    "FILTERED_GLOBAL_UID",
    "GLOBAL_UID",
    "PULL",
    "PUSH",
    "QUERY",
    "WATCH",
    "Assigned",
    "Attributes",
    "CancelRequested",
    "Cancellation",
    "Contact",
    "Event",
    "MalformedData",
    "Parameter",
    "Performed",
    "Progress",
    "ProgressReport",
    "ScpStatus",
    "State",
    "StateReport",
    "Status",
    "Subscriptions",
    "Workitem",
    "changes",
    "decode_event",
    "encode_event",
    "events_between",
    "performed_parameters_in",
    "progress_in",
]
