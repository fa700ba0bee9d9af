"""Whose turn it is to ask an engine. Each replica offers to, and the first to write takes the turn."""

from typing import NamedTuple

import sqlalchemy as sa

from perpro._service.database import Database
from perpro._service.prepared import Prepared
from perpro_gateway.store.schedule import now_ms
from perpro_gateway.store.tables import turns

_SKEW = 10  # seconds

_column = turns.c
_OWN = _column.engine == sa.bindparam("of")
_ALL = Prepared(sa.select(*_column["name", "taken_at_ms", "rest_ms", "cursor"]).where(_OWN))
_TAKE = Prepared(
    turns.update()
    .where(_OWN, _column.name == sa.bindparam("turn"), _column.taken_at_ms == sa.bindparam("last"))
    .values(taken_at_ms=sa.bindparam("now"))
    .returning(_column.name)
)
# Both databases spell this alike, and SQLAlchemy has no form of it for both.
_ADD = sa.text("INSERT INTO turns VALUES (:of, :name, 0, 0, '') ON CONFLICT DO NOTHING")


class Turn(NamedTuple):
    name: str
    taken_at_ms: int
    rest_ms: int
    """The least time from this turn to the next, which spares the engine after a costly one."""
    cursor: str

    def is_due(self, pause: float = 0) -> bool:
        """One that was taken by a clock far ahead is due too, or it would hold up every replica until then."""
        return not now_ms(-max(pause, self.rest_ms / 1000)) < self.taken_at_ms < now_ms(_SKEW)


class Turns:
    def __init__(self, database: Database, engine: str, names: tuple[str, ...]) -> None:
        self._database = database
        self._engine = engine
        self._names = names

    async def read(self) -> dict[str, Turn]:
        while True:
            found = {row.name: Turn(*row) for row in await self._database.look_up(_ALL, of=self._engine)}
            if not (missing := [name for name in self._names if name not in found]):
                return found
            async with self._database.write() as connection:
                await connection.execute(_ADD, [{"of": self._engine, "name": name} for name in missing])

    async def take(self, turn: Turn) -> Turn | None:
        """None if another replica was first."""
        now, last = now_ms(), turn.taken_at_ms
        taken = await self._database.write_alone(_TAKE, of=self._engine, turn=turn.name, last=last, now=now)
        return turn._replace(taken_at_ms=now) if taken else None

    async def store(self, *changes: tuple[Turn, Turn]) -> None:
        """Each is a turn as it was read, and as it is now. If another replica has moved its cursor on, that stands."""
        async with self._database.write() as connection:
            for before, after in changes:
                unmoved = turns.update().where(
                    _column.engine == self._engine, _column.name == before.name, _column.cursor == before.cursor
                )
                values = {name: new for name, old, new in zip(Turn._fields, before, after, strict=True) if new != old}
                if values:
                    await connection.execute(unmoved.values(values))
