"""Dates as people write them. What was understood is always said back."""

import re
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from perpro import InputError
from perpro._core.claims import LAST_SECOND
from perpro._core.durations import parse_duration
from perpro._core.errors import quote

_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d)(?:[Tt ]+(\d\d?:\d\d)(:\d\d(?:[.,]\d+)?)?)? *"
    r"(?:(?:UTC|GMT)?([+-]\d\d(?::?[0-5]\d)?)|([A-Za-z][\w/+-]*))?",
    re.ASCII,
)
_EXAMPLES = "2027-01-03, 2027-01-03T09:00, with +01:00, Z or Europe/Brussels after it, or like 2d"


def read_time(
    text: str | None, flag: str, tell: Callable[[str], None], *, day_ends: bool = False, is_past: bool = False
) -> datetime | None:
    """A time with no zone is this machine's. A day alone means its start, or with `day_ends` its last second.

    A duration counts from now, and backwards for a time that `is_past`.
    """
    if text is None:
        return None
    try:
        found, assumed = _read(text.strip(), "23:59:59" if day_ends else "00:00", is_past)
        in_utc = found.astimezone(UTC)
    except InputError as error:
        raise InputError(f"{flag}: {quote(text)} {error}") from None
    except (ValueError, OverflowError, OSError):
        raise InputError(f"{flag}: {quote(text)} is not a time that exists; write one like {_EXAMPLES}") from None
    local = f"{found:%a %Y-%m-%d %H:%M:%S %z}{assumed}, which is " if found.utcoffset() or assumed else ""
    tell(f"{flag} is taken as {local}{in_utc:%Y-%m-%d %H:%M:%S} UTC.")
    return found


def _read(text: str, time_of_day: str, is_past: bool) -> tuple[datetime, str]:
    with suppress(InputError):
        seconds = -parse_duration(text.removesuffix(" ago")) if is_past else parse_duration(text.removeprefix("in "))
        return datetime.now(UTC) + timedelta(seconds=seconds), ""
    if digits := re.fullmatch(r"(@?)([0-9]{1,19})", text):
        if len(digits[2]) == 13 or (digits[1] and int(digits[2]) > LAST_SECOND):
            raise InputError("looks like milliseconds since the epoch; give @ and the seconds, or a date")
        if not digits[1]:
            raise InputError("is only digits; write a date with its dashes, or @ before seconds since the epoch")
        return datetime.fromtimestamp(int(digits[2]), UTC), ""
    if re.match(r"\d\d?[/.-]\d\d?[/.-]\d", text):
        raise InputError(f"could have the day or the month first; write it like {_EXAMPLES}")
    if not (parts := _ISO.fullmatch(text)):
        raise InputError(f"is not a time; write one like {_EXAMPLES}")
    day, minute, second, offset, zone = parts.groups("")
    wall = f"{day}T{minute.zfill(5) + second if minute else time_of_day}"
    if offset or zone.upper() in ("Z", "UTC", "GMT"):
        return datetime.fromisoformat(wall + (offset or "Z")), ""
    early = datetime.fromisoformat(wall).replace(tzinfo=_zone(zone) if zone else None)
    if early.timestamp() != early.replace(fold=1).timestamp():
        raise InputError("is skipped or repeated when the clocks change; add an offset, such as +01:00")
    return (early, "") if zone else (early.astimezone(), " in this machine's zone")


def _zone(name: str) -> ZoneInfo:
    with suppress(KeyError, ValueError, OSError):
        if "/" in name:  # an abbreviation such as CST or IST names several
            return ZoneInfo(name)
    raise InputError("has a zone that is unknown or unclear; write one like +01:00, Z or Europe/Brussels")
