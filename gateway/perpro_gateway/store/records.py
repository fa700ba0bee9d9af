"""The gateway's record of each activation: whose it is, and what the engine last said of it."""

import functools
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from perpro import Progress, State, Step
from perpro._service.database import Database
from perpro._service.prepared import Prepared
from perpro_gateway.adapters.contract import Instance, Report, Variables
from perpro_gateway.adapters.json_values import without_vouchers
from perpro_gateway.store.entries import Entry, abandon_start, close_start, open_start
from perpro_gateway.store.schedule import Pace
from perpro_gateway.store.sealing import Keyring, stored_form, unreadable
from perpro_gateway.store.tables import FINAL, Scope, activations, entries, given_values, observers, origins

_MOST_NOTES = 16

_column = activations.c
_Row = sa.Row[*tuple[Any, ...]]
_ORIGINS = Prepared(
    sa.select(origins.c.origin).where(
        origins.c.activation_id == _column.id, _column.id == sa.bindparam("of"), _column.engine == sa.bindparam("at")
    )
)
_RECORD = sa.select(
    *_column["id", "tenant", "engine", "workflow", "started_at", "variables", "ref", "state", "steps"]
).where(_column.id == sa.bindparam("id"))
_IN_SCOPE = _RECORD.where(
    *(_column[name] == sa.bindparam(name) for name in ("tenant", "engine", "workflow")), _column.ref.is_not(None)
)
_MARKS_FOUND = sa.select(sa.func.count()).where(
    origins.c.activation_id == _column.id, origins.c.origin.in_(sa.bindparam("marks", expanding=True))
)
_ANY, _VISIBLE = Prepared(_RECORD), Prepared(_IN_SCOPE)
_VISIBLE_WITH_MARKS = Prepared(_IN_SCOPE.where(_MARKS_FOUND.scalar_subquery() == sa.bindparam("count")))
_WAITING = (observers.c.activation_id == sa.bindparam("of"), observers.c.ended.is_(None))
_ONE_MORE_CHANGE = observers.update().where(*_WAITING).values(changes=observers.c.changes + 1)
_DEPENDANTS = (
    sa.exists().where(origins.c.activation_id == sa.bindparam("of")).label("origins"),
    sa.exists().where(*_WAITING).label("observers"),
)
_UNRELEASED = Prepared(_RECORD.where(sa.not_(_column.released)))


@dataclass(frozen=True, slots=True)
class Record:
    id: str
    scope: Scope
    started_at: int
    variables: Variables
    ref: str | None = None
    """None until the engine has confirmed the start. Until then no caller can see the record."""
    state: State = State.PENDING
    steps: tuple[Step, ...] = ()
    is_readable: bool = True
    """False if the key of its variables is lost. They are then empty here, and stay as they are in the database."""

    @property
    def instance(self) -> Instance:
        return Instance(self.id, self.ref or "", self.state, self.variables)

    @property
    def progress(self) -> Progress:
        if not self.is_readable:
            raise unreadable("this activation's variables")
        return Progress(id=self.id, state=self.state, steps=list(self.steps), variables=dict(self.variables))


