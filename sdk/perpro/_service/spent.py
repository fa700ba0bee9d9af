"""Things that are good for one use, across all the replicas on a database."""

import asyncio
import time
from functools import cache

import sqlalchemy as sa

from perpro._core.errors import Denied, Reason
from perpro._core.proofs import REMEMBERED_FOR, proof_id
from perpro._core.statements import Statement
from perpro._service.database import Database
from perpro._service.prepared import Prepared
from perpro._service.shared_writes import Job, SharedWrites

_FORGOTTEN_AT_ONCE = 500
_OTHERS_TURN = 0.02  # seconds


def spent_table(name: str, metadata: sa.MetaData) -> sa.Table:
    return sa.Table(
        name,
        metadata,
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("forget_at", sa.BigInteger),
        sa.Index(f"{name}_by_age", "forget_at"),
    )


class Spent:
    def __init__(self, database: Database, table: sa.Table) -> None:
        self._database = database
        self._table = table
        self._writes = SharedWrites(self._spend_all)

    async def spend_proof(self, proof: Statement) -> None:
        """Return once it is on disk, and for one caller only."""
        if not await self._writes.ask(proof_id(proof)):
            raise Denied(
                Reason.BAD_CREDENTIALS, "This DPoP proof has been used before. Make a new one for each request."
            )

    async def forget_old(self) -> None:
        """A little at a time, since on SQLite every other write waits meanwhile."""
        column = self._table.c
        old = sa.select(column.id).where(column.forget_at < int(time.time())).order_by(column.forget_at)
        some = old.limit(_FORGOTTEN_AT_ONCE).with_for_update(skip_locked=True)  # another replica may be at it too
        statement = self._table.delete().where(column.id.in_(some))
        while True:
            async with self._database.write() as connection:
                if (await connection.execute(statement)).rowcount < _FORGOTTEN_AT_ONCE:
                    return
            await asyncio.sleep(_OTHERS_TURN)

    async def _spend_all(self, jobs: list[Job[str]]) -> list[bool]:
        ids = sorted({job.asked for job in jobs})  # or on PostgreSQL two replicas could each wait for the other's row
        size = 1 << (len(ids) - 1).bit_length()  # so that there are few statements to prepare
        values = {f"id{n}": one for n, one in enumerate(ids + ids[-1:] * (size - len(ids)))}
        insert, forget_at = _insert(self._table.name, size), int(time.time()) + REMEMBERED_FOR
        new = {row.id for row in await self._database.write_alone(insert, forget_at=forget_at, **values)}
        first = {job.asked: job for job in reversed(jobs)}
        return [job.asked in new and first[job.asked] is job for job in jobs]


@cache
def _insert(table: str, size: int) -> Prepared:
    """Both databases spell this alike, and SQLAlchemy has no form of it for both."""
    rows = ", ".join(f"(:id{n}, :forget_at)" for n in range(size))
    text = f"INSERT INTO {table} VALUES {rows} ON CONFLICT DO NOTHING RETURNING id"  # noqa: S608
    return Prepared(sa.text(text).columns(id=sa.Text))
