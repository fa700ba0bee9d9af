"""PostgreSQL: shared by replicas on any number of machines."""

import asyncio
import hashlib
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import urlsplit

import asyncpg
import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection, create_async_engine

from perpro._service.backend import ENGINE_OPTIONS, Wake
from perpro._service.background import repeating

_CHANNEL = "perpro"
_PATIENCE = 5
# An acknowledged write must survive a crash, whatever the server's default. A stricter setting stays.
_DURABLE = "SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off'"
# A replica that freezes in mid-write would otherwise hold a lock that all revocations need.
_NO_STUCK_LOCKS = "SET idle_in_transaction_session_timeout = '15s'"


class Postgres:
    writers = 4  # fewer than the pool holds, so that a burst of writes cannot keep readers waiting
    errors: tuple[type[Exception], ...] = (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError)

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        self.name = f"postgresql://{parts.netloc.rpartition('@')[2]}{parts.path}"
        self._url = url
        self.engine = create_async_engine(
            "postgresql+asyncpg://",
            async_creator=self._connect,
            isolation_level="READ COMMITTED",  # a writer that waited for a lock must see what was written under it
            pool_size=8,
            max_overflow=0,
            **ENGINE_OPTIONS,
        )
        sa.event.listen(self.engine.sync_engine, "checkout", _ping)

    def is_replaced(self) -> bool:
        return False  # a server that is replaced ends its connections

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
                async with asyncio.timeout(_PATIENCE):
                    if listener is not None and not listener.is_closed():
                        await listener.execute("SELECT 1")
                        return
                    listener = await self._connect()
                    await listener.add_listener(_CHANNEL, lambda _connection, _pid, _channel, topic: wake(topic))
                    listener.add_termination_listener(lambda _: lost.set())  # last, or a failure would not pause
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

    async def _connect(self) -> Any:
        # A standby would confirm revocations as current that it may be far behind on.
        connection = await asyncpg.connect(self._url, timeout=_PATIENCE, target_session_attrs="primary")
        await connection.execute(f"{_DURABLE}; {_NO_STUCK_LOCKS}")
        return connection


def _ping(connection: Any, record: object, proxy: object) -> None:
    """Replace the pool's connections if the server has ended them. `pool_pre_ping` takes three round trips for it."""
    try:
        connection.run_async(lambda driver: driver.execute("SELECT 1"))
    except Exception as error:
        if not connection.driver_connection.is_closed():
            raise
        raise sa.exc.InvalidatePoolError from error