class Records:
    def __init__(self, database: Database, keys: Keyring | None = None, pace: Pace | None = None) -> None:
        self._database = database
        self._keys = keys or Keyring()
        self._pace = pace or Pace()

    async def add(
        self, record: Record, marks: Sequence[str], entry: Entry | None, idempotency_key: str | None, digest: str
    ) -> tuple[Record, str | None]:
        """Store `record` and return it, or return the one that has the key already. With it comes its body's digest."""
        key = await self._keys.current()
        row = {
            "id": record.id,
            **asdict(record.scope),
            "started_at": record.started_at,
            "idempotency_key": idempotency_key,
            "request_digest": stored_form(digest, key, f"request {record.id}") if idempotency_key else "",
            "released": False,
            "state": record.state,
            "steps": [],
            "variables": stored_form(record.variables, key, f"variables {record.id}"),
            **self._pace.on_start(),
        }
        async with self._database.write(lock=idempotency_key) as connection:
            if not (earlier := await _row_with_key(connection, idempotency_key) if idempotency_key else None):
                await connection.execute(activations.insert(), row)
                if marks:
                    copies = {"activation_id": record.id, "started_at": record.started_at, "state": record.state}
                    await connection.execute(origins.insert(), [{"origin": mark, **copies} for mark in set(marks)])
                if entry is not None:
                    await open_start(connection, entry)
                return record, digest
        return await self._with_digest(earlier)

    async def with_key(self, idempotency_key: str) -> tuple[Record, str | None] | None:
        """What `add` would give, if there is a record with the key."""
        async with self._database.read() as connection:
            earlier = await _row_with_key(connection, idempotency_key)
        return None if earlier is None else await self._with_digest(earlier)

    async def origins_of(self, engine: str, activation_id: str) -> Sequence[str]:
        if not activation_id.isalnum():  # a NUL would make PostgreSQL fail
            return ()
        return [row.origin for row in await self._database.look_up(_ORIGINS, of=activation_id, at=engine)]

    async def get(self, scope: Scope, activation_id: str, marks: Sequence[str] = ()) -> Record | None:
        which = {"id": activation_id, "tenant": scope.tenant, "engine": scope.engine, "workflow": scope.workflow}
        if marks:
            return await self._one(_VISIBLE_WITH_MARKS, **which, marks=list(marks), count=len(set(marks)))
        return await self._one(_VISIBLE, **which)

    async def has(self, scope: Scope, activation_id: str) -> bool:
        return await self._exists(scope.covers(activations), _column.ref.is_not(None), _column.id == activation_id)

    async def has_origins(self, record: Record, marks: Sequence[str]) -> bool:
        return not marks or await self._exists(_column.id == record.id, _has_origins(marks))

    async def unreleased(self, activation_id: str) -> Record | None:
        """If the gateway is not yet done with it. The engine may not have confirmed its start."""
        return await self._one(_UNRELEASED, id=activation_id)

    async def confirm(self, record: Record, entry: Entry | None, *, is_adopted: bool = False) -> str | None:
        """Store the ref and state of `record`, and give its start's receipt. None also if another was first."""
        needs_look, receipt = is_adopted or record.state is State.PENDING or record.state in FINAL, None
        changes = {"ref": record.ref, **_entering(record.state), **self._pace.on_confirming(needs_look=needs_look)}
        async with self._database.write() as connection:
            if (await connection.execute(activations.update().where(_is_unconfirmed(record)).values(changes))).rowcount:
                if record.state is not State.PENDING:
                    await _copy_state(connection, record)
                if entry is not None:
                    receipt = await close_start(connection, entry, record.state)
                elif is_adopted:
                    await abandon_start(connection, record.id)
        if needs_look:
            self._pace.wake.set()
        return receipt

    async def discard(self, record: Record) -> None:
        unconfirmed = activations.delete().where(_is_unconfirmed(record))
        async with self._database.write() as connection:
            if (await connection.execute(unconfirmed)).rowcount:
                for table in (entries, origins):
                    await connection.execute(table.delete().where(table.c.activation_id == record.id))

    async def observe(self, record: Record, state: State, report: Report | None = None) -> Record:
        """Note what the engine says. An end that is on record stands, whatever a slower request saw."""
        if report is None and state is record.state and state not in FINAL:
            return record
        steps = report.steps if report else record.steps
        if state in FINAL:
            steps = [Step(name=step.name, state="aborted") if step.state == "active" else step for step in steps]
        seen = replace(record, state=state, steps=tuple(steps))
        # An adapter that finds no variables gives back the last ones seen, which here would be none.
        if report and (report.variables or record.is_readable):
            seen = replace(seen, variables=without_vouchers(report.variables), is_readable=True)
        if seen == record:
            return record
        values = _entering(state)
        if report or state in FINAL:
            values["steps"] = [step.model_dump() for step in seen.steps]
            if seen.is_readable:
                values["variables"] = stored_form(seen.variables, await self._keys.current(), f"variables {record.id}")
        if not await self._change(seen, values):
            # One that is gone has ended, and has expired since.
            return await self._one(_ANY, id=record.id) or seen
        if state in FINAL:
            self._pace.wake.set()
        return seen

    async def _change(self, seen: Record, values: dict[str, Any]) -> bool:
        """False if its end is on record already."""
        not_ended = activations.update().where(_column.id == seen.id, _column.state.not_in(FINAL))
        changes = values | self._pace.on_change(has_ended=seen.state in FINAL)
        async with self._database.write() as connection:
            changed = await connection.execute(not_ended.values(changes).returning(*_DEPENDANTS), {"of": seen.id})
            if (has := changed.first()) is None:
                return False
            if has.origins:
                await _copy_state(connection, seen)
            if has.observers:
                await connection.execute(_ONE_MORE_CHANGE, {"of": seen.id})
        return True

    async def mark_released(self, record: Record) -> None:
        async with self._database.write() as connection:
            released = {"released": True, "ended_at": int(time.time())}
            await connection.execute(activations.update().where(_column.id == record.id).values(released))
            await connection.execute(given_values.delete().where(given_values.c.activation_id == record.id))

    async def with_given(self, record: Record) -> Instance:
        """The instance with all that is on record of its values, which may be more than `record` had when read."""
        notes = given_values.select().where(given_values.c.activation_id == record.id)
        async with self._database.read() as connection:
            # In this order, since a note is forgotten only after its values are among the variables.
            rows = (await connection.execute(notes.order_by(given_values.c.id.desc()).limit(_MOST_NOTES))).all()
            stored = await connection.scalar(sa.select(_column.variables).where(_column.id == record.id))
        given = [await self._keys.value_of(row.variables, f"given {row.id}") or {} for row in rows]
        variables = await self._keys.value_of(stored, f"variables {record.id}") or {}
        return replace(record.instance, variables=variables, given=[pair for note in given for pair in note.items()])

    async def _with_digest(self, row: _Row) -> tuple[Record, str | None]:
        return await self._record(row), await self._keys.value_of(row.request_digest, f"request {row.id}")

    async def _exists(self, *conditions: sa.ColumnElement[bool]) -> bool:
        async with self._database.read() as connection:
            return await connection.scalar(sa.select(_column.id).where(*conditions)) is not None

    async def _one(self, query: Prepared, **values: object) -> Record | None:
        rows = await self._database.look_up(query, **values)
        return await self._record(rows[0]) if rows else None

    async def _record(self, row: _Row) -> Record:
        variables = await self._keys.value_of(row.variables, f"variables {row.id}")
        return Record(
            id=row.id,
            scope=Scope(row.tenant, row.engine, row.workflow),
            started_at=row.started_at,
            variables=variables or {},
            ref=row.ref,
            state=State(row.state),
            steps=tuple(_step(**step) for step in row.steps),
            is_readable=variables is not None,
        )


_step = functools.lru_cache(256)(Step)  # a step is frozen, and the same few come up in every record


async def _row_with_key(connection: AsyncConnection, idempotency_key: str) -> _Row | None:
    return (await connection.execute(activations.select().where(_column.idempotency_key == idempotency_key))).first()


def _entering(state: State) -> dict[str, Any]:
    return {"state": state, **({"kept_from": int(time.time())} if state in FINAL else {})}


def _is_unconfirmed(record: Record) -> sa.ColumnElement[bool]:
    return sa.and_(_column.id == record.id, _column.ref.is_(None), sa.not_(_column.released))  # or it has expired


async def _copy_state(connection: AsyncConnection, record: Record) -> None:
    await connection.execute(origins.update().where(origins.c.activation_id == record.id).values(state=record.state))


def _has_origins(marks: Sequence[str]) -> sa.ColumnElement[bool]:
    found = sa.select(sa.func.count()).where(origins.c.activation_id == _column.id, origins.c.origin.in_(marks))
    return found.scalar_subquery() == len(set(marks))
