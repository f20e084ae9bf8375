"""The four ways through TDW-II's scenarios, in the order of a course of treatment."""

from typing import NamedTuple

from protocols.ups import State


class Way(NamedTuple):
    ending: State
    radiates: bool
    resumed: bool = False


RUNS = {
    "new": Way(State.COMPLETED, radiates=True),
    "cancel-without-radiation": Way(State.CANCELED, radiates=False),
    "cancel-with-radiation": Way(State.CANCELED, radiates=True),
    "resumed": Way(State.COMPLETED, radiates=True, resumed=True),
}
