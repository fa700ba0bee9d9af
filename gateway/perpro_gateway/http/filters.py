"""The query of a list of activations, read as people type it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Self

from perpro import InputError, State
from perpro._core.errors import quote

ORDERS = ("newest", "oldest")

# In a query, the + of an offset arrives as a space unless it was escaped.
_TIME = re.compile(
    r"(?P<day>\d{4}-\d\d-\d\d)"
    r"(?:(?:T| +)(?P<minute>\d\d?:\d\d)(?::(?P<second>[0-5]\d|60)(?:[.,](?P<fraction>\d+))?)?"
    r"(?: *(?:Z|UTC)|(?: *(?P<sign>[+-])| +)(?P<offset>\d\d(?::?[0-5]\d)?))?)?",
    re.ASCII | re.IGNORECASE,
)
_SECONDS = re.compile(r"0|[0-9]{9,11}")  # fewer digits would be a year or a date, and more would be milliseconds
_EXAMPLES = "2027-01-03, 2027-01-03T09:00:00Z, 2027-01-03T09:00+01:00 or seconds since the epoch"


@dataclass(frozen=True, slots=True)
class Filter:
    states: frozenset[State] | None
    started_after: int | None
    """The least `started_at`."""
    started_before: int | None
    """The least `started_at` that is too late."""
    sort: str | None

    @classmethod
    def of(cls, query: Mapping[str, str]) -> Self:
        """The items of `query` hold every value of a name that is repeated."""
        given: dict[str, list[str]] = {}
        for name, value in query.items():
            given.setdefault(name, []).append(value.strip())
        after, before = (_time(name, _single(given, name)) for name in ("started_after", "started_before"))
        if after is not None and before is not None and after > before:
            raise InputError("started_after is later than started_before, so nothing could be listed; swap them")
        if (sort := _single(given, "sort")) is not None and sort.lower() not in ORDERS:
            raise InputError(f"sort must be {' or '.join(ORDERS)}, and not {quote(sort)}")
        states = frozenset(_state(word.strip()) for text in given.get("state", ()) for word in text.split(","))
        return cls(states or None, after, before, sort and sort.lower())

    def as_understood(self) -> dict[str, Any]:
        """Empty if the query had no filter and no order."""
        members = {
            "state": self.states and [state for state in State if state in self.states],
            "started_after": self.started_after,
            "started_before": self.started_before,
            "sort": self.sort,
        }
        return {name: value for name, value in members.items() if value is not None}


def _single(given: Mapping[str, list[str]], name: str) -> str | None:
    if len(values := set(given.get(name, ()))) > 1:
        raise InputError(f"{name} is given more than once; keep one")
    return next(iter(values), None)


def _state(word: str) -> State:
    try:
        return State(word.lower())
    except ValueError:
        raise InputError(f"state: {quote(word)} is not a state; give one or more of {','.join(State)}") from None


def _time(name: str, text: str | None) -> int | None:
    """The first whole second that is not before it. With no zone it is in UTC, and a day alone means its start."""
    if text is None:
        return None
    if _SECONDS.fullmatch(text):
        return int(text)
    if not (parts := _TIME.fullmatch(text)):
        raise InputError(f"{name}: {quote(text)} is not a time; write one like {_EXAMPLES}")
    minute, zone = (parts["minute"] or "00:00").zfill(5), (parts["sign"] or "+") + (parts["offset"] or "00")
    try:
        start = datetime.fromisoformat(f"{parts['day']}T{minute}{zone}")
    except ValueError:
        raise InputError(f"{name}: {quote(text)} is not a time that exists; check its month, day and hour") from None
    return int(start.timestamp()) + int(parts["second"] or 0) + bool((parts["fraction"] or "").strip("0"))
