"""SQLite: one file, one writer at a time, shared by the processes of one machine."""

import asyncio
import os
import sqlite3
import time
from collections.abc import AsyncIterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection, create_async_engine

from perpro._core.errors import InputError
from perpro._service.backend import ENGINE_OPTIONS, Wake
from perpro._service.background import repeating
from perpro._service.prepared import Rows

_LOOK_EVERY = 0.02
_CHECKPOINT_PATIENCE = 0.25


class Sqlite:
    writers = 1  # queueing in the process is fair; SQLite's own busy handler is not
    errors: tuple[type[Exception], ...] = (sqlite3.Error,)

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self.engine = create_async_engine(sa.URL.create("sqlite+aiosqlite", database=self.name), **ENGINE_OPTIONS)
        sa.event.listen(self.engine.sync_engine, "connect", _prepare)
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.touch(mode=0o600)
        _use_wal(path)
        self._path, self._inode = path.absolute(), path.stat().st_ino
        self._absolute = bytes(self._path)
        self._on_the_loop: sqlite3.Connection | None = None
        self._writing = ThreadPoolExecutor(1, "sqlite")
        self._on_the_thread: sqlite3.Connection | None = None

    def explain(self, error: BaseException) -> str:
        return str(error)

    def is_replaced(self) -> bool:
        """SQLite would go on with the file that it has open, which nobody will ever read again."""
        try:
            return os.stat(self._absolute).st_ino != self._inode  # noqa: PTH116 (it comes before every read)
        except FileNotFoundError:
            return True

    async def look_up(self, statement: str, arguments: Sequence[Any], patience: float) -> Rows | None:
        """On the event loop, which is far cheaper than a thread. With no time-out it never waits for a lock."""
        try:
            if self._on_the_loop is None:
                self._on_the_loop = sqlite3.connect(self._path, timeout=0)
            return self._on_the_loop.execute(statement, arguments).fetchall()
        except sqlite3.Error:
            return None

    async def write_alone(self, statement: str, arguments: Sequence[Any]) -> Rows:
        return await asyncio.get_running_loop().run_in_executor(self._writing, self._write, statement, arguments)

    def _write(self, statement: str, arguments: Sequence[Any]) -> Rows:
        if self._on_the_thread is None:
            _prepare(connection := sqlite3.connect(self._path), None)
            self._on_the_thread = connection
        return self._on_the_thread.execute(statement, arguments).fetchall()  # it commits after its last row

    def _stop_writing(self) -> None:
        if self._on_the_thread is not None:
            self._on_the_thread.close()
            self._on_the_thread = None

    async def close(self) -> None:
        await asyncio.get_running_loop().run_in_executor(self._writing, self._stop_writing)
        self._writing.shutdown(wait=False)
        if self._on_the_loop is not None:
            self._on_the_loop.close()
            self._on_the_loop = None
        await self.engine.dispose()

    async def drop_cache(self, connection: AsyncConnection) -> None:
        """SQLite trusts its cache until the -wal changes, and so does not see a file being copied over its own."""
        await connection.exec_driver_sql("PRAGMA shrink_memory")

    async def consolidate(self) -> None:
        await asyncio.to_thread(_empty_wal, self._path)

    async def begin(self, connection: AsyncConnection, lock: str | None) -> None:
        await connection.exec_driver_sql("BEGIN IMMEDIATE")

    async def announce(self, connection: AsyncConnection, topic: str) -> None:
        """Every commit shows in `data_version` as it is."""

    @asynccontextmanager
    async def watching(self, wake: Wake) -> AsyncIterator[None]:
        # Read on the event loop: it takes microseconds, and with no time-out it never waits for a lock.
        with closing(sqlite3.connect(self.name, timeout=0)) as connection:
            seen = None

            async def look() -> None:
                nonlocal seen
                with suppress(sqlite3.OperationalError):
                    if (version := connection.execute("PRAGMA data_version").fetchone()) != seen:
                        seen = version
                        wake(None)

            async with repeating("watching the database", look, _LOOK_EVERY):
                yield


def _use_wal(path: Path) -> None:
    """The file remembers it. If another process is changing it too, SQLite fails at once instead of waiting."""
    deadline = time.monotonic() + 5
    while True:
        try:
            with closing(sqlite3.connect(path)) as connection:
                connection.execute("PRAGMA journal_mode = WAL")
            return
        except sqlite3.Error as error:
            if error.sqlite_errorcode & 0xFF != sqlite3.SQLITE_BUSY or time.monotonic() > deadline:
                raise InputError(f"{path}: cannot be used as a database: {error}") from None
            time.sleep(0.01)


def _empty_wal(path: Path) -> None:
    """Move its content into the main file. A long reader, such as a backup, prevents that, and is not waited for."""
    deadline, uri = time.monotonic() + _CHECKPOINT_PATIENCE, f"{path.as_uri()}?mode=rw"
    with suppress(sqlite3.Error), closing(sqlite3.connect(uri, uri=True, timeout=_LOOK_EVERY)) as connection:
        while connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()[0] and time.monotonic() < deadline:
            time.sleep(0.001)


def _prepare(connection: Any, record: object) -> None:
    connection.isolation_level = None  # the driver's implicit transactions leave DDL out; `begin` starts ours
    cursor = connection.cursor()
    # Each write empties the other connections' caches, so the usual 2 MB for each would be of little use.
    for pragma in ("busy_timeout = 5000", "synchronous = FULL", "cache_size = -256"):
        cursor.execute(f"PRAGMA {pragma}")
    cursor.close()
