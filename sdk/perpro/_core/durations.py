"""Spans of time as people write them: 90s, 2h, 14d, 1h30m."""

import math
import re

from perpro._core.errors import InputError, quote

_UNITS = {"w": 604_800, "d": 86_400, "h": 3_600, "m": 60, "s": 1}
_PART = r"([0-9]{1,9})([wdhms])"


def parse_duration(text: str) -> int:
    """The number of seconds in `text`."""
    compact = text.replace(" ", "")
    if not re.fullmatch(f"(?:{_PART})+", compact):
        raise InputError(f"{quote(text)} is not a duration: write one like 90s, 30m, 2h, 14d, 1w or 1h30m")
    return sum(int(count) * _UNITS[unit] for count, unit in re.findall(_PART, compact))


def describe_duration(seconds: float) -> str:
    """`seconds` in its two largest units, such as 13d 23h."""
    parts: list[tuple[int, str]] = []
    left = math.ceil(abs(seconds))
    for unit in "dhms":
        count, left = divmod(left, _UNITS[unit])
        if count or parts:
            parts.append((count, unit))
    return " ".join(f"{count}{unit}" for count, unit in parts[:2] if count) or "0s"
