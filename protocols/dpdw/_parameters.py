"""Content items read as the numbers and words that they must hold."""

from collections.abc import Mapping
from typing import TypeVar

from protocols.net import Refused
from protocols.ups import Parameter, Status

T = TypeVar("T")


def invalid(parameter: Parameter, problem: str) -> Refused:
    return Refused(Status.INVALID_VALUE, f"Parameter {parameter.concept.value} {problem}")


def whole_number(parameter: Parameter) -> int:
    """Read `1`, `1.0` or the text "1"."""
    try:
        number = float(parameter.value)
    except ValueError:
        raise invalid(parameter, "is not a number") from None
    if not (number.is_integer() and abs(number) < 2**31):
        raise invalid(parameter, "is not a whole number")
    return int(number)


def word(parameter: Parameter, words: Mapping[str, T]) -> T:
    """Read one of `words`."""
    found = words.get(str(parameter.value).strip())
    if found is None:
        raise invalid(parameter, "has an unknown value")
    return found
