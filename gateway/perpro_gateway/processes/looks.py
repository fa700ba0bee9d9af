"""Taking the looks that are due, a few at a time. An instance that hangs holds up no other."""

import asyncio
import math
import time
from collections.abc import Sequence

import structlog

from perpro import ServiceError
from perpro_gateway.adapters.engine_http import EngineError, reading_answers
from perpro_gateway.processes.tracker import Tracker
from perpro_gateway.store.records import Records
from perpro_gateway.store.schedule import Look, Schedule, now_ms

POLL = 2.0
"""How often a replica reads the schedule for the looks that others have stored, in seconds."""

_MOST_TAKEN, _AT_ONCE = 64, 10
_PATIENCE, _QUIET_FOR = 0.5, 60  # seconds
_GATHERING = 0.1  # looks that are due within this time of each other are taken in one transaction

_log = structlog.get_logger()


class Looks:
    def __init__(self, schedule: Schedule, records: Records, tracker: Tracker, has_looked: asyncio.Event) -> None:
        self._schedule = schedule
        self._records = records
        self._tracker = tracker
        self._has_looked = has_looked
        self._taken: dict[Look, asyncio.Task[None]] = {}
        self._places = asyncio.Semaphore(_AT_ONCE)
        self._alarm: asyncio.TimerHandle | None = None
        self._has_begun = False
        self._quiet_until = -math.inf

    async def take_urgent(self) -> None:
        if not self._has_begun:
            await self._schedule.bring_forward()
            self._has_begun = True
        due_at, room = (await self._schedule.agenda()).urgent_at_ms, _MOST_TAKEN - len(self._taken)
        if due_at is None or room <= 0:
            await self._finish([])
        elif (pause := (due_at - now_ms()) / 1000) > 0:
            self._wake_in(pause + _GATHERING)
            await self._finish([])
        else:
            looks = await self._schedule.take(room, urgent=True)
            if await self._finish(self._begin(looks)):  # or another replica may do better with the next ones
                self._wake_in(0 if len(looks) == room else _GATHERING)

    async def take_routine(self, *, latest_first: bool) -> None:
        if tasks := self._begin(await self._schedule.take(1, urgent=False, latest_first=latest_first)):
            await asyncio.wait(tasks)
            await self._finish([])

    async def aclose(self) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        if tasks := list(self._taken.values()):
            for task in (await asyncio.wait(tasks, timeout=1))[1]:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    def _begin(self, looks: Sequence[Look]) -> list[asyncio.Task[None]]:
        """One that is still running has outlasted its lease, and is not begun twice."""
        running = {look.activation_id for look, task in self._taken.items() if not task.done()}
        begun = {look: asyncio.create_task(self._look(look)) for look in looks if look.activation_id not in running}
        self._taken |= begun
        return list(begun.values())

    async def _look(self, look: Look) -> None:
        async with self._places:
            if (record := await self._records.unreleased(look.activation_id)) is not None:
                with reading_answers(quietly=True):
                    await self._tracker.visit(record)

    async def _finish(self, begun: Sequence[asyncio.Task[None]]) -> bool:
        """Settle all that have ended. False if one of them could not reach the engine."""
        if begun:
            for slow in (await asyncio.wait(begun, timeout=_PATIENCE))[1]:
                slow.add_done_callback(lambda _: self._schedule.pace.wake.set())
        ended = [look for look, task in self._taken.items() if task.done()]
        if failures := {look: self._taken.pop(look).exception() for look in ended}:
            self._has_looked.set()
            for look, failure in failures.items():
                if failure is not None:
                    self._complain(look, failure)
            await self._schedule.settle({look: failure is not None for look, failure in failures.items()})
        return not any(map(is_unreachable, failures.values()))

    def _complain(self, look: Look, failure: BaseException) -> None:
        if time.monotonic() >= self._quiet_until:
            self._quiet_until = time.monotonic() + _QUIET_FOR
            facts = {"engine": self._schedule.engine, "activation": look.activation_id}
            facts |= {"cause": failure.message} if isinstance(failure, ServiceError) else {}
            _log.error("a look at an instance failed, and will be repeated", exc_info=failure, **facts)

    def _wake_in(self, seconds: float) -> None:
        if self._alarm is not None:
            self._alarm.cancel()
        if seconds < POLL + _GATHERING:
            self._alarm = asyncio.get_running_loop().call_later(seconds, self._schedule.pace.wake.set)


def is_unreachable(failure: BaseException | None) -> bool:
    return isinstance(failure, EngineError) and failure.reason == "engine_unreachable"
