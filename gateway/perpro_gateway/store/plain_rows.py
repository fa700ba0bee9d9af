"""Sealing the values that were stored while there was no record key, as by an earlier release."""

import sqlalchemy as sa

from perpro._service.database import Database
from perpro_gateway.store.sealing import MARK, RecordKey, stored_form
from perpro_gateway.store.tables import activations, given_values, wipe_what_is_deleted

_BATCH = 100


async def seal_plain_rows(database: Database, engine: str, key: RecordKey) -> None:
    own = activations.c.engine == engine
    notes = given_values.c.activation_id.in_(sa.select(activations.c.id).where(own))
    sealed = [
        await _seal(database, key, activations.c.variables, "variables", own),
        await _seal(database, key, activations.c.request_digest, "request", own, activations.c.request_digest != ""),
        await _seal(database, key, given_values.c.variables, "given", notes),
    ]
    if any(sealed):
        await database.consolidate()  # SQLite's log has the rows as they were


async def _seal(
    database: Database, key: RecordKey, column: sa.Column[object], place: str, *conditions: sa.ColumnElement[bool]
) -> bool:
    """Whether there was anything to seal."""
    table, after = column.table, ""
    is_plain = ~sa.cast(column, sa.Text).startswith(f'"{MARK}' if isinstance(column.type, sa.JSON) else MARK)
    while True:
        ids = sa.select(table.c.id).where(table.c.id > after, is_plain, *conditions).order_by(table.c.id).limit(_BATCH)
        async with database.read() as connection:
            if not (batch := (await connection.scalars(ids)).all()):
                return bool(after)
        after = batch[-1]
        plain = sa.select(table.c.id, column).where(table.c.id.in_(batch), is_plain).order_by(table.c.id)
        async with database.write() as connection:
            await wipe_what_is_deleted(connection)
            for row_id, value in (await connection.execute(plain.with_for_update())).all():
                sealed = stored_form(value, key, f"{place} {row_id}")
                await connection.execute(table.update().where(table.c.id == row_id).values({column: sealed}))
