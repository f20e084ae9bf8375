"""Changed copies of the state's values, of which every input makes several."""

from collections.abc import Callable
from dataclasses import fields
from operator import attrgetter
from typing import Any, TypeVar

from tsm.session.state import Gate, Session, Step

T = TypeVar("T", Session, Step, Gate)


def _layout(kind: Any) -> tuple[Callable[[Any], tuple[Any, ...]], dict[str, int]]:
    names = [field.name for field in fields(kind)]
    return attrgetter(*names), {name: place for place, name in enumerate(names)}


_LAYOUTS = {kind: _layout(kind) for kind in (Session, Step, Gate)}


def changed(value: T, /, **changes: Any) -> T:
    """`dataclasses.replace` without its loop over every field."""
    read, places = _LAYOUTS[type(value)]
    values = list(read(value))
    for name, new in changes.items():
        values[places[name]] = new
    return type(value)(*values)
