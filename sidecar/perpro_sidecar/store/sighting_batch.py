"""Recording some sightings: read what is there, work out the changes, and only then take the database's lock.

A full share takes no new line, so that nobody's vouchers push anything out. Replicas that record at the same moment
may each fill the last places.
"""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar, TypeVarTuple

import sqlalchemy as sa
import structlog

from perpro import InputError
from perpro._core.chain import Fault
from perpro._core.link import Link, digest_of
from perpro._core.sealing import open_parent
from perpro._core.verifier import ChainVerifier, open_chain
from perpro._service.database import Database
from perpro_sidecar.concurrency.crypto_queue import CryptoQueue
from perpro_sidecar.store.sighting_lines import Line, views_of
from perpro_sidecar.store.sighting_queue import NEVER, Sighting
from perpro_sidecar.store.sighting_rows import Content, Row, RowKeys, sightings

_T = TypeVar("_T")
_Arguments = TypeVarTuple("_Arguments")

# Unexpired vouchers in one list: its issuer's own to one subject, and those of one holder below her.
MAX_OWN, MAX_DELEGATED = 2_000, 500
MAX_EXPIRED = 200  # in a share
_BYTES_PER_WEIGHT = 8192
_PARAMETERS = 500

_log = structlog.get_logger()
_column = sightings.c
_NAMES = ", ".join(_column.keys())
_PUT = sa.text(
    f"INSERT INTO sightings ({_NAMES}) VALUES ({', '.join(f':{column.name}' for column in _column)}) "  # noqa: S608
    "ON CONFLICT (line, voucher) DO UPDATE SET sealed_to = excluded.sealed_to, sealed = excluded.sealed"
)
_UNSEALED = [column.name for column in _column if column.name != "sealed"]
_ROWS = sa.select(*(_column[name] for name in _UNSEALED)).where(_column.line.in_(sa.bindparam("lines")))
_WEIGHT = sa.func.sum(_column.weight)
_WEIGHTS = (
    sa.select(_column.share, _WEIGHT.filter(_column.expires_at > sa.bindparam("now")), _WEIGHT)
    .where(_column.share.in_(sa.bindparam("shares")))
    .group_by(_column.share)
)
ONE_ROW = sa.and_(_column.line == sa.bindparam("of_line"), _column.voucher == sa.bindparam("of_voucher"))
_USED = sa.bindparam("used_at", type_=sa.BigInteger)
_TOUCH = sightings.update().where(ONE_ROW, _column.last_used_at < _USED).values(last_used_at=_USED)


@dataclass(slots=True)
class _Opened:
    views: list[list[Line]]
    first_seen_at: int
    last_used_at: int
    links: dict[bytes, Link]
    """By digest, from the leaf up as far as the seals have been opened."""


