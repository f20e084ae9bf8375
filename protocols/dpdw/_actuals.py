"""Device actuals (RO-DPD-02): an N-GET of where the gantry and the table are."""

from collections.abc import Awaitable, Callable
from dataclasses import asdict, dataclass, replace
from typing import Final

from protocols.net import Caller, Command, Context, DicomError, Link, Refused, Request, Response
from protocols.ups import Attributes, MalformedData, Status

_SOP_CLASS = "2.25.87413859310658046257556185327808657712"
_INSTANCE = "2.25.208277208068828892856905755057509819133"
ACTUALS_CONTEXT: Final = Context(_SOP_CLASS)

_KEYWORDS = {
    "gantry_deg": "GantryAngle",
    "support_deg": "PatientSupportAngle",
    "lateral_mm": "TableTopLateralPosition",
    "longitudinal_mm": "TableTopLongitudinalPosition",
    "vertical_mm": "TableTopVerticalPosition",
    "pitch_deg": "TableTopPitchAngle",
    "roll_deg": "TableTopRollAngle",
}
_DECIMALS = 4  # pitch and roll travel in single precision, whose last digits are noise


@dataclass(frozen=True, slots=True)
class Actuals:
    """IEC 61217 positions. A device leaves None what it does not know."""

    gantry_deg: float | None = None
    support_deg: float | None = None
    lateral_mm: float | None = None
    longitudinal_mm: float | None = None
    vertical_mm: float | None = None
    pitch_deg: float | None = None
    roll_deg: float | None = None

    def merged(self, other: "Actuals") -> "Actuals":
        """Add what `other` knows. Where both know an axis, `other` wins."""
        return replace(self, **_known(other))


def _known(actuals: Actuals) -> dict[str, float]:
    return {name: value for name, value in asdict(actuals).items() if value is not None}


class ActualsProvider:
    """The service that answers RO-DPD-02 from `get(caller)`, which may raise Refused."""

    abstract_syntaxes = (_SOP_CLASS,)

    def __init__(self, get: Callable[[Caller], Awaitable[Actuals]]) -> None:
        self._get = get

    async def handle(self, request: Request) -> Response:
        """Answer one request, or raise Refused."""
        if request.command is not Command.N_GET:
            raise Refused(Status.UNRECOGNIZED_OPERATION, "Device actuals can only be read")
        if request.sop_instance_uid != _INSTANCE:
            raise Refused(Status.NO_SUCH_INSTANCE, "Device actuals have one well-known instance")
        known = _known(await self._get(request.caller))
        found = Attributes.of(**{_KEYWORDS[name]: value for name, value in known.items()})
        if request.tags:
            found = Attributes({tag: e for tag, e in found.elements.items() if tag in request.tags})
        return Response(data=found.encode(request.transfer_syntax) or None)


async def read_actuals(link: Link, timeout_s: float | None = None) -> Actuals:
    """Ask the peer of a link that proposes ACTUALS_CONTEXT. Raises DicomError."""
    response = await link.request(
        Command.N_GET, _SOP_CLASS, sop_instance_uid=_INSTANCE, timeout_s=timeout_s
    )
    if response.is_failure:
        raise Refused(response.status, response.comment, by=str(link.peer))
    try:
        found = Attributes.decode(response.data, response.transfer_syntax)
    except MalformedData as error:
        raise DicomError(f"{link.peer} answered with malformed data: {error}") from None
    numbers = {name: found.number(keyword) for name, keyword in _KEYWORDS.items()}
    return Actuals(**{name: round(n, _DECIMALS) for name, n in numbers.items() if n is not None})
