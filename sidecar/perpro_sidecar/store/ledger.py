"""The table of totals: sealed rows, changed by one transaction at a time across all replicas.

A row has a secret name, from which both its id and its key follow. So the database shows no amount.
"""

import hashlib
import json
import time
from collections.abc import Awaitable, Callable, Iterable
from decimal import Decimal
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from perpro import Denied, Reason
from perpro._core.encoding import b64decode, b64encode, dump_json
from perpro._core.proofs import hash_of
from perpro._core.totals import EXACT, as_text
from perpro._service.at_rest import seal, unseal
from perpro._service.database import Database
from perpro._service.ids import new_id
from perpro._service.shared_writes import Job, SharedWrites
from perpro_sidecar.store import durable_writes
from perpro_sidecar.store.durable_writes import Draws
from perpro_sidecar.store.rollbacks import Rollbacks
from perpro_sidecar.store.tables import draws, totals

_T = TypeVar("_T")
_ROWS_AT_ONCE = 5_000
_FIND = sa.select(draws.c.id).where(draws.c.id == sa.bindparam("id"))
_UPSERT = sa.text(
    "INSERT INTO totals VALUES (:id, :sealed, :forget_at) ON CONFLICT (id) DO UPDATE SET sealed = excluded.sealed"
)
_APPEND = sa.text(
    "INSERT INTO totals VALUES (:id, :sealed, :forget_at) "
    "ON CONFLICT (id) DO UPDATE SET sealed = totals.sealed || ' ' || excluded.sealed"
)


class Rows:
    """The rows as one transaction sees them. Changes stay in memory until `save`."""

    def __init__(self, connection: AsyncConnection) -> None:
        self._connection = connection
        self._stored: dict[str, str | None] = {}
        self._changed: dict[str, int | None] = {}
        """By name, when the row may be forgotten."""
        self._added: dict[str, Decimal] = {}
        self._lasting: dict[str, tuple[str | None, int | None]] = {}

    async def load(self, names: Iterable[str]) -> None:
        wanted = {_id_of(name): name for name in names if name not in self._stored}
        self._stored |= dict.fromkeys(wanted.values())
        for first in range(0, len(ids := list(wanted)), _ROWS_AT_ONCE):
            query = sa.select(totals.c.id, totals.c.sealed).where(totals.c.id.in_(ids[first : first + _ROWS_AT_ONCE]))
            self._stored |= {wanted[row.id]: row.sealed for row in await self._connection.execute(query)}

    def get(self, name: str) -> Any:
        return None if (text := self._stored[name]) is None else _opened(name, text)

    def put(self, name: str, value: object, forget_at: int | None = None, *, is_lasting: bool = False) -> None:
        """None removes the row. A lasting one goes in the journal too."""
        self._stored[name], self._changed[name] = None if value is None else _sealed(name, value), forget_at
        if is_lasting:
            self._lasting[name] = self._stored[name], forget_at

    def sum(self, name: str) -> Decimal:
        """A restore cannot open a row, and so puts what was lost beside what is there."""
        parts = [Decimal(_opened(name, part)) for part in (self._stored[name] or "").split()]
        return reduce(EXACT.add, parts, Decimal(0))

    def add(self, name: str, amount: Decimal, forget_at: int | None) -> None:
        self.put(name, as_text(max(EXACT.add(self.sum(name), amount), Decimal(0))), forget_at)
        if amount > 0:  # to lose what was given back allows nothing
            self._added[name] = EXACT.add(self._added.get(name, Decimal(0)), amount)

    async def save(self, engine: str) -> Draws | None:
        """Gives what the journals must have before anything is allowed."""
        rows = [{"id": _id_of(n), "sealed": self._stored[n], "forget_at": at} for n, at in self._changed.items()]
        if kept := [row for row in rows if row["sealed"] is not None]:
            await self._connection.execute(_UPSERT, kept)
        if gone := [{"gone": row["id"]} for row in rows if row["sealed"] is None]:
            await self._connection.execute(totals.delete().where(totals.c.id == sa.bindparam("gone")), gone)
        if not (self._added or self._lasting):
            return None
        changes = {
            "added": [[_id_of(n), _sealed(n, as_text(sum_)), self._changed[n]] for n, sum_ in self._added.items()],
            "put": [[_id_of(name), *row] for name, row in self._lasting.items()],
        }
        write = Draws(new_id(), int(time.time()), json.dumps(changes))
        (serial,) = await durable_writes.take_serials(self._connection)
        await durable_writes.store(self._connection, engine, [(serial, write)])
        return write


