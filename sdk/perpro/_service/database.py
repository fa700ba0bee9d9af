"""A service's database: opened by URL, migrated at start, written durably."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Annotated, Any

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.util import CommandError
from pydantic import AfterValidator, ValidationInfo
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncEngine, create_async_engine

from perpro._core.errors import InputError
from perpro._files.settings import folder_of

_SQLITE = "sqlite:///"


def _database_url(url: str, info: ValidationInfo) -> str:
    if not url.startswith(_SQLITE) or url == _SQLITE:
        raise InputError(f'write "{_SQLITE}" and then the path of a file')
    return f"{_SQLITE}{folder_of(info) / url.removeprefix(_SQLITE)}"


DatabaseUrl = Annotated[str, AfterValidator(_database_url)]


class Database:
    def __init__(self, engine: AsyncEngine) -> None:
        self._engine = engine
        # SQLite has one writer. Queueing for it here is fair; its own busy handler is not.
        self._writer = asyncio.Lock()

    @asynccontextmanager
    async def read(self) -> AsyncIterator[AsyncConnection]:
        async with self._engine.connect() as connection:
            yield connection

    @asynccontextmanager
    async def write(self) -> AsyncIterator[AsyncConnection]:
        """One transaction, on disk when the block ends."""
        async with self._writer, self._engine.begin() as connection:
            await connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield connection


@asynccontextmanager
async def open_database(url: str, service: str, migrations: Path) -> AsyncIterator[Database]:
    """Open the database, creating it or bringing it up to this release's version."""
    path = Path(url.removeprefix(_SQLITE))
    engine = create_async_engine(sa.URL.create("sqlite+aiosqlite", database=str(path)), hide_parameters=True)
    sa.event.listen(engine.sync_engine, "connect", _prepare_sqlite)
    database = Database(engine)
    try:
        try:
            _create_privately(path)
            async with database.write() as connection:
                await connection.run_sync(_migrate, service, migrations)
        except OSError as error:
            raise InputError(f"{path}: cannot be opened: {error.strerror}") from None
        except sa.exc.DBAPIError as error:
            raise InputError(f"{path}: cannot be used as a database: {error.orig}") from None
        except CommandError:
            raise InputError(f"{path}: was written by a later release of perpro, and is left as it is") from None
        yield database
    finally:
        await engine.dispose()


def _create_privately(path: Path) -> None:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch(mode=0o600)


def _prepare_sqlite(connection: Any, record: object) -> None:
    connection.isolation_level = None  # the driver's implicit transactions leave DDL out; `write` begins them
    cursor = connection.cursor()
    for pragma in ("busy_timeout = 5000", "journal_mode = WAL", "synchronous = FULL"):
        cursor.execute(f"PRAGMA {pragma}")
    cursor.close()


def _migrate(connection: sa.Connection, service: str, migrations: Path) -> None:
    config = Config(attributes={"connection": connection, "version_table": f"{service}_version"})
    config.set_main_option("script_location", str(Path(__file__).with_name("alembic")).replace("%", "%%"))
    config.set_main_option("path_separator", "newline")
    config.set_main_option("version_locations", str(migrations).replace("%", "%%"))
    command.upgrade(config, "head")
