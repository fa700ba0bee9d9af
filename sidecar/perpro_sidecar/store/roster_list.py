"""Rosters: they are on disk, and the newest of each organisation is in each replica's memory for the verifier.

A roster is a durable write like a revocation, since losing one would bring back whoever it removed.
"""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

import sqlalchemy as sa
import structlog

from perpro import InputError, ServiceError
from perpro._core.rosters import Roster, Rosters
from perpro._files.rosters import open_roster, reading_roster
from perpro._service.background import repeating
from perpro._service.database import Database, DatabaseError
from perpro._service.ids import new_id
from perpro._service.process import settle_again
from perpro_sidecar.concurrency.stepping import Stepper
from perpro_sidecar.store import durable_writes
from perpro_sidecar.store.durable_writes import RosterChange
from perpro_sidecar.store.rollbacks import TOPIC, Rollbacks
from perpro_sidecar.store.tables import rosters

BYTES_PER_DAY = 256 << 20
"""Of one organisation's rosters. Each of them stays in the journal."""
_LEAST_COUNTED = 16 << 10
_BATCH = 2_000
_DAY = 86_400
_READ_AT_ONCE = 16
_FREED_AT_ONCE = 200
_MOST_UNSETTLED = 16_000
"""Members and keys that a garbage collection may have to walk, while every call waits. No one roster has as many."""

_column = rosters.c
_log = structlog.get_logger()


class _Unread(NamedTuple):
    id: str
    """Of the organisation's last row."""
    since: float
    """Until then, memory had its newest roster."""


