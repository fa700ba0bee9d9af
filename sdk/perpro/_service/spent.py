"""Things that are good for one use, across all the replicas on a database."""

import time

import sqlalchemy as sa

from perpro._core.errors import Denied, Reason
from perpro._core.proofs import REMEMBERED_FOR, proof_id
from perpro._core.statements import Statement
from perpro._service.database import Database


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
        # Both databases spell this alike, and SQLAlchemy has no form of it for both.
        self._insert = sa.text(f"INSERT INTO {table.name} VALUES (:id, :forget_at) ON CONFLICT DO NOTHING")  # noqa: S608

    async def spend(self, thing: str, remember_for: int | None = None) -> bool:
        """True for the first caller, and false for every other."""
        forget_at = None if remember_for is None else int(time.time()) + remember_for
        async with self._database.write() as connection:
            return (await connection.execute(self._insert, {"id": thing, "forget_at": forget_at})).rowcount == 1

    async def spend_proof(self, proof: Statement) -> None:
        if not await self.spend(proof_id(proof), REMEMBERED_FOR):
            raise Denied(
                Reason.BAD_CREDENTIALS, "This DPoP proof has been used before. Make a new one for each request."
            )

    async def has(self, thing: str) -> bool:
        async with self._database.read() as connection:
            return await connection.scalar(sa.select(self._table.c.id).where(self._table.c.id == thing)) is not None

    async def forget_old(self) -> None:
        async with self._database.write() as connection:
            await connection.execute(self._table.delete().where(self._table.c.forget_at < int(time.time())))
