"""One tenant's activations of one workflow."""

import asyncio
import hashlib
import json
import math
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import astuple, replace
from decimal import Decimal
from functools import partial
from typing import Any, TypeVar

from perpro import Denied, InputError, ServiceError, State, Task
from perpro._core.errors import quote
from perpro._service.database import DatabaseError
from perpro._service.ids import time_of
from perpro_gateway.adapters.contract import Instance, Variables
from perpro_gateway.adapters.engine_http import EngineError, despite_bad_answers, reading_answers
from perpro_gateway.adapters.json_values import without_vouchers
from perpro_gateway.http.problems import not_found, wrong_state
from perpro_gateway.processes.attempts import Attempt, Effect
from perpro_gateway.processes.deployments import Deployments
from perpro_gateway.processes.engines import ConnectedEngine
from perpro_gateway.sidecars.client import Authorisation
from perpro_gateway.store.records import Record
from perpro_gateway.store.sealing import unreadable
from perpro_gateway.store.tables import FINAL, Scope

_T = TypeVar("_T")

_WAIT_FOR_FIRST_ATTEMPT, _WAIT_FOR_FIRST_RECORD = 3.0, 2.0


class NoFirstStart(ServiceError):
    """The sidecar drew nothing for a start, as it took it for a repeat. But the first one is not on record."""

    def __init__(self) -> None:
        super().__init__(409, "start_in_progress", "The first start with this key has not ended. Send it again later.")


