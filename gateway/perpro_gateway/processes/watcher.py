"""Finding out which of an engine's instances need a look, at a cost that does not grow with those that wait.

1. The engine's *news* names what has changed. It is asked for every few seconds, and misses no completion.
2. *Rounds* glance at many instances at once, for what the news does not tell: one round over those that have
   observers, and a slower one over all.
3. *Routine looks* find the rest, such as a variable that was set in the engine.

The last two keep to `sweep_rate` together. Replicas take turns, so the engine gets no more requests from many than
from one. No caller's request depends on any of this: it asks the engine itself before it acts.
"""

import itertools
import time
from collections.abc import Awaitable, Callable

from perpro._service.background import Trouble
from perpro_gateway.adapters.contract import Adapter, News
from perpro_gateway.adapters.engine_http import EngineError, counting_requests, reading_answers
from perpro_gateway.processes.glances import Glances
from perpro_gateway.processes.looks import Looks, is_unreachable
from perpro_gateway.store.schedule import Agenda, Schedule, Seen, now_ms
from perpro_gateway.store.turns import Turn, Turns

NEWS, ROUTINE, OBSERVED_ROUND, LIVE_ROUND, WITHOUT_NEWS = TURNS = ("news", "routine", "observed", "live", "no news")

_GLANCE = 200
_MOST_BAD_NEWS = 5
_QUIET_FOR = 300  # seconds


class Watcher:
    def __init__(
        self, adapter: Adapter, schedule: Schedule, turns: Turns, glances: Glances, looks: Looks, rate: float
    ) -> None:
        self._adapter = adapter
        self._schedule = schedule
        self._pace = schedule.pace
        self._turns = turns
        self._glances = glances
        self._looks = looks
        self._rate = rate
        # Those that fell due last have changed lately. Taking only them would leave the others out for ever.
        self._latest_first = itertools.cycle((True, False))
        self._news_trouble = Trouble(f"asking {schedule.engine} for news", _QUIET_FOR)
        self._round_trouble = Trouble(f"sweeping {schedule.engine}", _QUIET_FOR)
        self._bad_news = 0
        self._last_routine: Turn | None = None
        self.news_pause = min(self._pace.observed, self._pace.unobserved)
        self.routine_pause = min(self.news_pause / 2, 3 / rate)

    async def ask_for_news(self) -> None:
        turns = await self._turns.read()
        if not turns[NEWS].is_due(self.news_pause) or (agenda := await self._schedule.agenda()).is_empty:
            return
        turn, has_more = turns[NEWS], True
        while has_more and (taken := await self._turns.take(turn)):
            began = time.monotonic()
            try:
                news = await self._news(taken.cursor)
            except EngineError as error:
                # Another replica may be able to reach the engine.
                await self._turns.store((taken, turn if is_unreachable(error) else self._rested(taken, began)))
                return
            turn = self._rested(taken, began)
            if news is None:
                await self._do_without_news(turns[WITHOUT_NEWS], agenda)
                return
            await self._schedule.hurry_refs(news.refs)  # before the cursor is stored, so that a crash cannot lose them
            turn, has_more = turn._replace(cursor=news.cursor), news.has_more and news.cursor != taken.cursor
            if turn != taken:
                await self._turns.store((taken, turn))

    async def _news(self, cursor: str) -> News | None:
        """An engine that is up, and goes on failing at this one question, counts as one that has no news."""
        try:
            with reading_answers(quietly=True):
                news = await self._adapter.news(cursor)
        except EngineError as error:
            self._news_trouble.note(error, cause=error.message)
            self._bad_news = self._bad_news + 1 if error.reason == "engine_error" else 0
            if self._bad_news < _MOST_BAD_NEWS:
                raise
            self._bad_news = 0
            with reading_answers(quietly=True):
                await self._adapter.ping()
            self._bad_news = _MOST_BAD_NEWS
            return None
        self._news_trouble.note(None)
        self._bad_news = 0
        return news

    def _rested(self, turn: Turn, began: float, least: float = 0) -> Turn:
        """An engine that is slow to answer works on these questions for a fifth of the time at most."""
        rest = min(5 * (time.monotonic() - began), self._pace.unobserved)
        return turn._replace(rest_ms=int(1000 * max(least, rest if rest > self.news_pause else 0)))

    async def do_routine(self) -> None:
        """A turn has one glance for each round and one look, of those that are due. Its requests set the next pause."""
        if self._last_routine is not None and not self._last_routine.is_due():
            return  # nor has any other replica taken one since
        turns = await self._turns.read()
        self._last_routine = turns[ROUTINE]
        if not turns[ROUTINE].is_due():
            return
        if (agenda := await self._schedule.agenda()).is_empty:
            return
        rounds = [(turns[LIVE_ROUND], self._pace.unobserved, self._schedule.live)]
        rounds += [(turns[OBSERVED_ROUND], self._pace.observed, self._schedule.observed)] * agenda.has_observers
        due = [(turn, batches) for turn, pause, batches in rounds if turn.cursor or turn.is_due(pause)]
        has_look = agenda.routine_at_ms is not None and agenda.routine_at_ms <= now_ms()
        if not (due or has_look) or (taken := await self._turns.take(turns[ROUTINE])) is None:
            return
        began = time.monotonic()
        with counting_requests() as tally:
            changes = [(turn, await self._go_round(turn, batches)) for turn, batches in due]
            if has_look:
                await self._looks.take_routine(latest_first=next(self._latest_first))
        ended = self._rested(taken, began, tally.requests / self._rate)
        is_cut_off = any(moved is turn for turn, moved in changes)  # another replica may not be
        self._last_routine = turns[ROUTINE] if is_cut_off else ended
        await self._turns.store(*changes, (taken, self._last_routine))

    async def _go_round(self, turn: Turn, batches: Callable[[str, int], Awaitable[tuple[list[Seen], str]]]) -> Turn:
        """It moves on after a bad answer too, or one instance that confuses the engine would stop it for good."""
        seen, cursor = await batches(turn.cursor, _GLANCE)
        moved = turn._replace(cursor=cursor, taken_at_ms=turn.taken_at_ms if turn.cursor else now_ms())
        try:
            await self._glances.compare(seen)
        except EngineError as error:
            self._round_trouble.note(error, cause=error.message)
            return turn if is_unreachable(error) else moved
        self._round_trouble.note(None)
        return moved

    async def _do_without_news(self, turn: Turn, agenda: Agenda) -> None:
        """Any instance may have changed."""
        if turn.is_due(self._pace.unobserved) and await self._turns.take(turn):
            await self._schedule.hurry_all(only_observed=False)
        if agenda.has_observers:
            await self._schedule.hurry_all(only_observed=True)
