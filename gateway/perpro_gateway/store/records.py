"""The gateway's record of each activation: whose it is, and what the engine last said of it."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import sqlalchemy as sa

from perpro import Progress, State, Step
from perpro._service.database import Database
from perpro_gateway.adapters.contract import Instance, Report, Variables
from perpro_gateway.adapters.json_values import without_vouchers
from perpro_gateway.store.tables import Scope, activations, given_values

FINAL = frozenset({State.COMPLETED, State.ABORTED})

_MOST_NOTES = 16

_column = activations.c


@dataclass(frozen=True, slots=True)
class Record:
    id: str
    scope: Scope
    started_at: int
    request_digest: str
    variables: Variables
    ref: str | None = None
    """None until the engine has confirmed the start. Until then no caller can see the record."""
    state: State = State.PENDING
    steps: tuple[Step, ...] = ()

    @property
    def instance(self) -> Instance:
        return Instance(self.id, self.ref or "", self.state, self.variables)

    @property
    def progress(self) -> Progress:
        return Progress(id=self.id, state=self.state, steps=list(self.steps), variables=dict(self.variables))


class Records:
    def __init__(self, database: Database) -> None:
        self._database = database

    async def add(self, record: Record, idempotency_key: str | None) -> Record:
        """Store `record` and return it, or return the one that has the key already."""
        insert = activations.insert().values(
            id=record.id,
            **asdict(record.scope),
            started_at=record.started_at,
            idempotency_key=idempotency_key,
            request_digest=record.request_digest,
            released=False,
            **_observed(record),
        )
        same_key = activations.select().where(_column.idempotency_key == idempotency_key)
        async with self._database.write(lock=idempotency_key) as connection:
            if idempotency_key and (earlier := (await connection.execute(same_key)).first()):
                return _record(earlier)
            await connection.execute(insert)
        return record

    async def get(self, scope: Scope, activation_id: str) -> Record | None:
        found = await self._select(scope.covers(activations), _column.id == activation_id, _column.ref.is_not(None))
        return found[0] if found else None

    async def page(self, scope: Scope, after: str, limit: int, only: Sequence[str] | None) -> list[Record]:
        query = scope.newest_first(activations, after, limit).where(_column.ref.is_not(None))
        return await self._fetch(query if only is None else query.where(_column.id.in_(only)))

    async def unreleased(self, engine: str, states: frozenset[State], after: str) -> list[Record]:
        """A batch of the engine's records in `states`, of those that the gateway is not yet done with."""
        query = activations.select().where(
            _column.engine == engine, _column.released.is_(False), _column.state.in_(states), _column.id > after
        )
        return await self._fetch(query.order_by(_column.id).limit(100))

    async def confirm(self, record: Record, ref: str, state: State) -> Record:
        await self._change(activations.update().where(_column.ref.is_(None)).values(ref=ref, state=state), record)
        return replace(record, ref=ref, state=state)

    async def discard(self, record: Record) -> None:
        await self._change(activations.delete().where(_column.ref.is_(None)), record)

    async def observe(self, record: Record, state: State, report: Report | None = None) -> Record:
        """Note what the engine says. An end that is on record stands, whatever a slower request saw."""
        steps, variables = (
            (report.steps, without_vouchers(report.variables)) if report else (record.steps, record.variables)
        )
        if state in FINAL:
            steps = [Step(name=step.name, state="aborted") if step.state == "active" else step for step in steps]
        seen = replace(record, state=state, steps=tuple(steps), variables=variables)
        if seen == record:
            return record
        values = _observed(seen) if report or state in FINAL else {"state": state}
        if await self._change(activations.update().where(_column.state.not_in(FINAL)).values(values), record):
            return seen
        return (await self._select(_column.id == record.id))[0]

    async def mark_released(self, record: Record) -> None:
        async with self._database.write() as connection:
            await connection.execute(activations.update().where(_column.id == record.id).values(released=True))
            await connection.execute(given_values.delete().where(given_values.c.activation_id == record.id))

    async def with_given(self, record: Record) -> Instance:
        """The instance with all that is on record of its values, which may be more than `record` had when read."""
        notes = sa.select(given_values.c.variables).where(given_values.c.activation_id == record.id)
        async with self._database.read() as connection:
            # In this order, since a note is forgotten only after its values are among the variables.
            given = (await connection.scalars(notes.order_by(given_values.c.id.desc()).limit(_MOST_NOTES))).all()
            variables = await connection.scalar(sa.select(_column.variables).where(_column.id == record.id))
        return replace(record.instance, variables=variables, given=[pair for note in given for pair in note.items()])

    async def _change(self, statement: sa.Update | sa.Delete, record: Record) -> bool:
        async with self._database.write() as connection:
            return (await connection.execute(statement.where(_column.id == record.id))).rowcount > 0

    async def _select(self, *conditions: sa.ColumnElement[bool]) -> list[Record]:
        return await self._fetch(activations.select().where(*conditions))

    async def _fetch(self, query: sa.Executable) -> list[Record]:
        async with self._database.read() as connection:
            return [_record(row) for row in await connection.execute(query)]


def _record(row: sa.Row[*tuple[Any, ...]]) -> Record:
    return Record(
        id=row.id,
        scope=Scope(row.tenant, row.engine, row.workflow),
        started_at=row.started_at,
        request_digest=row.request_digest,
        variables=row.variables,
        ref=row.ref,
        state=State(row.state),
        steps=tuple(Step(**step) for step in row.steps),
    )


def _observed(record: Record) -> dict[str, Any]:
    return {"state": record.state, "steps": [step.model_dump() for step in record.steps], "variables": record.variables}
