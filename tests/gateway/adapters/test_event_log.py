"""The reader of an engine's events, on a simulated database and clock. tests/contract has the real queries."""

import bisect
import random
from dataclasses import replace
from datetime import UTC, datetime
from email.utils import formatdate
from zoneinfo import ZoneInfo

import pytest

from perpro_gateway.adapters.event_log import Page, news_from
from perpro_gateway.adapters.searches import RefusedError

CLOCKS_GO_BACK = int(datetime(2026, 10, 25, 1, tzinfo=UTC).timestamp())
CLOCKS_GO_ON = int(datetime(2026, 3, 29, 1, tzinfo=UTC).timestamp())
HOUR = 3_600


class Engine:
    """It stores local times with no zone, as jBPM and Operaton do."""

    def __init__(self, now=CLOCKS_GO_ON - 100 * HOUR):
        self.now, self.rows, self.cursor = now, [], ""
        self.requests = self.rows_sent = self.deepest = 0

    def commit(self, ref, late_by=0):
        bisect.insort(self.rows, (self.stored(self.now - late_by), ref))

    def stored(self, moment):
        return moment + datetime.fromtimestamp(moment, ZoneInfo("Europe/Brussels")).utcoffset().total_seconds()

    async def ends(self, span):
        first = bisect.bisect(self.rows, (self.stored(span.since),))
        last = None if span.until is None else bisect.bisect(self.rows, (self.stored(span.until), "~"))
        found = self.rows[first:last][span.first : span.first + span.count]
        self.requests, self.rows_sent = self.requests + 1, self.rows_sent + len(found)
        self.deepest = max(self.deepest, span.first)
        return Page([ref for _, ref in found], formatdate(self.now, usegmt=True))

    async def read(self):
        named = []
        while True:
            news = await news_from(self.ends, self.cursor)
            assert len(news.cursor) < 1_000
            self.cursor = news.cursor
            named += news.refs
            if not news.has_more:
                return named


async def test_each_end_is_named_at_once_however_late_it_commits_and_seldom_again():
    engine, chance, namings = Engine(), random.Random(1), 0
    await engine.read()
    for _ in range(1_000):
        engine.now += 2
        refs = {f"{chance.getrandbits(48):x}" for _ in range(chance.randrange(4))}
        for ref in refs:
            engine.commit(ref, late_by=chance.choices([0, 3, 20, 295], [200, 20, 3, 1])[0])
        named = await engine.read()
        assert refs <= set(named)
        namings += len(named)

    assert namings < 5 * len(engine.rows)


async def test_after_a_burst_at_one_moment_silence_costs_one_row():
    engine = Engine()
    await engine.read()
    for number in range(10_000):
        engine.commit(str(number))
    assert sorted(await engine.read()) == [ref for _, ref in engine.rows]

    engine.now, engine.requests, engine.rows_sent, cursor = engine.now + 60, 0, 0, engine.cursor

    assert (await engine.read(), engine.requests, engine.rows_sent, engine.cursor) == ([], 1, 1, cursor)


async def test_a_day_away_is_read_in_slices():
    engine = Engine()
    await engine.read()
    for number in range(8_640):
        engine.now += 10
        engine.commit(str(number))

    assert set(await engine.read()) == {ref for _, ref in engine.rows}
    assert engine.requests < 80
    assert engine.deepest < 800


@pytest.mark.parametrize("change", [CLOCKS_GO_BACK, CLOCKS_GO_ON])
@pytest.mark.parametrize("away", [range(0), range(-1_500, 2_000), range(-HOUR, 600), range(-200, 9_000)])
async def test_no_end_is_lost_when_the_clocks_change(change, away):
    engine, unnamed = Engine(change - 2 * HOUR), {}
    await engine.read()
    while engine.now < change + 3 * HOUR:
        engine.now += 47
        engine.commit(str(engine.now))
        if engine.now - change not in away:
            unnamed[str(engine.now)] = engine.now
            for ref in await engine.read():
                unnamed[ref] = None
            assert all(since is None or engine.now - since <= 600 for since in unnamed.values())

    assert [ref for _, ref in engine.rows if unnamed.get(ref, "never named") is not None] == []


async def test_a_cleaned_or_reset_database_and_a_clock_that_was_wrong_hide_nothing():
    engine = Engine()
    for ref in "abc":
        engine.commit(ref)
    assert await engine.read() == ["a", "b", "c"]

    for ref, clock_error in (("d", 0), ("e", 24 * HOUR), ("f", -24 * HOUR)):
        engine.rows.clear()
        engine.now += clock_error
        engine.commit(ref)
        assert ref in await engine.read()


async def test_without_the_engines_clock_there_is_no_news():
    async def undated(span):
        return Page([], "")

    with pytest.raises(RefusedError, match="Date header"):
        await news_from(undated, "")


async def test_a_hint_is_given_once_and_one_that_fails_holds_up_no_end():
    engine = Engine()
    engine.commit("ended")

    async def steps(since):
        return [(moment, ref) for moment, ref in [(engine.now * 1000 + 1, "moved"), (5, "still")] if moment >= since]

    async def broken(since):
        raise KeyError

    first = await news_from(engine.ends, "", broken=broken, steps=steps)

    assert first.refs == ["ended", "moved"]
    assert await news_from(engine.ends, first.cursor, broken=broken, steps=steps) == replace(first, refs=[])
