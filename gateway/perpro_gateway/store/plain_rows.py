"""Sealing the values that were stored while there was no record key, as by an earlier release."""

from typing import Any

import sqlalchemy as sa

from perpro._service.database import Database
from perpro_gateway.store.sealing import MARK, RecordKey, stored_form
from perpro_gateway.store.tables import UNSEALED, activations, given_values, wipe_what_is_deleted

_BATCH = 100
_AFTER = sa.bindparam("after", type_=sa.Text)


async def seal_plain_rows(database: Database, engine: str, key: RecordKey) -> None:
    of, note = activations.c, given_values.c
    # Asked for in the order of `activations_unsealed`, or PostgreSQL might go through all rows by their ids.
    records = sa.select(of.id).where(UNSEALED, of.engine <= engine).order_by(of.engine, of.id)
    its_engine = sa.select(of.engine).where(of.id == note.activation_id).scalar_subquery()
    notes = sa.select(note.id).where(_is_plain(note.variables), its_engine == engine).order_by(note.id)
    sealed = [
        await _seal(
            database,
            key,
            records.where(sa.tuple_(of.engine, of.id) > sa.tuple_(sa.literal(engine), _AFTER)),
            {"variables": of.variables, "request": of.request_digest},
        ),
        await _seal(database, key, notes.where(note.id > _AFTER), {"given": note.variables}),
    ]
    if any(sealed):
        await database.consolidate()  # SQLite's log has the rows as they were


async def _seal(database: Database, key: RecordKey, ids: sa.Select[str], columns: dict[str, sa.Column[Any]]) -> bool:
    """Whether there was anything to seal. `columns` go by the place for which their values are sealed."""
    after = ""
    while True:
        async with database.read() as connection:
            if not (batch := (await connection.scalars(ids.limit(_BATCH), {"after": after})).all()):
                return bool(after)
        after = batch[-1]
        async with database.write() as connection:
            await wipe_what_is_deleted(connection)
            for place, column in columns.items():
                table = column.table
                plain = sa.select(table.c.id, column).where(table.c.id.in_(batch), _is_plain(column))
                for row_id, value in (await connection.execute(plain.order_by(table.c.id).with_for_update())).all():
                    sealed = stored_form(value, key, f"{place} {row_id}")
                    await connection.execute(table.update().where(table.c.id == row_id).values({column: sealed}))


def _is_plain(column: sa.Column[Any]) -> sa.ColumnElement[bool]:
    if isinstance(column.type, sa.JSON):
        return ~sa.cast(column, sa.Text).startswith(f'"{MARK}')
    return sa.and_(column != "", ~column.startswith(MARK))
