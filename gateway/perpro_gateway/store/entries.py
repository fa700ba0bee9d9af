"""The entries of histories. Each is one request to change an activation, and ends with a receipt.

An entry is written *open* before the engine is asked, and *closed* with its number and receipt afterwards. An
activation's entries are closed one at a time across all replicas, so their receipts form one chain with no gap.
"""

import json
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from perpro import State
from perpro._core.encoding import b64decode, b64encode, dump_json
from perpro._core.proofs import hash_of
from perpro._core.receipts import canonical_digest
from perpro._service.database import Database
from perpro._service.prepared import Prepared
from perpro_gateway.store.expiry import IS_STUB, Stub, delete_activations, remove_in_batches
from perpro_gateway.store.sealing import Keyring, RecordKey, key_id_of, unreadable
from perpro_gateway.store.tables import FINAL, Scope, activations, entries, origins

Outcome = Literal["done", "refused", "failed", "unknown"]

LEASE = 15
"""Seconds after which an open entry counts as abandoned, unless its gateway has renewed it."""

# Of the requests without effect, by presenter and activation. The last one that is taken may go beyond the bytes.
_MOST_REFUSALS, _MOST_REFUSED_BYTES = 100, 1 << 20
_BATCH = 100

_column = entries.c
_ABANDONED = Prepared(
    entries.select()
    .where(_column.engine == sa.bindparam("of"), _column.due_at <= sa.bindparam("now"))
    .order_by(_column.due_at)
    .limit(_BATCH)
)
_Row = sa.Row[*tuple[Any, ...]]
_OPEN = sa.text(
    "INSERT INTO entries (id, activation_id, engine, due_at, action, presenter, had_no_effect, size, content) "
    "VALUES (:id, :activation_id, :engine, :due_at, :action, :presenter, false, :size, :content)"
)
_CLOSE = sa.text(
    "UPDATE entries SET seq = :seq, due_at = NULL, had_no_effect = :had_no_effect, receipt_hash = :receipt_hash, "
    "receipt = :receipt WHERE id = :id"
)


@dataclass(frozen=True, slots=True, kw_only=True)
class Entry:
    id: str
    activation_id: str
    workflow: str
    action: str
    presenter: str
    decision_id: str
    path: str
    request: Mapping[str, str] = field(repr=False)
    """As an evidence file shows it."""
    witness: bytes = field(repr=False)
    key: RecordKey = field(repr=False)
    """The one that the witness was asked for with."""


@dataclass(frozen=True, slots=True)
class Ending:
    outcome: Outcome
    reason: str | None = None
    state: State | None = None

    @property
    def had_no_effect(self) -> bool:
        return self.outcome in ("refused", "failed")


