"""Whether the gateway can do its work."""

import asyncio
from collections.abc import Mapping

import sqlalchemy as sa

from perpro._service.database import Database, DatabaseError
from perpro_gateway.processes.engines import ConnectedEngine

_PATIENCE = 2.0


class Health:
    def __init__(self, engines: Mapping[str, ConnectedEngine], database: Database) -> None:
        self._engines = engines
        self._database = database

    async def missing(self) -> list[str]:
        """The parts that do not answer."""
        checks = {"the database": _database_answers(self._database)}
        for name, engine in self._engines.items():
            checks[f"the sidecar of {name}"] = engine.sidecar.is_ready()
            checks[f"the engine {name}"] = _engine_answers(engine)
        timed = (asyncio.wait_for(check, _PATIENCE) for check in checks.values())
        outcomes = await asyncio.gather(*timed, return_exceptions=True)
        return [part for part, outcome in zip(checks, outcomes, strict=True) if outcome is not True]


async def database_is_up(database: Database) -> bool:
    try:
        return await asyncio.wait_for(_database_answers(database), _PATIENCE)
    except (DatabaseError, TimeoutError):
        return False


async def _database_answers(database: Database) -> bool:
    async with database.read() as connection:
        return await connection.scalar(sa.select(1)) == 1


async def _engine_answers(engine: ConnectedEngine) -> bool:
    await engine.adapter.ping()
    return True
