"""The vouchers that members have sent, sealed to the engine's key. No decision reads them.

They are kept until they expire, so that a member who has lost a key with its device can issue them again.
"""

import hashlib
import time
from collections.abc import AsyncGenerator, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from perpro import Claims, SealingKey
from perpro._core import jose
from perpro._core.claims import lineage_of
from perpro._core.encoding import dump_json
from perpro._service.database import Database
from perpro._service.ids import new_id
from perpro_sidecar.store.tables import sent_vouchers

MAX_PER_ISSUER = 2_000
_BATCH = 20

_column = sent_vouchers.c


class SentVoucher(NamedTuple):
    id: str
    received_at: int
    sealed: str


class SentVouchers:
    def __init__(self, database: Database, engine: str, keys: Sequence[SealingKey]) -> None:
        self._database = database
        self._engine = engine
        self._keys = keys

    async def note(self, token: str, leaf: Claims, now: float) -> None:
        """A renewal takes the place of what it renews. Past the limit nothing is added, so a thief pushes none out."""
        parts = [self._engine, leaf.issuer, leaf.subject, lineage_of(leaf.id)]
        row = {
            "topic": (topic := hashlib.sha256(dump_json(parts)).hexdigest()),
            "id": new_id(),
            "engine": self._engine,
            "issuer": leaf.issuer,
            "received_at": int(now),
            "expires_at": leaf.expires_at,
            "sealed": jose.encrypt(token.encode(), self._keys[0]),
        }
        kept = sa.select(sa.func.count()).where(self._of(leaf.issuer))
        async with self._database.write(lock=f"sent {self._engine} {leaf.issuer}") as connection:
            await connection.execute(sent_vouchers.delete().where(_column.topic == topic))
            if (await connection.execute(kept)).scalar_one() < MAX_PER_ISSUER:
                await connection.execute(sent_vouchers.insert(), row)

    async def sent_by(self, issuer: str, after: str, now: float) -> AsyncGenerator[SentVoucher]:
        query = sa.select(_column.id, _column.received_at, _column.sealed).order_by(_column.id).limit(_BATCH)
        query = query.where(self._of(issuer), _column.expires_at > int(now))
        while True:
            async with self._database.read() as connection:
                rows = [SentVoucher(*row) for row in await connection.execute(query.where(_column.id > after))]
            for row in rows:
                yield row
            if len(rows) < _BATCH:
                return
            after = rows[-1].id

    def open(self, sent: SentVoucher) -> str | None:
        opened = jose.decrypt(sent.sealed, self._keys)
        return None if opened is None else opened[1].decode()

    def _of(self, issuer: str) -> sa.ColumnElement[bool]:
        return sa.and_(_column.engine == self._engine, _column.issuer == issuer)


async def forget_expired(database: Database) -> None:
    async with database.write() as connection:
        await connection.execute(sent_vouchers.delete().where(_column.expires_at < int(time.time())))
