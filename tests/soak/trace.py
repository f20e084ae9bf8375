"""Puts what happens in a run into short lines."""

import re
from dataclasses import fields

from protocols import InstanceRef
from protocols.dpdw import Signal
from protocols.net import Refused
from protocols.ups import Attributes, Workitem
from tsm.session.effects import Answer, Audit, FinalReport, Forward
from tsm.session.inputs import Input
from tsm.session.room import Room

_LONG_UID = re.compile(r"2\.25\.(\d{5})\d{10,}")
_UNSAID = ("who", "transaction_uid", "secret", "objects", "record")


def line(at_s: float, parts: tuple) -> str:
    return shortened(f"{at_s:9.4f} {' '.join(filter(None, map(_words, parts)))}")


def shortened(text: str) -> str:
    return _LONG_UID.sub(r"#\1", text).replace("2.25.", "#")


def _words(value) -> str:
    match value:
        case Input():
            said = (getattr(value, f.name) for f in fields(value) if f.name not in _UNSAID)
            return " ".join([f"{value.who}: {type(value).__name__}", *map(_words, said)])
        case Audit():
            return f"{value.action} {value.step_uid} {value.detail}"
        case FinalReport():
            return f"to report: {value.uid} {value.state} {_words(value.attributes)}"
        case Forward():
            return f"to forward: {value.ref.sop_instance_uid}"
        case Answer() | Refused():
            return f"{value.status:04X} {value.comment}"
        case Signal():
            said = ((f.name, getattr(value, f.name)) for f in fields(value))
            return " ".join(f"{name}={each}" for name, each in said if each is not None)
        case Attributes():
            item = Workitem("", value)
            percent = "" if item.progress.percent is None else f"{item.progress.percent:g}%"
            return _words((percent, Signal.from_attributes(value), *item.outputs))
        case Workitem():
            return f"[{value.uid} {value.label}]"
        case InstanceRef():
            return value.sop_instance_uid
        case Room():
            names = (d.ae_title + ("" if d.takes_events else " (polls)") for d in value.devices)
            return f"\n{', '.join(names)}; policy {value.policy}; always {value.always_monitor}"
        case tuple():
            return " ".join(filter(None, map(_words, value)))
        case dict():
            return _words(tuple((k, v) if isinstance(v, str) else k for k, v in value.items()))
        case frozenset():
            return f"{{{' '.join(sorted(value))}}}"
    return "" if value is None else str(value)
