"""The writes that allow too much if they are lost: revocations, uses of approvals, rosters, and draws on totals."""

import json
from collections.abc import Collection
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from perpro_sidecar.store.tables import approval_uses, draws, lost_writes, revocation_serial, revocations, rosters

_AT_ONCE = 10_000  # parameters of one statement


class Revocation(NamedTuple):
    id: str
    issuer: str
    voucher_id: str | None
    subject: str | None
    issued_until: int | None
    revoked_by: str
    revoked_at: int


class ApprovalUse(NamedTuple):
    id: str
    request: str
    """The digest that was spent."""
    used_at: int
    changes: str
    """As JSON, what it did to the table `approved_values`."""


class RosterChange(NamedTuple):
    id: str
    organisation: str
    rank: int
    """Orders an organisation's rosters, also after one was lost and put back."""
    admission: str
    received_at: int
    size: int
    token: str


class Draws(NamedTuple):
    id: str
    drawn_at: int
    changes: str
    """As JSON, what one transaction added to rows of the table `totals` or put there, sealed."""


Write = Revocation | ApprovalUse | RosterChange | Draws

TABLES: dict[type[Write], sa.Table] = {
    Revocation: revocations,
    ApprovalUse: approval_uses,
    RosterChange: rosters,
    Draws: draws,
}
KINDS: dict[str, type[Write]] = {
    "revocation": Revocation,
    "approval": ApprovalUse,
    "roster": RosterChange,
    "draws": Draws,
}
_NAMES = {kind: name for name, kind in KINDS.items()}


def as_list(write: Write) -> list[Any]:
    return [_NAMES[type(write)], *write]


def from_list(members: list[Any]) -> Write:
    return KINDS[members[0]](*members[1:])


def select(kind: type[Write]) -> sa.Select[*tuple[Any, ...]]:
    return sa.select(*(TABLES[kind].c[name] for name in kind._fields))


async def take_serials(connection: AsyncConnection, count: int = 1) -> range:
    """Until this transaction ends, no other takes any."""
    last = revocation_serial.c.last
    taken = (await connection.execute(revocation_serial.update().values(last=last + count).returning(last))).one()[0]
    return range(taken - count + 1, taken + 1)


async def last_serial(connection: AsyncConnection) -> int:
    return await connection.scalar(sa.select(revocation_serial.c.last)) or 0


async def store(connection: AsyncConnection, engine: str, writes: Collection[tuple[int, Write]]) -> None:
    """Each under its serial."""
    for kind, table in TABLES.items():
        if rows := [{**one._asdict(), "serial": n, "engine": engine} for n, one in writes if isinstance(one, kind)]:
            await connection.execute(table.insert(), rows)


async def stored(connection: AsyncConnection, engine: str, after: int, until: int) -> list[Write]:
    """The engine's writes between two serials."""
    found: list[Write] = []
    for kind, table in TABLES.items() if until > after else ():
        query = select(kind).where(table.c.engine == engine, table.c.serial.between(after + 1, until))
        found += [kind(*row) for row in await connection.execute(query.order_by(table.c.serial))]
    return found


async def unknown(connection: AsyncConnection, ids: Collection[str]) -> set[str]:
    """Those that the database neither holds nor lists as lost."""
    left, wanted = set(ids), sa.bindparam("ids", type_=sa.Text(), expanding=True)
    # By serial, as a sidecar reads them. A file that was restored beside a stale -wal has indexes that disagree.
    queries = [
        sa.select(table.c.id).where(table.c.serial.in_(sa.select(table.c.serial).where(table.c.id.in_(wanted))))
        for table in TABLES.values()
    ]
    for query in (*queries, sa.select(lost_writes.c.id).where(lost_writes.c.id.in_(wanted))):
        asked = list(left)
        for first in range(0, len(asked), _AT_ONCE):
            left.difference_update(await connection.scalars(query, {"ids": asked[first : first + _AT_ONCE]}))
    return left


async def list_as_lost(connection: AsyncConnection, engine: str, writes: Collection[Write]) -> None:
    """From then on no replica of the engine allows anything, whether or not its own journal has them."""
    if writes:
        await connection.execute(
            sa.text("INSERT INTO lost_writes VALUES (:id, :engine, :content, NULL) ON CONFLICT DO NOTHING"),
            [{"id": write.id, "engine": engine, "content": json.dumps(as_list(write))} for write in writes],
        )


def still_lost(engine: str) -> sa.ColumnElement[bool]:
    return sa.and_(lost_writes.c.engine == engine, lost_writes.c.accepted_at.is_(None))
