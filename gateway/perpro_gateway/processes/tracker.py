"""Keeping the records of one engine in step with it. Both engines forget; the records do not."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from perpro import State
from perpro._service.database import DatabaseError
from perpro_gateway.adapters.contract import Adapter, Instance, Report
from perpro_gateway.adapters.engine_http import despite_bad_answers
from perpro_gateway.store.entries import Entries
from perpro_gateway.store.records import Record, Records
from perpro_gateway.store.schedule import Schedule
from perpro_gateway.store.tables import FINAL

_SETTLING_TIME = 3.0  # an idle Ruote worker sleeps up to half a second between messages


class Tracker:
    def __init__(
        self, adapter: Adapter, records: Records, entries: Entries, schedule: Schedule, launch_timeout: int
    ) -> None:
        self._schedule = schedule
        self._adapter = adapter
        self._records = records
        self._entries = entries
        self._launch_timeout = launch_timeout

    async def refresh(self, record: Record) -> Record:
        """The record in the engine's present state. If that is an end, the result is stored with it."""
        if record.state in FINAL:
            return record
        state = await self._adapter.state(record.instance)
        return await (self.report(record, state) if state in FINAL else self._records.observe(record, state))

    async def snapshot(self, record: Record, *, after_giving: bool = False) -> Record:
        """`refresh`, with steps and variables."""
        if record.state in FINAL:
            return record
        instance = await self._records.with_given(record) if after_giving else record.instance
        state, report = await self._adapter.look(instance)
        if state in FINAL:
            return await self.report(record, state)
        seen = await self._note(record, instance, state, report)
        if after_giving and seen is record:  # the engine has only queued it
            with suppress(DatabaseError):
                await self._schedule.hurry_observed(record.id)
        return seen

    async def settle(self, record: Record, has_settled: Callable[[State], bool]) -> Record:
        """Give an engine that only queues what it is told a moment to act on it."""
        deadline, pause = time.monotonic() + _SETTLING_TIME, 0.02
        while not has_settled(record.state) and time.monotonic() < deadline:
            await asyncio.sleep(pause)
            record, pause = await self.refresh(record), min(pause * 1.5, 0.2)
        return record

    async def last_look(self, record: Record) -> Record:
        """Before an abort. An instance that cannot be read is one that somebody will want to stop."""
        with despite_bad_answers():
            return await self.snapshot(record)
        return record

    async def adopt(self, record: Record) -> Record:
        """Look in the engine for a start that got no answer."""
        if (ref := await self._adapter.find(record.id)) is not None:
            record = replace(record, ref=ref, state=State.ACTIVE)
            await self._records.confirm(record, await self._entries.open_start(record.id), is_adopted=True)
        return record

    async def report(self, record: Record, state: State) -> Record:
        instance = await self._records.with_given(record) if state in FINAL else record.instance
        return await self._note(record, instance, state, await self._adapter.report(instance))

    async def _note(self, record: Record, instance: Instance, state: State, report: Report | None) -> Record:
        ended_meanwhile = report is not None and report.has_ended and state not in FINAL
        if ended_meanwhile and (end := await self._adapter.state(instance)) in FINAL:
            return await self.report(record, end)
        return await self._records.observe(record, state, report)

    async def visit(self, record: Record) -> None:
        """A look that no caller waits for. It sees a launch appear, so that a later 404 is understood, settles an
        unanswered start, collects a result, or lets go of what has ended."""
        overdue = time.time() > record.started_at + self._launch_timeout
        if record.ref is None:
            if (await self.adopt(record)).ref is None and overdue:
                await self._records.discard(record)
        elif record.state in FINAL:
            if await self._adapter.release(record.instance) is not False:  # an adapter may return nothing
                await self._records.mark_released(record)
        elif record.state is not State.PENDING:
            await self.snapshot(record)
        elif (await self.refresh(record)).state is State.PENDING and overdue:
            await self._cancel(record)  # lost, or queued for too long: cancelling makes "aborted" true either way

    async def _cancel(self, record: Record) -> None:
        record = await self.last_look(record)
        if record.state not in FINAL and await self._adapter.abort(record.instance):
            await self._records.observe(record, State.ABORTED)
        else:
            await self.refresh(record)
