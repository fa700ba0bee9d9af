"""A service's database: chosen by URL, migrated at start, written durably."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from perpro._core.errors import InputError, PerproError
from perpro._service.backend import Backend
from perpro._service.database_url import POSTGRES, SQLITE
from perpro._service.postgres_url import UNREADABLE
from perpro._service.prepared import Prepared
from perpro._service.sqlite import Sqlite

_PATIENCE = 10
_READ_PATIENCE = _PATIENCE / 2


class DatabaseError(PerproError):
    """The database did not do what was asked in time. A write may or may not have happened."""


class DatabaseReplaced(DatabaseError):
    """Its file was deleted or replaced while it was open. Only a restart mends that."""


class _LaterRelease(Exception):
    pass


class Database:
    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._writers = asyncio.Semaphore(backend.writers)
        self._watchers: dict[asyncio.Event, str] = {}
        self._failures: tuple[type[Exception], ...] = (sa.exc.SQLAlchemyError, OSError, *backend.errors)

    @asynccontextmanager
    async def read(self, *, afresh: bool = False) -> AsyncIterator[AsyncConnection]:
        """With `afresh`, even a change that was made behind the database's back is seen."""
        async with self._guarded(_READ_PATIENCE), self._backend.engine.connect() as connection:
            if afresh:
                await self._backend.drop_cache(connection)
            yield connection

    async def look_up(self, prepared: Prepared, /, **values: Any) -> list[Any]:
        """What `read` would find, as named tuples, for much less work.

        An index must lead to its few rows: on SQLite it runs on the event loop, and no other task runs meanwhile.
        """
        backend, began = self._backend, time.monotonic()
        compiled = prepared.compiled(backend.engine.dialect)
        try:
            self._refuse_if_replaced()
            found = await backend.look_up(*compiled.statement(values), _READ_PATIENCE)
        except self._failures as error:
            raise self._explained(error) from error
        if found is not None:
            return compiled.read(found)
        async with self._guarded(began + _READ_PATIENCE - time.monotonic()), backend.engine.connect() as connection:
            return [prepared.row(*row) for row in await connection.execute(prepared.source, values)]

    @asynccontextmanager
    async def write(
        self,
        *,
        lock: str | None = None,
        announce: str | None = None,
        patience: float | None = _PATIENCE,
        afresh: bool = False,
    ) -> AsyncIterator[AsyncConnection]:
        """One transaction, on disk when the block ends. Those with the same `lock` run one after another."""
        async with self._guarded(patience), self._writers, self._backend.engine.begin() as connection:
            if afresh:
                await self._backend.drop_cache(connection)
            await self._backend.begin(connection, lock)
            yield connection
            if announce is not None:
                await self._backend.announce(connection, announce)

    async def write_alone(self, prepared: Prepared, /, **values: Any) -> list[Any]:
        """A `write` of one statement, for much less work. Gives the rows that it returns, once it is on disk."""
        backend = self._backend
        compiled = prepared.compiled(backend.engine.dialect)
        async with self._guarded(_PATIENCE), self._writers:
            if (returned := await backend.write_alone(*compiled.statement(values))) is not None:
                return compiled.read(returned)
            async with backend.engine.begin() as connection:
                await backend.begin(connection, None)
                result = await connection.execute(prepared.source, values)
                return [prepared.row(*row) for row in result] if result.returns_rows else []

    async def consolidate(self) -> None:
        """Try to make a plain copy of the database's file hold all that is committed."""
        async with self._writers:
            await self._backend.consolidate()

    @contextmanager
    def changes(self, topic: str) -> Iterator[asyncio.Event]:
        """An event that is set soon after any process announces `topic`. A hint only: it can be missed."""
        event = asyncio.Event()
        self._watchers[event] = topic
        try:
            yield event
        finally:
            del self._watchers[event]

    def wake(self, topic: str | None) -> None:
        for event, watched in self._watchers.items():
            if topic in (None, watched):
                event.set()

    @asynccontextmanager
    async def _guarded(self, patience: float | None) -> AsyncIterator[None]:
        try:
            self._refuse_if_replaced()
            async with asyncio.timeout(patience):
                yield
        except self._failures as error:
            raise self._explained(error) from error

    def _refuse_if_replaced(self) -> None:
        if self._backend.is_replaced():
            raise DatabaseReplaced(f"{self._backend.name} was deleted or replaced while it was in use")

    def _explained(self, error: Exception) -> DatabaseError:
        cause = (error.orig if isinstance(error, sa.exc.DBAPIError) else None) or error
        return DatabaseError(self._backend.explain(cause) or "it did not answer in time")


@asynccontextmanager
async def open_database(url: str, service: str, migrations: Path, *, watch: bool = False) -> AsyncIterator[Database]:
    """Open the database and bring it up to this release's version. `changes` works only with `watch`."""
    backend = await asyncio.to_thread(_backend_for, url)
    database = Database(backend)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(backend.close)
        try:
            async with database.write(lock="migration", patience=None) as connection:
                version = sa.table(f"{service}_version", sa.column("version_num"))
                if not await connection.run_sync(_is_current, version, migrations):
                    await connection.run_sync(_migrate, version, migrations)
                # A file that cannot be written opens all the same, and would fail only at the first revocation.
                for statement in (
                    version.insert().values(version_num="probe"),
                    version.delete().filter_by(version_num="probe"),
                ):
                    await connection.execute(statement)
        except DatabaseError as error:
            raise InputError(f"{backend.name}: cannot be used as a database: {error}") from None
        except (ValueError, OverflowError):  # the driver's message may quote a password
            raise InputError(f"database: {UNREADABLE}") from None
        except _LaterRelease:
            raise InputError(
                f"{backend.name}: was written by a later release of perpro, and is left as it is"
            ) from None
        if watch:
            await stack.enter_async_context(backend.watching(database.wake))
        yield database


def _backend_for(url: str) -> Backend:
    if url.startswith(POSTGRES):
        from perpro._service.postgres import Postgres  # its driver is slow to load, and SQLite is the default

        try:
            return Postgres(url)
        except InputError as error:
            raise InputError(f"database: {error}") from None
    path = Path(url.removeprefix(SQLITE))
    try:
        return Sqlite(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be opened: {error.strerror}") from None


def _is_current(connection: sa.Connection, version: sa.TableClause, migrations: Path) -> bool:
    """Migrations are numbered from 1, a file each."""
    newest = sum(path.name != "__init__.py" for path in migrations.glob("*.py"))
    exists = sa.inspect(connection).has_table(version.name)
    return exists and connection.scalars(version.select()).all() == [str(newest)]


def _migrate(connection: sa.Connection, version: sa.TableClause, migrations: Path) -> None:
    from alembic import command  # it is slow to load, and most starts have nothing to migrate
    from alembic.config import Config
    from alembic.util import CommandError

    config = Config(attributes={"connection": connection, "version_table": version.name})
    config.set_main_option("script_location", str(Path(__file__).with_name("alembic")).replace("%", "%%"))
    config.set_main_option("path_separator", "newline")
    config.set_main_option("version_locations", str(migrations).replace("%", "%%"))
    try:
        command.upgrade(config, "head")
    except CommandError:
        raise _LaterRelease from None