class Batch:
    def __init__(self, database: Database, verifier: ChainVerifier, keys: RowKeys, crypto: CryptoQueue) -> None:
        self._database = database
        self._verifier = verifier
        self._keys = keys
        self._crypto = crypto
        self._rows: dict[str, dict[str, Row]] = defaultdict(dict)
        """By line and voucher."""
        self._taken: dict[str, int] = defaultdict(int)
        self._cluttered: list[str] = []
        self._replaced: list[Row] = []
        self._used: list[Row] = []

    async def record(self, seen: Sequence[Sighting]) -> None:
        now = int(max(sighting.first_seen_at for sighting in seen))
        opened = [one for sighting in seen if (one := await self._step(self._open, sighting))]
        await self._read([line for one in opened for view in one.views for line in view], now)
        for one in opened:
            for view in one.views:
                await self._step(self._add, one, view)
        await self._write(now)

    async def _step(self, work: Callable[[*_Arguments], _T], *arguments: *_Arguments) -> _T | None:
        await asyncio.sleep(0)  # requests come first
        try:
            return await self._crypto.run("", work, *arguments)
        except Exception as error:  # it would fail again, and hold up all the others
            _log.error("a voucher could not be recorded", exc_info=error)
            return None

    def _open(self, sighting: Sighting) -> _Opened:
        """The chain is checked again, since a name in it may have gone to someone else while it waited."""
        leaf = Link.parse(sighting.token)
        try:
            views = list(views_of(open_chain(self._verifier, leaf), self._verifier))
        except Fault:
            views = []
        return _Opened(views, int(sighting.first_seen_at), int(sighting.last_used_at), {sighting.digest: leaf})

    async def _read(self, lines: Sequence[Line], now: int) -> None:
        async with self._database.read() as connection:
            for ids in _pieces({line.id for line in lines}):
                for values in await connection.execute(_ROWS, {"lines": ids}):
                    row = Row(**dict(zip(_UNSEALED, values, strict=True)))
                    self._rows[row.line][row.voucher] = row
            for shares in _pieces({line.share for line in lines if line.voucher not in self._rows[line.id]}):
                for share, taken, total in await connection.execute(_WEIGHTS, {"shares": shares, "now": now}):
                    self._taken[share] = taken or 0
                    if total - self._taken[share] > 2 * MAX_EXPIRED:
                        self._cluttered.append(share)

    def _add(self, opened: _Opened, view: Sequence[Line]) -> None:
        """A use of what finds no room counts for the nearest line above it, so it cannot be hidden in that way."""
        last = None
        for line in view:
            if (row := self._rows[line.id].get(line.voucher)) is None or row.sealed_to not in self._keys.thumbprints:
                token = self._token_of(line, opened)
                if (row := row or self._make_room(line, token, opened.first_seen_at)) is None:
                    break
                self._keys.seal(row, Content.of(line, token, self._verifier.principals))
            last = row
        if last is not None and opened.last_used_at > last.last_used_at:
            last.last_used_at = opened.last_used_at
            self._used.append(last)

    def _token_of(self, line: Line, opened: _Opened) -> str:
        while line.link.digest not in opened.links:
            highest = next(reversed(opened.links.values()))
            if (parent := open_parent(highest.sealed or "", self._verifier.sealing_keys)) is None:
                raise InputError("the chain is not that of the voucher")
            opened.links[digest_of(parent.token)] = parent
        return opened.links[line.link.digest].token

    def _make_room(self, line: Line, token: str, now: int) -> Row | None:
        """Of a grant's earlier vouchers, the one that lasts longest and the one that was used last stay."""
        earlier, share, weight = self._rows[line.id], line.share, 1 + len(token) // _BYTES_PER_WEIGHT
        is_full = self._taken[share] + weight > (MAX_OWN if line.is_own else MAX_DELEGATED)
        if is_full and not any(row.weight >= weight and row.expires_at > now for row in earlier.values()):
            return None
        row = Row(
            line=line.id,
            voucher=line.voucher,
            engine=self._verifier.engine,
            viewer=line.viewer,
            share=share,
            weight=weight,
            expires_at=line.link.claims.expires_at,
            first_seen_at=min([now, *(one.first_seen_at for one in earlier.values())]),
            last_used_at=NEVER,
            sealed_to="",
        )
        if rows := list(earlier.values()):
            kept = max(rows, key=lambda one: one.expires_at), max(rows, key=lambda one: one.last_used_at)
            self._replaced += [earlier.pop(one.voucher) for one in rows if one not in kept]
        earlier[row.voucher] = row
        self._taken[share] += weight
        return row

    async def _write(self, now: int) -> None:
        new = [vars(row) for rows in self._rows.values() for row in rows.values() if row.sealed]
        if not (new or self._used):
            return
        async with self._database.write(lock=f"sightings {self._verifier.engine}") as connection:
            if self._replaced:
                await connection.execute(sightings.delete().where(ONE_ROW), list(map(naming, self._replaced)))
            if new:
                await connection.execute(_PUT, new)
            if self._used:
                await connection.execute(_TOUCH, [naming(row) | {"used_at": row.last_used_at} for row in self._used])
            for share in self._cluttered:
                expired = sa.select(_column.voucher).where(_column.share == share, _column.expires_at <= now)
                oldest = expired.order_by(_column.expires_at.desc()).offset(MAX_EXPIRED)
                await connection.execute(sightings.delete().where(_column.share == share, _column.voucher.in_(oldest)))


def naming(row: Row) -> dict[str, object]:
    """The parameters of `ONE_ROW`."""
    return {"of_line": row.line, "of_voucher": row.voucher}


def _pieces(values: set[_T]) -> Iterator[list[_T]]:
    listed = list(values)
    return (listed[first : first + _PARAMETERS] for first in range(0, len(listed), _PARAMETERS))
