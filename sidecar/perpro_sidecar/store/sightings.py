"""The record of the vouchers that were delivered or used here. No decision reads it, and none waits for it."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from itertools import groupby

import sqlalchemy as sa
import structlog

from perpro._core.chain import Chain
from perpro._core.verifier import ChainVerifier
from perpro._service.background import repeating
from perpro._service.database import Database, DatabaseError
from perpro_sidecar.concurrency.crypto_queue import CryptoQueue, is_quick, one_thread
from perpro_sidecar.store.sighting_batch import ONE_ROW, Batch, naming
from perpro_sidecar.store.sighting_queue import SightingQueue
from perpro_sidecar.store.sighting_rows import Row, RowKeys, sightings

KEPT_AFTER_EXPIRY = 30 * 86_400
_BATCH, _BATCH_IN_A_ROUND = 50, 10
# Seconds. A batch that has begun is finished.
_PAUSE, _IN_A_ROUND, _BEFORE_A_LISTING, _ON_STOPPING = 1, 0.05, 0.5, 2

_column = sightings.c
_log = structlog.get_logger()


class Sightings:
    def __init__(self, database: Database, engine: str, keep_for: int) -> None:
        self._database = database
        self._engine = engine
        self._kept = min(keep_for, KEPT_AFTER_EXPIRY)
        self._queue = SightingQueue()
        self._writing = asyncio.Lock()
        self._recording: tuple[Callable[[], ChainVerifier], ThreadPoolExecutor] | None = None
        self._tools: tuple[ChainVerifier, RowKeys, CryptoQueue] | None = None

    def note(self, chain: Chain, token: str, now: float, *, used: bool) -> None:
        """In memory alone."""
        self._queue.put(chain, token, now, used=used)

    @asynccontextmanager
    async def recording(self, verifier: Callable[[], ChainVerifier]) -> AsyncIterator[None]:
        """Write what is noted for the length of the block, and at its end."""
        with one_thread("sightings") as thread:
            self._recording = verifier, thread
            try:
                async with (
                    repeating(
                        "recording who holds what", lambda: self._write(_IN_A_ROUND, size=_BATCH_IN_A_ROUND), _PAUSE
                    ),
                    repeating("tidying the record of who holds what", lambda: self.tidy(time.time()), 60),
                ):
                    yield
            finally:
                self._queue.wake(at_once=True)
                with suppress(DatabaseError, TimeoutError):
                    await asyncio.wait_for(self._write(_ON_STOPPING), 2 * _ON_STOPPING)
                self._recording = None

    async def catch_up(self, viewer: str) -> None:
        """Write what waits for her list. A flood is left for later, so that it cannot keep her from the list."""
        await self._write(_BEFORE_A_LISTING, viewer)

    async def lines_of(self, viewer: str, after: str, now: float) -> AsyncGenerator[list[Row]]:
        """The rows of each line, in the order of the lines' ids."""
        ids = sa.select(_column.line).where(self._listed(viewer, now)).distinct().order_by(_column.line).limit(_BATCH)
        rows = sightings.select().where(self._listed(viewer, now)).order_by(_column.line)
        while True:
            found = await self._select(rows.where(_column.line.in_(ids.where(_column.line > after))))
            lines = [list(group) for _, group in groupby(found, lambda row: row.line)]
            for line in lines:
                yield line
            if len(lines) < _BATCH:
                return
            after = found[-1].line

    async def line(self, viewer: str, line_id: str, now: float) -> list[Row]:
        return await self._select(sightings.select().where(self._listed(viewer, now), _column.line == line_id))

    async def tidy(self, now: float) -> None:
        """Forget what expired long ago, and move the rest off any sealing key that is on its way out."""
        ours = _column.engine == self._engine
        over = sa.select(_column.line, _column.voucher).where(ours, _column.expires_at < int(now) - self._kept)
        forgetting = sightings.delete().where(sa.tuple_(_column.line, _column.voucher).in_(over.limit(20 * _BATCH)))
        while True:
            async with self._database.write(lock=f"sightings {self._engine}") as connection:
                if (await connection.execute(forgetting)).rowcount < 20 * _BATCH:
                    break
        if (tools := self._current_tools()) is not None:
            await self._seal_anew(tools[1])

    async def _seal_anew(self, keys: RowKeys) -> None:
        older = sightings.select().where(_column.engine == self._engine, _column.sealed_to.in_(keys.thumbprints[1:]))
        while keys.thumbprints[1:] and (rows := await self._select(older.limit(_BATCH))):
            for row in rows:
                if (content := keys.open(row)) is None:
                    row.sealed_to = ""  # damaged, and so written anew when it is next seen
                else:
                    keys.seal(row, content)
            changes = [naming(row) | {"sealed_to": row.sealed_to, "sealed": row.sealed} for row in rows]
            async with self._database.write(lock=f"sightings {self._engine}") as connection:
                await connection.execute(sightings.update().where(ONE_ROW), changes)
            if len(rows) < _BATCH:
                return

    async def _write(self, seconds: float, viewer: str | None = None, size: int = _BATCH) -> None:
        until = time.monotonic() + seconds
        self._queue.wake(viewer)
        if self._recording is not None:
            self._recording[0]().memory.make_room_for(self._queue.held)
        while await self._write_batch(viewer, size) and time.monotonic() < until:
            pass
        if viewer is None and self._queue.dropped and not self._queue.size:
            _log.warning("vouchers came faster than they could be recorded", left_out=self._queue.dropped)
            self._queue.dropped = 0

    async def _write_batch(self, viewer: str | None, size: int) -> bool:
        """Whether more may be waiting. If the database fails, they go on waiting."""
        async with self._writing:
            if not (seen := self._queue.next(size, viewer)) or (tools := self._current_tools()) is None:
                return False
            uses = [int(sighting.last_used_at) for sighting in seen]
            await Batch(self._database, *tools).record(seen)
            for sighting, last_used_at in zip(seen, uses, strict=True):
                self._queue.done(sighting, last_used_at)
            return len(seen) == size

    def _current_tools(self) -> tuple[ChainVerifier, RowKeys, CryptoQueue] | None:
        if self._recording is None or not (verifier := self._recording[0]()).sealing_keys:
            return None
        if self._tools is None or self._tools[0] is not verifier:
            crypto = CryptoQueue(None if is_quick(verifier) else self._recording[1])
            self._tools = verifier, RowKeys(verifier.sealing_keys), crypto
        return self._tools

    def _listed(self, viewer: str, now: float) -> sa.ColumnElement[bool]:
        is_kept = _column.expires_at >= int(now) - self._kept
        return sa.and_(_column.engine == self._engine, _column.viewer == viewer, is_kept)

    async def _select(self, query: sa.Executable) -> list[Row]:
        async with self._database.read() as connection:
            return [Row(**row._asdict()) for row in await connection.execute(query)]