class Entries:
    def __init__(self, database: Database, keys: Keyring) -> None:
        self._database = database
        self._keys = keys

    async def open(self, entry: Entry) -> None:
        async with self._database.write() as connection:
            await _execute(connection, _OPEN, _row_of(entry, int(time.time()) + LEASE))

    async def close(self, entry: Entry, ending: Ending, *, only_if_open: bool = False) -> str | None:
        """Gives the receipt, which is the earlier one if it is closed already. None if the history does not take it."""
        own = _column.id == entry.id
        ended = activations.update().where(activations.c.id == entry.activation_id, activations.c.state.in_(FINAL))
        async with self._database.write(lock=entry.activation_id) as connection:
            row = (await connection.execute(sa.select(_column.id, _column.receipt).where(own))).first()
            if row is None and only_if_open:
                return None
            if row is None or row.receipt is None:
                if not await _takes(connection, entry, ending, holding=True):
                    await connection.execute(entries.delete().where(own))
                    return None
                closed = sa.select(_column.seq, _column.receipt_hash).where(_closed_in(entry.activation_id))
                last = (await connection.execute(closed.order_by(_column.seq.desc()).limit(1))).first()
                receipt, changes = _receipt_for(entry, ending, last)
                if row is None:
                    await _execute(connection, _OPEN, _row_of(entry, None))
                await _execute(connection, _CLOSE, changes)
                await connection.execute(ended.values(kept_from=int(time.time())))
                return receipt
        return await self._receipt_in(row)

    async def would_take(self, entry: Entry, ending: Ending) -> bool:
        """It spares `close` and its lock."""
        async with self._database.read() as connection:
            return await _takes(connection, entry, ending)

    async def renew(self, ids: Collection[str], seconds: int = LEASE) -> None:
        still_open = entries.update().where(_column.id.in_(ids), _column.due_at.is_not(None))
        async with self._database.write() as connection:
            await connection.execute(still_open.values(due_at=int(time.time()) + seconds))

    async def abandoned(self, engine: str) -> dict[str, Entry | None]:
        """A batch, by id. None stands for one that cannot be read."""
        rows = await self._database.look_up(_ABANDONED, of=engine, now=int(time.time()))
        return {row.id: await self._entry_in(row) for row in rows}

    async def open_ones(self, activation_id: str) -> set[str]:
        query = entries.select().where(_column.activation_id == activation_id, _column.seq.is_(None))
        rows = await self._rows(query)
        if None in [await self._entry_in(row) for row in rows]:
            raise unreadable("this history")
        return {row.id for row in rows}

    async def open_start(self, activation_id: str) -> Entry | None:
        query = entries.select().where(_column.activation_id == activation_id, _column.seq.is_(None))
        rows = await self._rows(query.where(_column.action == "start"))
        return await self._entry_in(rows[0]) if rows else None

    async def receipt_of_start(self, activation_id: str) -> str | None:
        query = sa.select(_column.id, _column.receipt).where(_closed_in(activation_id), _column.action == "start")
        rows = await self._rows(query)
        return await self._receipt_in(rows[0]) if rows else None

    async def page(self, activation_id: str, after: int, limit: int) -> list[tuple[int, Entry, str]]:
        """Each with its number and its receipt."""
        query = entries.select().where(_column.activation_id == activation_id, _column.seq > after)
        found = []
        for row in await self._rows(query.order_by(_column.seq).limit(limit)):
            entry, receipt = await self._entry_in(row), await self._receipt_in(row)
            if entry is None or receipt is None:
                raise unreadable("this history")
            found.append((row.seq, entry, receipt))
        return found

    async def oldest(self, engine: str) -> str | None:
        """Its id. Asked with `==`, PostgreSQL might go through the other engines' entries by their ids."""
        query = sa.select(_column.engine, _column.id).where(_column.engine >= engine)
        rows = await self._rows(query.order_by(_column.engine, _column.id).limit(1))
        return next((row.id for row in rows if row.engine == engine), None)

    async def stub(self, scope: Scope, activation_id: str, marks: Sequence[str]) -> Stub | None:
        """If the activation has expired and its history has not."""
        of = activations.c
        has_marks = (sa.exists().where(origins.c.activation_id == of.id, origins.c.origin == mark) for mark in marks)
        query = sa.select(of.started_at, of.state).where(of.id == activation_id, scope.covers(activations), IS_STUB)
        return next((Stub(row.started_at, State(row.state)) for row in await self._rows(query.where(*has_marks))), None)

    async def forgotten_at(self, activation_id: str) -> int | None:
        """A stub that has gone with its history counts as forgotten just now."""
        query = sa.select(activations.c.forgotten_at).where(activations.c.id == activation_id)
        return next((row.forgotten_at for row in await self._rows(query)), int(time.time()))

    async def forget_old(self, engine: str, keep_for: int) -> None:
        """Remove whole histories, since a part of one would prove nothing."""
        of = activations.c
        old = sa.select(of.id).where(of.engine == engine, of.kept_from < int(time.time()) - keep_for)
        await remove_in_batches(self._database, old.order_by(of.kept_from), _forget)

    async def _entry_in(self, row: _Row) -> Entry | None:
        data = await self._keys.unseal(row.content, _place("entry", row.id, row.activation_id))
        if data is None or (key := await self._keys.find(key_id_of(row.content))) is None:
            return None
        members = json.loads(data)
        del members["version"]
        members["witness"] = b64decode(members["witness"])
        return Entry(id=row.id, activation_id=row.activation_id, key=key, **members)

    async def _receipt_in(self, row: _Row) -> str | None:
        data = await self._keys.unseal(row.receipt, _place("receipt", row.id))
        return None if data is None else data.decode()

    async def _rows(self, query: sa.Executable) -> list[_Row]:
        async with self._database.read() as connection:
            return list(await connection.execute(query))


# A start's entry goes with its activation's own transactions. It has no lease, since the tracker finds out.