class RosterList:
    def __init__(
        self, database: Database, engine: str, max_staleness: float, rollbacks: Rollbacks, stepper: Stepper
    ) -> None:
        self.rosters = Rosters()
        self.newest: dict[str, RosterChange] = {}
        """By organisation, without the tokens. It never goes back, even if the database does."""
        self._database = database
        self._engine = engine
        self._ours = _column.engine == engine
        self._max_staleness = max_staleness
        self._rollbacks = rollbacks
        self.stepper = stepper
        rows = sa.select(_column.serial, _column.id, _column.organisation, _column.rank).order_by(_column.serial)
        self._rows_from = rows.where(self._ours, _column.serial >= sa.bindparam("serial")).limit(_BATCH)
        self._looking = asyncio.Lock()
        self._unread: dict[str, _Unread] = {}
        self._fetching: dict[str, asyncio.Task[None]] = {}
        self._locks = defaultdict[str, asyncio.Lock](asyncio.Lock)
        self._few_at_once = asyncio.Semaphore(_READ_AT_ONCE)
        self._unsettled: dict[str, int] = {}
        self._is_loaded = False
        """Until then there is no call to make way for."""
        self._last: tuple[int, str] | None = None
        """The serial and id of the newest row read."""
        self._confirmed_at = -math.inf

    @property
    def is_current(self) -> bool:
        known_until = self._confirmed_at
        for name, unread in self._unread.items():
            if name not in self.newest or self.newest[name].id != unread.id:  # or it was published here meanwhile
                known_until = min(known_until, unread.since)
        return time.monotonic() - known_until <= self._max_staleness

    @asynccontextmanager
    async def following(self) -> AsyncIterator[None]:
        """Load what is stored, and keep up with other replicas. Polling alone would do that within a second."""
        with self._database.changes(TOPIC) as changed:
            try:
                await self.catch_up()
                await self.catch_up()  # the first may have taken longer than `staleness`
            except DatabaseError as error:
                raise InputError(f"database: the rosters cannot be read: {error}") from None
            self._is_loaded = True
            try:
                async with repeating("following rosters", self._follow, min(0.5, self._max_staleness / 4), changed):
                    yield
            finally:
                with suppress(TimeoutError):  # one that is cut short may leave a database connection half used
                    await asyncio.wait_for(asyncio.gather(*self._fetching.values(), return_exceptions=True), 1)

    async def replace(self, old: RosterChange | None, roster: Roster, token: str, now: float, *, urgent: bool) -> bool:
        """Return once the roster is in the database and the journal, and in force here. False if `old` is not newest.

        An `urgent` roster may use the day's limit twice over, so that a busy day cannot hold up a removal.
        """
        name, rank = roster.signer.name, old.rank if old else 0
        theirs = sa.and_(self._ours, _column.organisation == name)
        # By the clock as well, so that it also outranks any row that the database has lost.
        change = RosterChange(
            new_id(), name, max(rank + 1, time.time_ns() // 1000), roster.admission, int(now), len(token), token
        )
        counted = sa.case((_column.size > _LEAST_COUNTED, _column.size), else_=_LEAST_COUNTED)
        today = sa.select(sa.func.sum(counted)).where(theirs, _column.rank > change.rank - _DAY * 1_000_000)
        async with self._database.write(lock=f"roster {self._engine} {name}", announce=TOPIC) as connection:
            if await connection.scalar(sa.select(_column.id).where(theirs, _column.rank > rank).limit(1)):
                return False
            if (await connection.scalar(today) or 0) + change.size > BYTES_PER_DAY * (1 + urgent):
                message = f"{name} has published {BYTES_PER_DAY >> 20} MiB of rosters in a day. Publish again later."
                raise ServiceError(429, "limit_reached", message)
            (serial,) = await durable_writes.take_serials(connection)
            await durable_writes.store(connection, self._engine, [(serial, change)])
        self._learn(change, roster)
        await self._rollbacks.remember(change)
        return True

    async def holds(self, organisation: str, token: str) -> bool:
        """Whether this very roster is the newest. If so it is put in the journal, in case a crash prevented that."""
        change = await self._stored(organisation)
        if change is None or (change.token, change.id) != (token, self.newest[organisation].id):
            return False
        await self._rollbacks.check()
        return True

    async def catch_up(self, organisation: str | None = None) -> None:
        """Return once what is stored is in force here, for one organisation or for all."""
        await self._look()
        for name in list(self._unread) if organisation is None else [organisation]:
            await self._fetch(name)

    async def _follow(self) -> None:
        """Each roster is read by a task of its own, so that a large one keeps no other waiting."""
        await self._look()
        ended = [self._fetching.pop(name) for name, task in list(self._fetching.items()) if task.done()]
        for name in self._unread.keys() - self._fetching.keys():
            self._fetching[name] = asyncio.create_task(self._fetch_until_read(name))
        for error in filter(None, [task.exception() for task in ended]):
            raise error

    async def _fetch_until_read(self, organisation: str) -> None:
        while organisation in self._unread:
            async with self._few_at_once:
                await self._fetch(organisation)

    async def _look(self) -> None:
        """Find out which organisations have a later roster."""
        async with self._looking:
            while True:
                asked_at = time.monotonic()
                async with self._database.read() as connection:
                    rows = (await connection.execute(self._rows_from, {"serial": (self._last or (0,))[0]})).all()
                if self._last is not None and (not rows or rows[0][:2] != self._last):
                    self._last = None  # the database has gone back in time, and will hand out serials again
                    continue
                for _, row_id, name, rank in rows:
                    if self._is_news(name, rank):
                        since = self._unread[name].since if name in self._unread else self._confirmed_at
                        self._unread[name] = _Unread(row_id, since)
                self._last = (rows[-1].serial, rows[-1].id) if rows else None
                if len(rows) < _BATCH:
                    self._confirmed_at = asked_at
                    return

    async def _fetch(self, organisation: str) -> None:
        async with self._locks[organisation]:
            if (unread := self._unread.get(organisation)) is None:
                return
            asked_at, change = time.monotonic(), await self._stored(organisation)
            if change is not None and self._is_news(organisation, change.rank):
                self._learn(change, await self._read(change))
            if (latest := self._unread.pop(organisation)).id != unread.id:
                self._unread[organisation] = latest._replace(since=asked_at)

    async def _read(self, change: RosterChange) -> Roster | None:
        try:
            steps = _reading(change)
            return await self.stepper.finish(steps) if self._is_loaded else next(filter(None, steps))
        except InputError as error:
            _log.error(
                "a stored roster cannot be read, and its organisation has no members until it publishes again",
                organisation=change.organisation,
                cause=str(error),
            )
            return None

    async def _stored(self, organisation: str) -> RosterChange | None:
        query = durable_writes.select(RosterChange).where(self._ours, _column.organisation == organisation)
        async with self._database.read() as connection:
            row = (await connection.execute(query.order_by(_column.rank.desc()).limit(1))).first()
        return None if row is None else RosterChange(*row)

    def _is_news(self, organisation: str, rank: int) -> bool:
        return organisation not in self.newest or rank > self.newest[organisation].rank

    def _learn(self, change: RosterChange, roster: Roster | None) -> None:
        if self._is_news(change.organisation, change.rank):
            self.newest[change.organisation] = change._replace(token="")
            if old := self.rosters.by_organisation.get(change.organisation):
                _free_gradually(old)
            self.rosters.put(change.organisation, roster)
            self._unsettled[change.organisation] = len(roster.members) + len(roster.by_key) if roster else 0
            if sum(self._unsettled.values()) > _MOST_UNSETTLED:
                self._unsettled.clear()
                settle_again()


def _free_gradually(roster: Roster) -> None:
    """Freeing thousands of keys at once would hold up every call. So each few are kept for a little longer."""
    members, loop = list(roster.members.values()), asyncio.get_running_loop()
    for number, first in enumerate(range(0, len(members), _FREED_AT_ONCE)):
        loop.call_later(1 + number / 100, members[first : first + _FREED_AT_ONCE].clear)


def _reading(change: RosterChange) -> Iterator[Roster | None]:
    """Its signature is checked again, so that a row alone makes nobody a member."""
    signer, data = open_roster(change.token)
    if signer.name != change.organisation:
        raise InputError("it is another organisation's")
    yield from reading_roster(signer, data, change.admission)
