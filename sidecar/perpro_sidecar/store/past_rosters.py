"""Rosters that have been replaced. Evidence needs those of its time."""

import time

import sqlalchemy as sa

from perpro._service.database import Database
from perpro_sidecar.store.tables import records_kept, rosters

_BATCH = 2_000
_MARGIN = 3_600  # for a gateway's clock, and for requests under way
_HEEDED_FOR = 30 * 86_400
_NOTE = sa.text(
    "INSERT INTO records_kept VALUES (:id, :engine, :since, :said_at) "
    "ON CONFLICT (id) DO UPDATE SET since = excluded.since, said_at = excluded.said_at"
)
_column = rosters.c


class PastRosters:
    def __init__(self, database: Database, engine: str, keep_for: int) -> None:
        self.keep_for = keep_for
        self._database = database
        self._engine = engine
        self._noted: dict[str, tuple[int, int]] = {}

    async def get(self, label: str) -> str:
        """The roster of that row, if it is still kept."""
        query = sa.select(_column.token).where(_column.engine == self._engine, _column.id == label)
        async with self._database.read() as connection:
            return await connection.scalar(query) or ""

    async def keep_since(self, gateway: str, since: int) -> None:
        """A history lasts as long as its activation runs, which may be longer than `keep_for`."""
        now = int(time.time())
        if self._noted.get(gateway) != (roughly := (since // _MARGIN, now // _MARGIN)):
            row = {"id": gateway, "engine": self._engine, "since": since // _MARGIN * _MARGIN, "said_at": now}
            async with self._database.write() as connection:
                await connection.execute(_NOTE, row)
            self._noted[gateway] = roughly

    async def forget_unneeded(self) -> None:
        now, later, kept = int(time.time()), rosters.alias(), records_kept.c
        needed = sa.select(sa.func.min(kept.since)).where(kept.engine == self._engine, kept.said_at > now - _HEEDED_FOR)
        async with self._database.read() as connection:
            since = await connection.scalar(needed)
            before = now - self.keep_for if since is None else min(now - self.keep_for, since - _MARGIN)
            replaced = sa.exists().where(
                later.c.engine == _column.engine,
                later.c.organisation == _column.organisation,
                later.c.rank > _column.rank,
                later.c.received_at < before,
            )
            old = sa.select(_column.serial).where(_column.engine == self._engine, _column.received_at < before)
            serials = (await connection.scalars(old.where(_column.token != "", replaced).limit(_BATCH))).all()
        if serials:
            async with self._database.write() as connection:
                await connection.execute(rosters.update().where(_column.serial.in_(serials)).values(token=""))