async def open_start(connection: AsyncConnection, entry: Entry) -> None:
    await _execute(connection, _OPEN, _row_of(entry, None))


async def close_start(connection: AsyncConnection, entry: Entry, state: State) -> str:
    """It is the first, because no other request finds an activation until its start is confirmed."""
    receipt, changes = _receipt_for(entry, Ending("done", state=state), None)
    await _execute(connection, _CLOSE, changes)
    return receipt


async def abandon_start(connection: AsyncConnection, activation_id: str) -> None:
    """For an entry that cannot be read now, if there is one. It is closed when its key is back."""
    await connection.execute(entries.update().where(_column.activation_id == activation_id).values(due_at=0))


async def _execute(connection: AsyncConnection, statement: sa.TextClause, values: dict[str, Any]) -> None:
    """SQLAlchemy makes three trips to SQLite's thread for a statement. Two such statements would slow a start down."""
    if connection.dialect.name == "sqlite" and (driver := (await connection.get_raw_connection()).driver_connection):
        await driver.execute_fetchall(statement.text, values)
    else:
        await connection.execute(statement, values)


async def _forget(connection: AsyncConnection, ids: Sequence[str]) -> None:
    own = activations.c.id.in_(ids)
    await connection.execute(entries.delete().where(_column.activation_id.in_(ids)))
    await delete_activations(
        connection, (await connection.scalars(sa.select(activations.c.id).where(own, IS_STUB))).all()
    )
    await connection.execute(activations.update().where(own).values(kept_from=None, forgotten_at=int(time.time())))


async def _takes(connection: AsyncConnection, entry: Entry, ending: Ending, *, holding: bool = False) -> bool:
    """With `holding`, neither the activation nor its history can be removed until the transaction ends."""
    kept = sa.select(activations.c.id).where(
        activations.c.id == entry.activation_id, activations.c.forgotten_at.is_(None)
    )
    if holding:
        kept = kept.with_for_update(read=True, key_share=True)
    if await connection.scalar(kept) is None:  # or it would begin again at 1
        return False
    if not ending.had_no_effect:
        return True
    refusals = sa.select(sa.func.count(), sa.func.sum(_column.size)).where(
        _column.activation_id == entry.activation_id, _column.presenter == entry.presenter, _column.had_no_effect
    )
    count, size = (await connection.execute(refusals)).one()
    return bool(count < _MOST_REFUSALS and (size or 0) < _MOST_REFUSED_BYTES)


def _receipt_for(entry: Entry, ending: Ending, last: _Row | None) -> tuple[str, dict[str, Any]]:
    """The receipt, and the changes to the entry's row."""
    claims = {
        "workflow": entry.workflow,
        "activation": entry.activation_id,
        "seq": last.seq + 1 if last else 1,
        "prev": last.receipt_hash if last else None,
        "iat": int(time.time()),
        "presenter": entry.presenter,
        "action": entry.action,
        "request": canonical_digest(entry.request),
        "outcome": ending.outcome,
        "reason": ending.reason,
        "state": ending.state,
        "decision_id": entry.decision_id,
    }
    receipt = entry.key.signer.receipt({name: value for name, value in claims.items() if value is not None})
    return receipt, {
        "seq": claims["seq"],
        "id": entry.id,
        "had_no_effect": ending.had_no_effect,
        "receipt_hash": hash_of(receipt),
        "receipt": entry.key.seal(receipt.encode(), _place("receipt", entry.id)),
    }


def _row_of(entry: Entry, due_at: int | None) -> dict[str, Any]:
    members = {
        "version": 1,
        **{name: getattr(entry, name) for name in ("workflow", "action", "presenter", "decision_id", "path")},
        "request": entry.request,
        "witness": b64encode(entry.witness),
    }
    content = entry.key.seal(dump_json(members), _place("entry", entry.id, entry.activation_id))
    return {
        "id": entry.id,
        "activation_id": entry.activation_id,
        "engine": entry.key.signer.engine,
        "action": entry.action,
        "presenter": entry.presenter,
        "due_at": due_at,
        "size": len(content),
        "content": content,
    }


def _closed_in(activation_id: str) -> sa.ColumnElement[bool]:
    return sa.and_(_column.activation_id == activation_id, _column.seq.is_not(None))


def _place(*parts: str) -> str:
    return " ".join(parts)