Change = Callable[[Rows], Awaitable[_T]]
"""It may refuse by raising `Denied`, but only before it has changed a row."""


class _Wanted(NamedTuple):
    names: list[str]
    change: Change[Any]


class Ledger:
    def __init__(self, database: Database, engine: str, rollbacks: Rollbacks) -> None:
        self._database = database
        self._engine = engine
        self._rollbacks = rollbacks
        self._writes = SharedWrites(self._write)
        self._last_write: str | None = None
        """If the database lacks it, the database has gone back in time."""

    async def read(self, names: Iterable[str]) -> Rows:
        async with self._database.read() as connection:
            await (rows := Rows(connection)).load(names)
        return rows

    async def change(self, names: list[str], change: Change[_T]) -> _T:
        """Return once it is in the database and the journal."""
        outcome: _T = await self._writes.ask(_Wanted(names, change))
        return outcome

    async def change_within(
        self, connection: AsyncConnection, names: list[str], change: Change[object]
    ) -> Draws | None:
        """As part of the caller's transaction. The caller must have the journals `remember` what this gives."""
        await change(rows := await _locked(connection, names))
        return await rows.save(self._engine)

    async def _write(self, jobs: list[Job[_Wanted]]) -> list[Any]:
        self._rollbacks.require_none()
        outcomes = []
        async with self._database.write(afresh=True) as connection:
            rows = await _locked(connection, [name for job in jobs for name in job.asked.names])
            if is_whole := self._last_write is None or bool(await connection.scalar(_FIND, {"id": self._last_write})):
                for job in jobs:
                    try:
                        outcomes.append(await job.asked.change(rows) if job.is_awaited else None)
                    except Denied as denial:
                        outcomes.append(denial)
            write = await rows.save(self._engine)
        if not is_whole:
            await self._rollbacks.check()  # now, and not in its next round
            self._last_write = None
            return await self._write(jobs)
        if write is not None:
            self._last_write = write.id
            await self._rollbacks.remember(write)
        return outcomes


async def draw_again(connection: AsyncConnection, lost: Draws) -> None:
    """Repeat a write that the database has lost."""
    await durable_writes.take_serials(connection, 0)
    changes = json.loads(lost.changes)
    for statement, rows in ((_APPEND, changes["added"]), (_UPSERT, changes["put"])):
        for row in rows:
            await connection.execute(statement, dict(zip(("id", "sealed", "forget_at"), row, strict=True)))


async def forget_old_totals(database: Database) -> None:
    async with database.write() as connection:
        await durable_writes.take_serials(connection, 0)
        await connection.execute(totals.delete().where(totals.c.forget_at < int(time.time())))


async def _locked(connection: AsyncConnection, names: Iterable[str]) -> Rows:
    await durable_writes.take_serials(connection, 0)  # for its lock
    await (rows := Rows(connection)).load(names)
    return rows


def _id_of(name: str) -> str:
    return hash_of(f"id {name}")


def _key_of(name: str) -> bytes:
    return hashlib.sha256(f"key {name}".encode()).digest()


def _sealed(name: str, value: object) -> str:
    return b64encode(seal(_key_of(name), dump_json(value), "totals", padded_to=32))


def _opened(name: str, text: str) -> Any:
    if (data := unseal(_key_of(name), b64decode(text), "totals")) is None:
        raise Denied(Reason.UNAVAILABLE, "The sidecar's record of a total is damaged. Tell its operator.")
    return json.loads(data)
