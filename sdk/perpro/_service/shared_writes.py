"""Letting callers share a transaction, so that a crowd waits for the disk only once."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from perpro._service.database import DatabaseError

_Asked = TypeVar("_Asked")
_Outcome = TypeVar("_Outcome")

_AT_ONCE = 128
_CROWD = 5
_PATIENCE, _GATHERING, _CROWD_LINGERS = 10, 0.003, 0.05  # seconds


@dataclass(slots=True)
class Job(Generic[_Asked]):
    asked: _Asked
    _answer: asyncio.Future[Any]

    @property
    def is_awaited(self) -> bool:
        return not self._answer.done()

    def end(self, outcome: object) -> None:
        if not self.is_awaited:
            return
        if isinstance(outcome, Exception):
            self._answer.set_exception(outcome)
        else:
            self._answer.set_result(outcome)


class SharedWrites(Generic[_Asked, _Outcome]):
    """What is asked while one write is under way goes into the next.

    A write begins at once, unless there has just been a crowd. Then it waits a moment for more to join, since a quick
    disk would otherwise be written for every few callers, and each write costs as much CPU time as a request.

    `write` gives an outcome for each job, in order. An exception among them is for that job's caller alone.
    """

    def __init__(self, write: Callable[[list[Job[_Asked]]], Awaitable[Sequence[_Outcome | Exception]]]) -> None:
        self._write = write
        self._waiting: list[Job[_Asked]] = []
        self._writer: asyncio.Task[None] | None = None
        self._crowded_until = -math.inf

    async def ask(self, asked: _Asked) -> _Outcome:
        """Return once it is written. A caller who leaves does not stop a write that has begun."""
        loop = asyncio.get_running_loop()
        answer: asyncio.Future[_Outcome] = loop.create_future()
        self._waiting.append(job := Job(asked, answer))
        if self._writer is None or self._writer.done():
            self._writer = loop.create_task(self._write_all())
        # Or behind a database that hangs, a caller would sit out the time limit of each earlier write too.
        deadline = loop.call_later(_PATIENCE, _give_up, job)
        try:
            return await answer
        finally:
            deadline.cancel()

    async def _write_all(self) -> None:
        while self._waiting:
            if time.monotonic() < self._crowded_until and len(self._waiting) < _AT_ONCE:
                await asyncio.sleep(_GATHERING)
            awaited = [job for job in self._waiting if job.is_awaited]
            jobs, self._waiting = awaited[:_AT_ONCE], awaited[_AT_ONCE:]
            if not jobs:
                return
            try:
                outcomes = await self._write(jobs)
            except Exception as error:
                outcomes = [error] * len(jobs)
            for job, outcome in zip(jobs, outcomes, strict=True):
                job.end(outcome)
            if len(jobs) + len(self._waiting) >= _CROWD:
                self._crowded_until = time.monotonic() + _CROWD_LINGERS


def _give_up(job: Job[Any]) -> None:
    job.end(DatabaseError("it did not answer in time"))
