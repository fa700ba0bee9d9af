"""The values that a request gives a running process: a task's results, or a signal's value.

They are noted before they are sent. If the process ends on them, an engine may keep them only as text, and
any request or replica can be the first to see that end. A note also makes an activation's other requests
wait their turn, so that what one has checked at the engine still holds when it acts.
"""

import asyncio
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from perpro import ServiceError
from perpro._service.database import Database, DatabaseError
from perpro._service.ids import new_id
from perpro_gateway.adapters.contract import Variables
from perpro_gateway.adapters.json_values import without_vouchers
from perpro_gateway.store.sealing import Keyring, stored_form
from perpro_gateway.store.tables import approved_changes, given_values

_LONGEST_TURN = 15  # seconds, after which a request counts as dead
_LONGEST_WAIT = 3  # the sidecar has decided by now, and its answer must not grow old
_LONGEST_DELAY = 600  # from a decision to its turn, even if every call to the engine times out

_column = given_values.c


@dataclass(slots=True)
class Note:
    may_have_arrived: bool = False
    may_yet_arrive: bool = False
    was_read_back: bool = False
    """The engine's variables are on record again, so neither this note nor an earlier one is needed."""


class GivenValues:
    def __init__(self, database: Database, keys: Keyring | None = None) -> None:
        self._database = database
        self._keys = keys or Keyring()

    @asynccontextmanager
    async def giving(self, activation_id: str, values: Variables, changes: int) -> AsyncIterator[Note]:
        """`changes` is how many approved changes of the activation the sidecar knew of when it allowed this one."""
        note, deadline = Note(), time.monotonic() + _LONGEST_WAIT
        while (note_id := await self.add_if_free(activation_id, values, changes)) is None:
            if time.monotonic() > deadline:
                raise ServiceError(503, "activation_busy", "Other requests are changing this activation. Try again.")
            await asyncio.sleep(0.05)
        try:
            yield note
        finally:
            with suppress(DatabaseError):  # the turn then runs out by itself
                await self._finish(activation_id, note_id, note)

    async def add_if_free(self, activation_id: str, values: Variables, changes: int) -> str | None:
        key = await self._keys.current()
        async with self._database.write(lock=activation_id) as connection:
            now, note_id = int(time.time()), new_id()
            others = given_values.select().where(_column.activation_id == activation_id, _column.in_flight_until > now)
            if await connection.scalar(others.exists().select()):
                return None
            if values:  # the sidecar counts nothing for a request without any, and it overwrites nothing
                await _keep_order(connection, activation_id, changes, now)
            row = {"id": note_id, "activation_id": activation_id, "in_flight_until": now + _LONGEST_TURN}
            stored = stored_form(without_vouchers(values), key, f"given {note_id}")
            await connection.execute(given_values.insert().values(variables=stored, **row))
        return note_id

    async def _finish(self, activation_id: str, note_id: str, note: Note) -> None:
        async with self._database.write() as connection:
            if note.was_read_back:
                await connection.execute(
                    given_values.delete().where(_column.activation_id == activation_id, _column.id <= note_id)
                )
            elif note.may_have_arrived:
                until = int(time.time()) + _LONGEST_TURN if note.may_yet_arrive else 0
                await connection.execute(
                    given_values.update().where(_column.id == note_id).values(in_flight_until=until)
                )
            else:
                await connection.execute(given_values.delete().where(_column.id == note_id))


async def _keep_order(connection: AsyncConnection, activation_id: str, changes: int, now: int) -> None:
    """A request that was allowed before an approved one must not act after it, and overwrite what was approved."""
    own, recent = approved_changes.c.activation_id == activation_id, approved_changes.c.forget_at > now
    latest = await connection.scalar(sa.select(approved_changes.c.changes).where(own, recent)) or 0
    if changes < latest:
        raise ServiceError(503, "activation_busy", "An approved request has just changed this activation. Try again.")
    if changes > latest:
        await connection.execute(approved_changes.delete().where(own | ~recent))
        row = {"activation_id": activation_id, "changes": changes, "forget_at": now + _LONGEST_DELAY}
        await connection.execute(approved_changes.insert(), row)
