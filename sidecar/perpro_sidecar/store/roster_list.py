"""Rosters: the newest of each organisation is on disk, and in each replica's memory for the verifier.

A roster is a durable write like a revocation, since losing one would bring back whoever it removed.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import Executor
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, TypeVar

import sqlalchemy as sa
import structlog

from perpro import InputError, ServiceError
from perpro._core.rosters import Roster, Rosters
from perpro._files.rosters import open_roster, read_roster
from perpro._service.background import repeating
from perpro._service.database import Database, DatabaseError
from perpro._service.ids import new_id
from perpro_sidecar.store import durable_writes
from perpro_sidecar.store.durable_writes import RosterChange
from perpro_sidecar.store.rollbacks import TOPIC, Rollbacks
from perpro_sidecar.store.tables import rosters

_T = TypeVar("_T")

BYTES_PER_DAY = 256 << 20
"""Of one organisation's rosters. Each of them stays in the journal."""
_LEAST_COUNTED = 16 << 10
_BATCH = 2_000
_DAY = 86_400

_column = rosters.c
_log = structlog.get_logger()


class RosterList:
    def __init__(
        self, database: Database, engine: str, max_staleness: float, rollbacks: Rollbacks, thread: Executor
    ) -> None:
        self.rosters = Rosters()
        self.newest: dict[str, RosterChange] = {}
        """By organisation, without the tokens. It never goes back, even if the database does."""
        self._database = database
        self._engine = engine
        self._ours = _column.engine == engine
        self._max_staleness = max_staleness
        self._rollbacks = rollbacks
        self._thread = thread
        self._reading = asyncio.Lock()
        self._last: tuple[int, str] | None = None
        """The serial and id of the newest row read."""
        self._confirmed_at = -math.inf

    @property
    def is_current(self) -> bool:
        return time.monotonic() - self._confirmed_at <= self._max_staleness

    @asynccontextmanager
    async def following(self) -> AsyncIterator[None]:
        """Load what is stored, and keep up with other replicas. Polling alone would do that within a second."""
        with self._database.changes(TOPIC) as changed:
            try:
                await self.catch_up()
                await self.catch_up()  # the first may have taken longer than `staleness`
            except DatabaseError as error:
                raise InputError(f"database: the rosters cannot be read: {error}") from None
            async with repeating("following rosters", self.catch_up, min(0.5, self._max_staleness / 4), changed):
                yield

    async def off_the_loop(self, work: Callable[[], _T]) -> _T:
        return await asyncio.get_running_loop().run_in_executor(self._thread, work)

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
            await connection.execute(rosters.update().where(theirs, _column.rank == rank).values(token=""))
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

    async def catch_up(self) -> None:
        names = (_column.serial, _column.id, _column.organisation, _column.rank)
        query = sa.select(*names).where(self._ours).order_by(_column.serial).limit(_BATCH)
        async with self._reading:
            while True:
                asked_at = time.monotonic()
                async with self._database.read() as connection:
                    rows = (await connection.execute(query.where(_column.serial >= (self._last or (0,))[0]))).all()
                if self._last is not None and (not rows or rows[0][:2] != self._last):
                    self._last = None  # the database has gone back in time, and will hand out serials again
                    continue
                await self._take_in(rows)
                self._last = (rows[-1].serial, rows[-1].id) if rows else None
                if len(rows) < _BATCH:
                    self._confirmed_at = asked_at
                    return

    async def _take_in(self, rows: Iterable[sa.Row[*tuple[Any, ...]]]) -> None:
        for row in rows:
            if self._is_news(row.organisation, row.rank) and (change := await self._stored(row.organisation)):
                self._learn(change, await self.off_the_loop(partial(_read, change)))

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
            self.rosters.put(change.organisation, roster)


def _read(change: RosterChange) -> Roster | None:
    """Its signature is checked again, so that a row alone makes nobody a member."""
    try:
        roster = read_roster(*open_roster(change.token), change.admission)
        if roster.signer.name != change.organisation:
            raise InputError("it is another organisation's")
    except InputError as error:
        _log.error(
            "a stored roster cannot be read, and its organisation has no members until it publishes again",
            organisation=change.organisation,
            cause=str(error),
        )
        return None
    return roster
