"""Date-times and their ranges as DICOM spells them (PS3.5 6.2, PS3.4 C.2.2.2.5)."""

import re
from calendar import monthrange
from datetime import UTC, datetime, timedelta, timezone
from functools import lru_cache

_OFFSET = r"(?:\+(?:0[0-9]|1[0-4])|-(?:0[0-9]|1[0-2]))[0-5][0-9]"
_DIGITS = r"[0-9]{14}\.[0-9]{1,9}|(?:[0-9]{2}){2,7}"
_ZONE = re.compile(_OFFSET)
_DATETIME = re.compile(f"({_DIGITS})({_OFFSET})?")
_BOUND = f"((?:{_DIGITS})(?:{_OFFSET})?)?"
_RANGE = re.compile(f"{_BOUND}-{_BOUND}")

EARLIEST = datetime.min.replace(tzinfo=UTC)
LATEST = datetime.max.replace(tzinfo=UTC)


def format_datetime(moment: datetime) -> str:
    """Spell `moment` with its UTC offset, and with a fraction if it has one."""
    text = moment.isoformat()
    date, time = text[:10].replace("-", ""), text[11:].replace(":", "")
    return date + time


def format_range(start: datetime | None, end: datetime | None) -> str:
    """Spell a range with both ends, to the second, in local time.

    That is the one form that every TMS reads: an offset's minus sign looks like the range's own.
    """
    first = f"{start.astimezone():%Y%m%d%H%M%S}" if start else "19700101000000"
    last = f"{end.astimezone():%Y%m%d%H%M%S}" if end else "29991231235959"
    return f"{first}-{last}"


def parse_datetime(text: str, zone: str = "", *, last: bool = False) -> datetime | None:
    """Return the first (or last) instant that `text` covers, or None if it is no date-time.

    A value with no offset lies in `zone`, such as "+0100", or else in local time.
    """
    match = _DATETIME.fullmatch(text)
    if match is None:
        return None
    moment = _read(match[1], match[2] or (zone if _ZONE.fullmatch(zone) else ""), last)
    if moment is None or moment.tzinfo:
        return moment
    try:
        return moment.astimezone()
    except (OverflowError, OSError, ValueError):  # at the ends of the calendar
        return moment.replace(tzinfo=UTC)


@lru_cache(maxsize=1024)
def _read(digits: str, offset: str, last: bool) -> datetime | None:
    whole, _, fraction = digits.partition(".")
    whole += ("00001231235959" if last else "00000101000000")[len(whole) :]
    year = int(whole[:4])
    month, day, hour, minute, second = (int(whole[at : at + 2]) for at in range(4, 14, 2))
    microsecond = int(fraction[:6].ljust(6, "9" if last else "0"))
    zone = None
    if offset:
        shift = timedelta(hours=int(offset[1:3]), minutes=int(offset[3:]))
        zone = timezone(-shift if offset[0] == "-" else shift)
    try:
        if last and len(digits) < 8:
            day = monthrange(year, month)[1]
        second = 59 if second == 60 else second  # a leap second
        return datetime(year, month, day, hour, minute, second, microsecond, zone)
    except ValueError:
        return None


def parse_range(text: str, zone: str = "") -> tuple[datetime, datetime] | None:
    """Return the inclusive ends of a range or of a single value, or None if it is neither."""
    if _DATETIME.fullmatch(text):
        low = high = text
    elif match := _RANGE.fullmatch(text):
        low, high = match.groups("")
    else:
        return None
    first = parse_datetime(low, zone) if low else EARLIEST
    last = parse_datetime(high, zone, last=True) if high else LATEST
    return (first, last) if first and last else None