class Activations:
    def __init__(
        self,
        scope: Scope,
        engine: ConnectedEngine,
        deployments: Deployments,
        authorisation: Authorisation,
        new_id: str,
        attempt: Attempt,
    ) -> None:
        """`new_id` is the id that the sidecar was told a start would give its activation."""
        self._scope = scope
        self._engine = engine
        self._adapter = engine.adapter
        self._tracker = engine.tracker
        self._records = engine.records
        self._deployments = deployments
        self._authorisation = authorisation
        self._new_id = new_id
        self._attempt = attempt

    async def start(
        self, variables: Variables, vouchers: Sequence[str], subject: str, key: str | None, key_as_sent: str | None
    ) -> Record:
        """The record is written before the engine is asked, so no instance is ever without an owner."""
        self._check(variables)
        definition = await self._deployments.current()
        record = Record(self._new_id, self._scope, time_of(self._new_id), without_vouchers(variables))
        scoped_key = None if key is None else await self._scoped(subject, key, key_as_sent)
        digest = "" if key is None else _digest([variables, vouchers])
        origins, deadline = self._authorisation.origins, time.monotonic() + _WAIT_FOR_FIRST_ATTEMPT
        while True:
            if self._authorisation.is_repeat:
                earlier, its_digest = await self._first_start(scoped_key or "")
            else:
                earlier, its_digest = await self._records.add(record, origins, self._attempt.entry, scoped_key, digest)
            if earlier is record:
                return await self._launch(record, definition, variables, vouchers)
            if not await self._records.has_origins(earlier, origins):
                raise ServiceError(422, "key_reused", "This Idempotency-Key came with another voucher. Use a new key.")
            if its_digest is None:
                raise unreadable("the first start with this Idempotency-Key")
            if its_digest != digest:
                raise ServiceError(422, "key_reused", "This Idempotency-Key came with another body. Use a new key.")
            if earlier.ref is None and time.monotonic() > deadline:
                earlier = await self._tracker.adopt(earlier)
                if earlier.ref is None:
                    message = "The engine has not confirmed the first start with this key. Send it again later."
                    raise ServiceError(409, "start_in_progress", message)
            if earlier.ref is not None:
                earlier = await self._tracker.refresh(earlier)
                self._attempt.receipt = await self._engine.entries.receipt_of_start(earlier.id)
                return earlier
            await asyncio.sleep(0.05)

    async def _scoped(self, subject: str, key: str, key_as_sent: str | None) -> str:
        """Not by origins too: the sidecar counts a subject's starts with one key as one."""
        scope = [*astuple(self._scope), subject]
        # Earlier releases took a key's quotes for a part of it, and their starts may still be repeated.
        if key_as_sent != key and await self._records.with_key(quoted := _digest([*scope, key_as_sent])):
            return quoted
        return _digest([*scope, key])

    async def _first_start(self, key: str) -> tuple[Record, str | None]:
        """The first may have been allowed just now, and not be on record yet."""
        deadline = time.monotonic() + _WAIT_FOR_FIRST_RECORD
        while (found := await self._records.with_key(key)) is None:
            if time.monotonic() > deadline:
                raise NoFirstStart
            await asyncio.sleep(0.05)
        return found

    async def _launch(self, record: Record, definition: Any, variables: Variables, vouchers: Sequence[str]) -> Record:
        attempt = self._attempt
        starting = self._adapter.start(record.id, definition, variables, vouchers)
        try:
            ref, state = await attempt.order(self._adapter, starting)
        except Exception:
            # Where the engine may have acted, the record stays, and the tracker finds out.
            if attempt.effect is Effect.NONE:
                await self._records.discard(record)
            raise
        record = replace(record, ref=ref, state=state)
        confirm = partial(self._records.confirm, record, attempt.entry)
        try:
            attempt.receipt = await confirm()
        except DatabaseError:  # the caller must learn that it has started, or would start another
            self._engine.recorder.errands.add(confirm, activation=record.id)
            return record
        with _despite_failed_looks():
            if attempt.entry is not None and attempt.receipt is None:  # the tracker has found it first
                attempt.receipt = await self._engine.entries.receipt_of_start(record.id)
            return record if state is State.PENDING else await self._tracker.snapshot(record)
        return record

    async def get(self, activation_id: str) -> Record:
        """As it is on record."""
        record = await self._records.get(self._scope, activation_id, self._authorisation.origins)
        if record is None:
            raise not_found("activation")
        return self._seen(record)

    async def refresh(self, record: Record, *, must_be_fresh: bool) -> Record:
        return self._seen(await (self._tracker.refresh(record) if must_be_fresh else self._fresh_if_readable(record)))

    async def fresh_if_up(self, record: Record) -> Record:
        with suppress(EngineError), reading_answers():
            return await self._tracker.refresh(record)
        return record

    async def _fresh_if_readable(self, record: Record) -> Record:
        with despite_bad_answers():
            return await self._tracker.refresh(record)
        return record

    async def await_launch(self, record: Record) -> Record:
        return self._seen(await self._tracker.settle(record, lambda state: state is not State.PENDING))

    async def inspect(self, record: Record) -> Record:
        """`refresh`, with steps and variables."""
        return self._seen(await self._tracker.snapshot(record))

    async def abort(self, record: Record) -> Record:
        record = self._seen(await self._tracker.last_look(record))
        if record.state in FINAL or await self._order(partial(self._adapter.abort, record.instance)) is False:
            raise wrong_state((await self.refresh(record, must_be_fresh=True)).state)
        aborted = replace(record, state=State.ABORTED)
        with _despite_failed_looks():
            aborted = await self._records.observe(record, State.ABORTED)
        if aborted.state is not State.ABORTED:  # the engine took the order, and the process had just completed
            self._attempt.effect = Effect.POSSIBLE
            raise wrong_state(aborted.state)
        return self._seen(aborted)

    async def pause(self, record: Record) -> Record:
        return await self._leave_state(record, self._adapter.pause)

    async def resume(self, record: Record) -> Record:
        return await self._leave_state(record, self._adapter.resume)

    async def _leave_state(self, record: Record, act: Callable[[Instance], Awaitable[bool | None]]) -> Record:
        if await self._order(partial(act, record.instance)) is False:
            raise wrong_state((await self.refresh(record, must_be_fresh=True)).state)
        with _despite_failed_looks():
            return self._seen(await self._tracker.settle(record, lambda state: state is not record.state))
        return record

    async def tasks(self, record: Record) -> list[Task]:
        return await self._adapter.tasks(record.instance)

    async def complete(self, record: Record, task_id: str, variables: Variables) -> Record:
        self._check(variables)

        async def complete(instance: Instance) -> None:
            if not await self._order(partial(self._adapter.complete, instance, task_id, variables)):
                raise not_found("open task", "It may have been completed already. List the tasks again.")

        return await self._give(record, variables, complete)

    async def signals(self, record: Record) -> list[str]:
        return await self._adapter.signals(record.instance)

    async def signal(self, record: Record, name: str, value: Any, *, unlisted: bool) -> Record:
        self._check({"value": value})

        async def signal(instance: Instance) -> None:
            if not unlisted and name not in await self._adapter.signals(instance):  # the engine would say yes
                raise not_found("awaited signal", "It may have been sent already. List the signals again.")
            await self._order(partial(self._adapter.signal, instance, name, value))

        return await self._give(record, {"": value}, signal)

    async def _give(self, record: Record, values: Variables, act: Callable[[Instance], Awaitable[None]]) -> Record:
        async with self._engine.given.giving(record.id, values, self._authorisation.approved_changes) as note:
            record = self._seen(await self._tracker.snapshot(record))  # the last chance to see typed values, perhaps
            if record.state in FINAL:
                raise wrong_state(record.state)
            try:
                await act(record.instance)
            except EngineError as error:
                note.may_yet_arrive = error.reason == "engine_timeout"
                raise
            finally:
                note.may_have_arrived = self._attempt.effect is not Effect.NONE
            with _despite_failed_looks():
                record = self._seen(await self._tracker.snapshot(record, after_giving=True))
                note.was_read_back = True
            return record

    async def _order(self, act: Callable[[], Awaitable[_T]]) -> _T:
        """The entry is on disk before the engine is asked, so that no crash can hide the request."""
        if self._attempt.entry is not None:
            await self._engine.recorder.begin(self._attempt.entry)
        return await self._attempt.order(self._adapter, act())

    def _seen(self, record: Record) -> Record:
        self._attempt.state = record.state
        return record

    def _check(self, variables: Variables) -> None:
        for name in variables:
            if not name or name.startswith("perpro_"):
                raise InputError(f"{quote(name)} cannot name a variable: it is empty or starts with perpro_")
        self._adapter.check_variables(variables)


@contextmanager
def _despite_failed_looks() -> Iterator[None]:
    """The engine has acted. Failing to look afterwards must not make the caller think it has not."""
    with suppress(EngineError, DatabaseError, Denied), reading_answers():
        yield


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=_tagged).encode()).hexdigest()


def _tagged(number: Decimal) -> list[object]:
    return [math.nan, str(number)]  # no body can hold NaN, so no other value has this digest
