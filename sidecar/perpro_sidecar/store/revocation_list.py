"""Revocations: on disk for good, and in each replica's memory for the verifier.

None is ever dropped. A revocation covers a voucher's renewals, and nothing says when the last of those ends.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import asdict, dataclass

import sqlalchemy as sa

from perpro import Denied, InputError, Reason
from perpro._core.revocations import RevocationIndex
from perpro._service.background import repeating
from perpro._service.database import Database, DatabaseError
from perpro._service.ids import new_id
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.concurrency.worker_group import WorkerGroup
from perpro_sidecar.store import durable_writes
from perpro_sidecar.store.durable_writes import Revocation
from perpro_sidecar.store.rollbacks import TOPIC, Rollbacks
from perpro_sidecar.store.roster_list import RosterList
from perpro_sidecar.store.tables import revocations

_BATCH, _BULK = 10_000, 100_000

_column = revocations.c
_GIVEN_UP = sa.and_(_column.subject.is_not_distinct_from(_column.revoked_by), _column.issuer != _column.revoked_by)


@dataclass(frozen=True, slots=True)
class Revoked:
    """One voucher by its id, or all that were issued until a time."""

    issuer: str
    voucher_id: str | None = None
    subject: str | None = None
    issued_until: int | None = None


class RevocationList:
    def __init__(
        self,
        database: Database,
        engine: str,
        max_staleness: float,
        workers: WorkerGroup | None,
        rollbacks: Rollbacks,
        rosters: RosterList,
    ) -> None:
        """A roster can take rights away as a revocation does, so this is current only while `rosters` is."""
        self.rollbacks = rollbacks
        self.rollbacks.before_recovery = self._read_everything
        self._rosters = rosters
        self._went_back = asyncio.Event()
        self._workers = workers
        self._mark_read = b""
        """The workers' change mark, as it was before the last reading began."""
        self._reading = asyncio.Lock()
        self._database = database
        self._ours = _column.engine == engine
        names = ("serial", "id", "issuer", "voucher_id", "subject", "issued_until", "revoked_by")
        rows = sa.select(*(_column[name] for name in names)).order_by(_column.serial)
        self._rows_from = rows.where(self._ours, _column.serial >= sa.bindparam("serial")).limit(_BATCH)
        self._engine = engine
        self._max_staleness = max_staleness
        self._known = RevocationIndex()
        self._last: tuple[int, str] | None = None
        """The serial and id of the newest row read."""
        self._confirmed_at = -math.inf

    @property
    def is_current(self) -> bool:
        confirmed_at = min(self._confirmed_at, self.rollbacks.checked_at)
        is_fresh = time.monotonic() - confirmed_at <= self._max_staleness and self._rosters.is_current
        return self.rollbacks.trouble is None and is_fresh

    def require_current(self) -> None:
        if not self.is_current:
            self.rollbacks.require_none()
            message = "The sidecar cannot confirm that it knows every revocation. Try again shortly."
            raise Denied(Reason.UNAVAILABLE, message)

    async def current(self) -> RevocationIndex:
        """From memory. Only just after another worker has acknowledged a revocation does this wait for the database."""
        self.require_current()
        if self._workers is not None and (change_mark := self._workers.change_mark) != self._mark_read:
            async with self._reading:
                if self._mark_read not in (change_mark, self._workers.change_mark):
                    await self._read()
            self.rollbacks.require_none()
        return self._known

    @asynccontextmanager
    async def following(self) -> AsyncIterator[None]:
        """Load what is stored, and keep up with other replicas. Announcements make that quick; polling, sure."""
        with self._database.changes(TOPIC) as changed:
            try:
                await self._load()
                await self.rollbacks.check()
                await self._catch_up()
            except DatabaseError as error:
                raise InputError(f"database: the revocations cannot be read: {error}") from None
            except OSError as error:
                raise InputError(f"{error.filename or 'journal'}: cannot be read: {error.strerror}") from None
            pause = min(1, self._max_staleness / 4)
            async with (
                repeating("following revocations", self._catch_up, pause, changed),
                repeating("comparing the journal with the database", self.rollbacks.check, pause, self._went_back),
            ):
                yield

    async def revoke(self, revoked: Revoked, *, by: str, now: float) -> None:
        """Return once the revocation is in the database and the journal, and in force here."""
        values = {**asdict(revoked), "engine": self._engine, "revoked_by": by}
        async with self._database.write(announce=TOPIC) as connection:
            (serial,) = await durable_writes.take_serials(connection)
            if earlier := (await connection.execute(durable_writes.select(Revocation).filter_by(**values))).first():
                revocation = Revocation(*earlier)  # a crash may have kept it from the journal
            else:
                revocation = Revocation(new_id(), **asdict(revoked), revoked_by=by, revoked_at=int(now))
                await durable_writes.store(connection, self._engine, [(serial, revocation)])
        self._learn(revoked.issuer, revoked.voucher_id, revoked.subject, revoked.issued_until, by)
        if self._workers is not None:
            self._workers.announce_change()
        await self.rollbacks.remember(revocation)

    async def made_by(self, principal: str, after: str, limit: int) -> tuple[list[pb.Revocation], bool]:
        """Up to `limit` of them, and whether more follow."""
        self.rollbacks.require_none()
        shown = [_column[field.name] for field in pb.Revocation.DESCRIPTOR.fields]
        query = sa.select(*shown).where(self._ours, _column.revoked_by == principal, _column.id > after)
        async with self._database.read() as connection:
            rows = (await connection.execute(query.order_by(_column.id).limit(limit + 1))).all()
        return [pb.Revocation(**row._asdict()) for row in rows[:limit]], len(rows) > limit

    async def _load(self) -> None:
        """All that is stored. The database joins the ids into long texts, as a row for each would take seconds."""
        newest = sa.select(_column.serial, _column.id).where(self._ours).order_by(_column.serial.desc()).limit(1)
        async with self._database.read() as connection:
            if (last := (await connection.execute(newest)).first()) is None:
                return
        joined = sa.func.aggregate_strings(_column.issuer + "\n" + _column.voucher_id, "\t")
        texts = sa.select(joined.filter(~_GIVEN_UP), joined.filter(_GIVEN_UP))
        cutoffs = sa.select(_column.issuer, _column.subject, _column.issued_until).where(
            _column.issued_until.is_not(None)
        )
        for first in range(0, last.serial + 1, _BULK):
            batch = (self._ours, _column.serial.between(first, first + _BULK - 1))
            async with self._database.read() as connection:
                taken_back, given_up = (await connection.execute(texts.where(*batch))).one()
                if taken_back:
                    self._known.add_joined(taken_back)
                if given_up:
                    self._known.add_joined(given_up, given_up=True)
                for issuer, subject, issued_until in await connection.execute(cutoffs.where(*batch)):
                    self._known.add_all(issuer, issued_until=issued_until, subject=subject)
        self._last = last.serial, last.id

    async def _catch_up(self) -> None:
        await self._read_alone()
        await self.rollbacks.look_for_losses()

    async def _read_everything(self) -> None:
        await self._read_alone()
        await self._rosters.catch_up()

    async def _read_alone(self) -> None:
        async with self._reading:
            await self._read()

    async def _read(self) -> None:
        change_mark = self._workers.change_mark if self._workers else b""
        while True:
            asked_at = time.monotonic()
            async with self._database.read() as connection:
                rows = (await connection.execute(self._rows_from, {"serial": (self._last or (0,))[0]})).all()
            if self._last is not None and (not rows or rows[0][:2] != self._last):
                # The database has gone back in time, to a backup or a standby that lagged, and will hand
                # out serials again that we have passed. Read it all anew, and forget nothing.
                self._last = None
                self._went_back.set()
                continue
            for row in rows:
                self._learn(*row[2:])
            self._last = (rows[-1].serial, rows[-1].id) if rows else None
            if len(rows) < _BATCH:
                self._confirmed_at, self._mark_read = asked_at, change_mark
                return

    def _learn(
        self, issuer: str, voucher_id: str | None, subject: str | None, issued_until: int | None, by: str
    ) -> None:
        if voucher_id is not None:
            self._known.add(issuer, voucher_id, given_up=subject == by != issuer)
        if issued_until is not None:
            self._known.add_all(issuer, issued_until=issued_until, subject=subject)
