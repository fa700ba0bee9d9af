"""PostgreSQL: shared by replicas on any number of machines."""

import asyncio
import hashlib
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Any

import sqlalchemy as sa
import structlog
from sqlalchemy.ext.asyncio import AsyncConnection, create_async_engine

from perpro._service.backend import ENGINE_OPTIONS, Wake
from perpro._service.background import repeating
from perpro._service.postgres_connection import DRIVER_ERRORS, PATIENCE, Connector
from perpro._service.postgres_kept import KeptConnections
from perpro._service.postgres_url import PostgresUrl
from perpro._service.prepared import Rows

_CHANNEL = "perpro"
_POOL = 8
_ADVICE = {
    "25006": "The database is read-only, and perpro must write to it",
    "3F000": "Create the schema that the URL or the role's search_path names, and let the role use it",
    "42501": "The role must be allowed to create tables in its schema, and must own those of perpro that are there",
    "42704": "The server is given each parameter of the URL that is not a client's; check its spelling",
}

_log = structlog.get_logger()


class Postgres:
    errors: tuple[type[Exception], ...] = DRIVER_ERRORS

    def __init__(self, url: str) -> None:
        resolved = PostgresUrl.resolve(url)
        self.name = str(resolved)
        self._connector = Connector(resolved)
        most = resolved.number("connection_limit", 0) or _POOL + 1
        self._may_listen, pool = most > 1, min(_POOL, most - 1) or 1
        self.writers = pool // 2 or 1  # fewer than the pool holds, so that a burst of writes keeps no reader waiting
        self.engine = create_async_engine(
            "postgresql+asyncpg://",
            async_creator=self._connector.connect,
            isolation_level="READ COMMITTED",  # a writer that waited for a lock must see what was written under it
            pool_size=pool,
            max_overflow=0,
            pool_timeout=resolved.number("pool_timeout", 0) or None,
            **ENGINE_OPTIONS,
        )
        sa.event.listen(self.engine.sync_engine, "checkout", _ping)
        self._for_reads = KeptConnections(self.engine, pool // 4)
        self._for_writes = KeptConnections(self.engine, pool // _POOL)

    def explain(self, error: BaseException) -> str:
        advice = _ADVICE.get(getattr(error, "sqlstate", ""))
        return f"{error}. {advice}" if advice else str(error)

    def is_replaced(self) -> bool:
        return False  # a server that is replaced ends its connections

    async def look_up(self, statement: str, arguments: Sequence[Any], patience: float) -> Rows | None:
        async with asyncio.timeout(patience):
            return await self._for_reads.read(statement, arguments)

    async def write_alone(self, statement: str, arguments: Sequence[Any]) -> Rows | None:
        return await self._for_writes.write(statement, arguments)

    async def close(self) -> None:
        await self._for_reads.close()
        await self._for_writes.close()
        await self.engine.dispose()

    async def drop_cache(self, connection: AsyncConnection) -> None:
        """A connection has none."""

    async def consolidate(self) -> None:
        """There is no one file to copy."""

    async def begin(self, connection: AsyncConnection, lock: str | None) -> None:
        if lock is not None:
            number = int.from_bytes(hashlib.sha256(lock.encode()).digest()[:8], signed=True)
            await connection.execute(sa.select(sa.func.pg_advisory_xact_lock(sa.literal(number, sa.BigInteger))))

    async def announce(self, connection: AsyncConnection, topic: str) -> None:
        await connection.execute(sa.select(sa.func.pg_notify(_CHANNEL, topic)))

    @asynccontextmanager
    async def watching(self, wake: Wake) -> AsyncIterator[None]:
        listener: Any = None
        lost = asyncio.Event()
        lost.set()

        async def keep_listening() -> None:
            nonlocal listener
            try:
                if listener is not None and not listener.is_closed():
                    async with asyncio.timeout(PATIENCE):
                        await listener.execute("SELECT 1")
                    return
                if self._may_listen:
                    listener = await self._connector.connect()
                    async with asyncio.timeout(PATIENCE):
                        await self._listen(listener, wake, lost)
            except Exception:
                if listener is not None:
                    listener.terminate()
                raise
            wake(None)  # what was announced while nobody listened is gone

        try:
            async with repeating("listening to the database", keep_listening, 1, lost):
                yield
        finally:
            if listener is not None:
                listener.terminate()

    async def _listen(self, listener: Any, wake: Wake, lost: asyncio.Event) -> None:
        if listener.is_pooled:  # LISTEN would stay behind, and its news go to other clients
            self._may_listen = False
            _log.info("the database is behind a pooler, so changes are looked for once a second")
            await listener.close()
            return
        await listener.add_listener(_CHANNEL, lambda _connection, _pid, _channel, topic: wake(topic))
        listener.add_termination_listener(lambda _: lost.set())  # last, or a failure would not pause


def _ping(connection: Any, record: object, proxy: object) -> None:
    """Replace the pool's connections if the server has ended them. `pool_pre_ping` takes three round trips for it."""
    try:
        connection.run_async(lambda driver: driver.execute("SELECT 1"))
    except Exception as error:
        if not connection.driver_connection.is_closed():
            raise
        raise sa.exc.InvalidatePoolError from error
