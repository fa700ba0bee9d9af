"""One tenant's activations of one workflow."""

import asyncio
import hashlib
import json
import math
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import astuple
from decimal import Decimal
from typing import Any

from perpro import InputError, ServiceError, State, Task
from perpro._core.errors import quote
from perpro._service.database import Database, DatabaseError
from perpro_gateway.adapters.contract import Instance, Variables
from perpro_gateway.adapters.engine_http import EngineError, despite_bad_answers, reading_answers
from perpro_gateway.adapters.json_values import without_vouchers
from perpro_gateway.http.problems import not_found, wrong_state
from perpro_gateway.processes.deployments import Deployments
from perpro_gateway.processes.engines import ConnectedEngine
from perpro_gateway.sidecars.client import Authorisation
from perpro_gateway.store.given_values import GivenValues
from perpro_gateway.store.records import FINAL, Record, Records
from perpro_gateway.store.tables import Scope

_WAIT_FOR_FIRST_ATTEMPT = 3.0


class Activations:
    def __init__(
        self,
        scope: Scope,
        engine: ConnectedEngine,
        database: Database,
        deployments: Deployments,
        authorisation: Authorisation,
        new_id: str,
    ) -> None:
        """`new_id` is the id that the sidecar was told a start would give its activation."""
        self._scope = scope
        self._adapter = engine.adapter
        self._tracker = engine.tracker
        self._records = Records(database)
        self._given = GivenValues(database)
        self._deployments = deployments
        self._authorisation = authorisation
        self._new_id = new_id

    async def start(self, variables: Variables, vouchers: Sequence[str], subject: str, key: str | None) -> Record:
        """The record is written before the engine is asked, so no instance is ever without an owner."""
        self._check(variables)
        definition = await self._deployments.current()
        digest = _digest([variables, vouchers])
        record = Record(self._new_id, self._scope, int(time.time()), digest, without_vouchers(variables))
        scoped_key = None if key is None else _digest([*astuple(self._scope), subject, key])
        deadline = time.monotonic() + _WAIT_FOR_FIRST_ATTEMPT
        while (earlier := await self._records.add(record, scoped_key)) is not record:
            if earlier.request_digest != digest:
                raise ServiceError(422, "key_reused", "This Idempotency-Key came with another body. Use a new key.")
            if earlier.ref is None and time.monotonic() > deadline:
                earlier = await self._tracker.adopt(earlier)
                if earlier.ref is None:
                    message = "The engine has not confirmed the first start with this key. Send it again later."
                    raise ServiceError(409, "start_in_progress", message)
            if earlier.ref is not None:
                return await self._tracker.refresh(earlier)
            await asyncio.sleep(0.05)
        return await self._launch(record, definition, variables, vouchers)

    async def _launch(self, record: Record, definition: Any, variables: Variables, vouchers: Sequence[str]) -> Record:
        try:
            ref, state = await self._adapter.start(record.id, definition, variables, vouchers)
        except (InputError, EngineError) as error:
            # Where the engine may have acted, the record stays, and the tracker finds out.
            if isinstance(error, InputError) or error.had_no_effect:
                await self._records.discard(record)
            raise
        record = await self._records.confirm(record, ref, state)
        with _despite_failed_looks():
            return record if state is State.PENDING else await self._tracker.snapshot(record)
        return record

    async def get(self, activation_id: str, *, must_be_fresh: bool = True) -> Record:
        record = await self._records.get(self._scope, activation_id)
        if record is None:
            raise not_found("activation")
        return await (self._tracker.refresh(record) if must_be_fresh else self._fresh_if_readable(record))

    async def page(self, after: str, limit: int) -> list[Record]:
        records = await self._records.page(self._scope, after, limit, self._authorisation.instances)
        return list(await asyncio.gather(*map(self._fresh_if_readable, records)))

    async def _fresh_if_readable(self, record: Record) -> Record:
        with despite_bad_answers():
            return await self._tracker.refresh(record)
        return record

    async def await_launch(self, record: Record) -> Record:
        return await self._tracker.settle(record, lambda state: state is not State.PENDING)

    async def inspect(self, record: Record) -> Record:
        """`record` has just been refreshed."""
        return record if record.state in FINAL else await self._tracker.report(record, record.state)

    async def abort(self, record: Record) -> Record:
        return await self._tracker.abort(record)

    async def pause(self, record: Record) -> Record:
        await self._adapter.pause(record.instance)
        return await self._tracker.settle(record, lambda state: state is not State.ACTIVE)

    async def resume(self, record: Record) -> Record:
        await self._adapter.resume(record.instance)
        return await self._tracker.settle(record, lambda state: state is not State.PAUSED)

    async def tasks(self, record: Record) -> list[Task]:
        return await self._adapter.tasks(record.instance)

    async def complete(self, record: Record, task_id: str, variables: Variables) -> Record:
        self._check(variables)

        async def complete(instance: Instance) -> None:
            if not await self._adapter.complete(instance, task_id, variables):
                raise not_found("open task")

        return await self._give(record, variables, complete)

    async def signals(self, record: Record) -> list[str]:
        return await self._adapter.signals(record.instance)

    async def signal(self, record: Record, name: str, value: Any, *, unlisted: bool) -> Record:
        self._check({"value": value})

        async def signal(instance: Instance) -> None:
            if not unlisted and name not in await self._adapter.signals(instance):  # the engine would say yes
                raise not_found("awaited signal")
            await self._adapter.signal(instance, name, value)

        return await self._give(record, {"": value}, signal)

    async def _give(self, record: Record, values: Variables, act: Callable[[Instance], Awaitable[None]]) -> Record:
        async with self._given.giving(record.id, values, self._authorisation.approved_changes) as note:
            record = await self._tracker.snapshot(record)  # this may be the last chance to see typed values
            if record.state in FINAL:
                raise wrong_state(record.state)
            try:
                await act(record.instance)
            except EngineError as error:
                note.may_have_arrived = not error.had_no_effect
                note.may_yet_arrive = error.reason == "engine_timeout"
                raise
            note.may_have_arrived = True
            with _despite_failed_looks():
                record = await self._tracker.snapshot(record, after_giving=True)
                note.was_read_back = True
            return record

    def _check(self, variables: Variables) -> None:
        for name in variables:
            if not name or name.startswith("perpro_"):
                raise InputError(f"{quote(name)} cannot name a variable: it is empty or starts with perpro_")
        self._adapter.check_variables(variables)


@contextmanager
def _despite_failed_looks() -> Iterator[None]:
    """The engine has acted. Failing to look afterwards must not make the caller think it has not."""
    with suppress(EngineError, DatabaseError), reading_answers():
        yield


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=_tagged).encode()).hexdigest()


def _tagged(number: Decimal) -> list[object]:
    return [math.nan, str(number)]  # no body can hold NaN, so no other value has this digest
