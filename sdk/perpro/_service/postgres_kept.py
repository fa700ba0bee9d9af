"""The few connections that are kept out of the pool, since taking one from it costs more than a prepared statement."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine

from perpro._service.postgres_connection import DRIVER_ERRORS
from perpro._service.prepared import Rows

_BEGIN = "BEGIN ISOLATION LEVEL READ COMMITTED;"
_FAILURES = (OSError, *DRIVER_ERRORS)


class _Kept:
    """Taken from the pool when it is first needed, and exchanged for another once it is closed."""

    def __init__(self, engine: AsyncEngine) -> None:
        self._engine = engine
        self._connection: AsyncConnection | None = None
        self._driver: Any = None

    async def driver(self) -> Any:
        if self._driver is None or self._driver.is_closed():
            await self.close()
            self._connection = await self._engine.connect()
            self._driver = (await self._connection.get_raw_connection()).driver_connection
        return self._driver

    async def close(self) -> None:
        connection, self._connection, self._driver = self._connection, None, None
        if connection is not None:
            await connection.invalidate()
            await connection.close()


class KeptConnections:
    """None leaves a statement to the pool, which has more connections, and replaces those that the server has ended."""

    def __init__(self, engine: AsyncEngine, count: int) -> None:
        self._all = [_Kept(engine) for _ in range(count)]
        self._idle = list(self._all)
        self._turns = asyncio.Semaphore(count)
        self._is_worth_waiting = False

    async def read(self, statement: str, arguments: Sequence[Any]) -> Rows | None:
        async def read(driver: Any) -> Any:
            self._is_worth_waiting = not driver.reads_need_opening  # each turn is then one round trip
            try:
                if not driver.reads_need_opening:
                    return await driver.fetch(statement, *arguments)
                await driver.execute(_BEGIN)
                rows = await driver.fetch(statement, *arguments)
                await driver.execute("ROLLBACK")
            except TimeoutError:  # a second try would double the URL's socket_timeout
                raise
            except _FAILURES:
                return None
            return rows

        return await self._in_turn(read)

    async def write(self, statement: str, arguments: Sequence[Any]) -> Rows | None:
        async def write(driver: Any) -> Any:
            try:
                await driver.execute(_BEGIN)
            except TimeoutError:
                raise
            except _FAILURES:
                return None
            rows = await driver.fetch(statement, *arguments)
            await driver.execute("COMMIT")
            return rows

        return await self._in_turn(write)

    async def close(self) -> None:
        for kept in self._all:
            await kept.close()

    async def _in_turn(self, work: Callable[[Any], Awaitable[Rows | None]]) -> Rows | None:
        if self._turns.locked() and not self._is_worth_waiting:
            return None
        async with self._turns:
            kept, driver, rows = self._idle.pop(), None, None
            try:
                rows = await work(driver := await kept.driver())
            finally:
                if driver is not None and rows is None:
                    driver.terminate()  # it may be left in a transaction, or waiting for a server that hangs
                self._idle.append(kept)
        return rows
