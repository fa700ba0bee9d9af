"""One caller's subscriptions to progress. Other callers' are hidden: they may be its ancestors."""

from dataclasses import asdict

import sqlalchemy as sa

from perpro import Credentials, Observer, ServiceError
from perpro._service.database import Database
from perpro._service.ids import new_id
from perpro.v1 import voucher_service_pb2 as pb
from perpro_gateway.http.problems import not_found
from perpro_gateway.sidecars.client import Sidecar
from perpro_gateway.store.records import Record
from perpro_gateway.store.tables import Scope, observers

_column = observers.c


class Observers:
    def __init__(
        self,
        scope: Scope,
        sidecar: Sidecar,
        database: Database,
        principal: str,
        credentials: Credentials,
        token: str,
    ) -> None:
        self._scope = scope
        self._sidecar = sidecar
        self._database = database
        self._principal = principal
        self._credentials = credentials
        self._token = token

    async def add(self, record: Record, url: str) -> Observer:
        """Replaces the caller's earlier subscription of this URL, which is how one moves to a renewed voucher."""
        request = pb.SubscribeRequest(
            voucher=self._token,
            engine=self._scope.engine,
            workflow=self._scope.workflow,
            action="inspect",
            url=url,
            resource=record.id,
            checked_origins=True,  # or there would be no record
        )
        try:
            subscription = await self._sidecar.subscribe(self._credentials, request)
        except ServiceError as error:
            raise (ServiceError(422, "url_not_listed", error.message) if error.status == 409 else error) from None
        observer = Observer(id=new_id(), url=url, secret=subscription.secret)
        row = {
            **asdict(self._scope),
            "id": observer.id,
            "activation_id": record.id,
            "principal": self._principal,
            "url": url,
            "ticket": subscription.ticket,
            "sequence": 0,
            "failures": 0,
            "due_at_ms": 0,
        }
        async with self._database.write(lock=f"observers of {record.id}") as connection:
            await connection.execute(observers.delete().where(self._own(record), _column.url == url))
            await connection.execute(observers.insert(), row)
        return observer

    async def page(self, record: Record, after: str, limit: int) -> list[Observer]:
        query = self._scope.newest_first(observers, after, limit).where(self._own(record))
        async with self._database.read() as connection:
            return [Observer(id=row.id, url=row.url, ended=row.ended) for row in await connection.execute(query)]

    async def remove(self, record: Record, observer_id: str) -> None:
        async with self._database.write() as connection:
            removed = await connection.execute(observers.delete().where(self._own(record), _column.id == observer_id))
        if removed.rowcount == 0:
            raise not_found("observer")

    def _own(self, record: Record) -> sa.ColumnElement[bool]:
        return sa.and_(_column.activation_id == record.id, _column.principal == self._principal)
