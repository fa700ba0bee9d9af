"""News from an engine that can list the ends of instances in the order of their times.

To ask only for what is later than the last end would lose some: a time is stamped before its transaction commits.
So the reader keeps a window that opens some minutes ago, and bookmarks in it, each a position and the instance that
was there. A late commit pushes all that follows it one place on. The reader goes on from the last bookmark that is
still in its place, and so needs one short answer to know that nothing has happened.
"""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from typing import Literal

from pydantic import BaseModel, NonNegativeInt, ValidationError

from perpro_gateway.adapters.contract import News
from perpro_gateway.adapters.engine_http import despite_bad_answers
from perpro_gateway.adapters.searches import RefusedError

_LATEST_COMMIT = 300
"""Seconds. The window moves in steps of this length, and so stops at the very moment when clocks are put back."""
_CLOCK_CHANGE = 3_600  # engines store local times, so the events of one hour a year sort among those of the hour before
_CATCH_UP = 7_200
_BOOKMARKS = 12
_PROBE, _PAGE = 2, 400


@dataclass(frozen=True, slots=True)
class Span:
    """The events from `since` to `until`, in seconds of the engine's clock, and `count` of those from `first` on."""

    since: int
    until: int | None
    first: int
    count: int


@dataclass(frozen=True, slots=True)
class Page:
    refs: Sequence[str]
    """One for each event. Events of the same time must always come in the same order."""
    date: str
    """The answer's Date header."""


EventLog = Callable[[Span], Awaitable[Page]]

Hints = Callable[[int], Awaitable[Sequence[tuple[int, str]]]]
"""The latest events of running instances since a millisecond, each with its own millisecond and its ref.

To name one twice would cost a look, and to miss one only delays it. So these are read with no window.
"""


class _Window(BaseModel):
    since: NonNegativeInt
    until: NonNegativeInt | None = None
    """Set while catching up, which keeps the engine from counting through days of events for each page."""
    bookmarks: list[tuple[NonNegativeInt, str]] = []


class _Cursor(BaseModel):
    event_log: Literal[1]
    ends: _Window
    hints: dict[str, NonNegativeInt]


async def news_from(ends: EventLog, cursor: str, **hints: Hints) -> News:
    try:
        place = _Cursor.model_validate_json(cursor)
    except ValidationError:  # empty, or another adapter's
        place = _Cursor(event_log=1, ends=_Window(since=_settled(await ends(Span(0, 0, 0, 1)))), hints={})
    found, place.ends, has_more = await _read(ends, place.ends)
    refs = list(found)
    for name, since_then in () if has_more else hints.items():
        latest = place.hints.setdefault(name, (place.ends.since + _LATEST_COMMIT) * 1000)
        with despite_bad_answers():  # the ends must not wait for these
            fresh = [(moment, ref) for moment, ref in await since_then(latest) if moment > latest]
            refs += [ref for _, ref in fresh]
            place.hints[name] = max((moment for moment, _ in fresh), default=latest)
    return News(list(dict.fromkeys(refs)), place.model_dump_json(), has_more)


async def _read(log: EventLog, window: _Window) -> tuple[Sequence[str], _Window, bool]:
    """What is new, the window for the next time, and whether there is more already."""
    bookmarks, count = list(window.bookmarks), _PROBE
    while True:
        first, known = (bookmarks[-1][0], [bookmarks[-1][1]]) if bookmarks else (0, [])
        page = await log(Span(window.since, window.until, first, count))
        if list(page.refs[: len(known)]) != known:
            bookmarks, count = bookmarks[:-1], _PROBE
        elif count == _PROBE <= len(page.refs):
            count = _PAGE
        else:
            break
    if found := page.refs[len(known) :]:
        bookmarks.append((first + len(page.refs) - 1, found[-1]))
    settled, is_full = _settled(page), len(page.refs) >= count
    if window.until is None and abs(settled - window.since) > _LATEST_COMMIT:  # nobody has read for a while
        return found, _window_from(min(window.since, settled) - _CLOCK_CHANGE, settled), True
    if not is_full and window.until is not None:
        return found, _window_from(window.until, settled), True
    if not is_full and settled > window.since:
        return found, _Window(since=settled), False
    return found, _Window(since=window.since, until=window.until, bookmarks=bookmarks[-_BOOKMARKS:]), is_full


def _window_from(since: int, settled: int) -> _Window:
    return _Window(since=max(since, 0), until=min(since + _CATCH_UP, settled) if since < settled else None)


def _settled(page: Page) -> int:
    """A moment before which every event has been committed."""
    try:
        now = int(parsedate_to_datetime(page.date).timestamp())
    except ValueError:
        raise RefusedError("its answers have no Date header") from None
    return now - now % _LATEST_COMMIT - _LATEST_COMMIT
