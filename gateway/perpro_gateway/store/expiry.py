"""Deleting activations that ended long ago.

A history has its own time, which the provider has promised to its customers. An activation that still has one leaves a
*stub*: its row with no ref and no values, which only the history's routes find. It goes when the history does.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import NamedTuple

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from perpro import State
from perpro._service.database import Database
from perpro_gateway.store.sealing import MARK
from perpro_gateway.store.tables import (
    activations,
    approved_changes,
    entries,
    given_values,
    observers,
    origins,
    wipe_what_is_deleted,
)

_BATCH = 100
_PAUSE = 0.1  # seconds. SQLite's other processes look for a free moment that often

_column = activations.c
# Its variables are sealed and empty, so `seal_plain_rows` passes it by.
_STUB: dict[str, object] = {
    "ref": None,
    "ended_at": None,
    "idempotency_key": None,
    "request_digest": "",
    "steps": [],
    "variables": MARK,
    "mark": None,
}
_NOT_LISTED = "expired"

IS_STUB = sa.and_(_column.ref.is_(None), _column.released)


class Stub(NamedTuple):
    started_at: int
    state: State


class Expiry:
    def __init__(self, database: Database, engine: str, keep_for: int) -> None:
        self._database = database
        self._engine = engine
        self._keep_for = keep_for

    async def sweep(self) -> None:
        waiting = sa.select(sa.true()).where(observers.c.activation_id == _column.id, observers.c.ended.is_(None))
        due = sa.select(_column.id).where(
            _column.engine == self._engine,
            _column.ended_at < int(time.time()) - self._keep_for,  # only a released one has it
            waiting.limit(1).scalar_subquery().is_(None),
        )
        await remove_in_batches(self._database, due.order_by(_column.ended_at), _expire)


async def remove_in_batches(
    database: Database, due: sa.Select[str], remove: Callable[[AsyncConnection, Sequence[str]], Awaitable[None]]
) -> None:
    """`remove` gets the ids of activations that are locked, and must make them no longer `due`.

    Each replica takes those that no other has. An entry that is being closed holds its activation too.
    """
    async with database.read() as connection:
        if await connection.scalar(due.limit(1)) is None:
            return
    while True:
        async with database.write() as connection:
            await wipe_what_is_deleted(connection)
            if batch := (await connection.scalars(due.limit(_BATCH).with_for_update(skip_locked=True))).all():
                await remove(connection, batch)
        if len(batch) < _BATCH:
            break
        await asyncio.sleep(_PAUSE)
    await database.consolidate()  # SQLite's log has the rows as they were


async def delete_activations(connection: AsyncConnection, ids: Sequence[str]) -> None:
    if ids:
        await connection.execute(origins.delete().where(origins.c.activation_id.in_(ids)))
        await connection.execute(activations.delete().where(_column.id.in_(ids)))


async def _expire(connection: AsyncConnection, ids: Sequence[str]) -> None:
    for table in (observers, given_values, approved_changes):
        await connection.execute(table.delete().where(table.c.activation_id.in_(ids)))
    with_history = sa.select(entries.c.activation_id).where(entries.c.activation_id.in_(ids)).distinct()
    if stubs := (await connection.scalars(with_history)).all():
        await connection.execute(activations.update().where(_column.id.in_(stubs)).values(_STUB))
        await connection.execute(origins.update().where(origins.c.activation_id.in_(stubs)).values(state=_NOT_LISTED))
    await delete_activations(connection, [one for one in ids if one not in stubs])
