"""One tenant's definitions of one workflow."""

import time
from dataclasses import asdict
from typing import Any

import sqlalchemy as sa

from perpro import Deployment, InputError, ServiceError
from perpro._service.database import Database
from perpro._service.ids import new_id
from perpro_gateway.adapters.json_values import without_vouchers
from perpro_gateway.http.problems import not_found
from perpro_gateway.processes.engines import ConnectedEngine
from perpro_gateway.store.tables import Scope, deployments


class Deployments:
    def __init__(self, scope: Scope, engine: ConnectedEngine, database: Database) -> None:
        self._scope = scope
        self._adapter = engine.adapter
        self._provided = engine.adapter.definitions.get(scope.workflow)
        self._database = database

    async def current(self) -> Any:
        """What a start runs: the tenant's newest definition, or else the operator's."""
        newest = await self.page("", 1)
        definition = newest[0].definition if newest else self._provided
        if definition is None:
            raise ServiceError(409, "not_deployed", "This workflow has no definition yet. Deploy one first.")
        self._adapter.check_definition(definition, self._provided)  # the operator's rules may have narrowed since
        return definition

    async def page(self, after: str, limit: int) -> list[Deployment]:
        return await self._fetch(self._scope.newest_first(deployments, after, limit))

    async def get(self, deployment_id: str) -> Deployment:
        if not (found := await self._fetch(deployments.select().where(self._only(deployment_id)))):
            raise not_found("deployment")
        return found[0]

    async def add(self, definition: Any) -> Deployment:
        values, deployment_id = await self._prepared(definition), new_id()
        await self._write(deployments.insert().values(id=deployment_id, **asdict(self._scope), **values))
        return self._deployment(deployment_id, values)

    async def replace(self, deployment_id: str, definition: Any) -> Deployment:
        await self.get(deployment_id)
        values = await self._prepared(definition)
        if not await self._write(deployments.update().where(self._only(deployment_id)).values(values)):
            raise not_found("deployment")
        return self._deployment(deployment_id, values)

    async def remove(self, deployment_id: str) -> None:
        """Instances that run the definition go on."""
        await self.get(deployment_id)
        await self._write(deployments.delete().where(self._only(deployment_id)))

    async def _prepared(self, definition: Any) -> dict[str, Any]:
        self._adapter.check_definition(definition, self._provided)
        if without_vouchers(definition) != definition:
            raise InputError("the definition holds a voucher; hand vouchers to a process when you start it")
        await self._adapter.deploy(definition)
        return {"definition": definition, "deployed_at": int(time.time())}

    def _deployment(self, deployment_id: str, values: dict[str, Any]) -> Deployment:
        """Not read back: once it is written, the request must not fail as if it had had no effect."""
        return Deployment(id=deployment_id, engine=self._scope.engine, workflow=self._scope.workflow, **values)

    def _only(self, deployment_id: str) -> sa.ColumnElement[bool]:
        return sa.and_(self._scope.covers(deployments), deployments.c.id == deployment_id)

    async def _write(self, statement: sa.Executable) -> bool:
        async with self._database.write() as connection:
            return (await connection.execute(statement)).rowcount > 0

    async def _fetch(self, query: sa.Executable) -> list[Deployment]:
        async with self._database.read() as connection:
            return [Deployment.model_validate(row, from_attributes=True) for row in await connection.execute(query)]
