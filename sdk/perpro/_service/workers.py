"""A service as several processes. A worker that ends is started again, and none outlives its parent."""

import asyncio
import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path

import structlog

from perpro._core.errors import InputError
from perpro._service.background import repeating
from perpro._service.logs import configure_logging
from perpro._service.process import run_loop, settle, stop_signals
from perpro._service.trace_export import exporting_traces
from perpro._service.workers_admin import joint_admin

_log = structlog.get_logger()


@dataclass(frozen=True, slots=True)
class Place:
    """What one worker is told."""

    admin_listen: str
    folder: Path
    """The workers' own, for what they share."""


@dataclass(frozen=True, slots=True)
class Work:
    service: str
    serve: Callable[[Place], AbstractAsyncContextManager[object]]
    """It is pickled, and entered in each worker."""
    time_to_stop: float
    """Seconds, after which a worker is killed."""


@asynccontextmanager
async def running_workers(work: Work, count: int, admin_listen: str | None) -> AsyncIterator[None]:
    """All of them listen when the block begins, and have ended when it is left."""
    if sys.platform == "darwin":
        _log.warning("macOS gives every connection to one worker", remedy="set `workers` to 1")
    async with AsyncExitStack() as stack:
        try:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="perpro-")))
        except OSError:
            raise InputError("workers: several need a temporary folder; set TMPDIR to one that is writable") from None
        admins = [f"unix:{folder}/{number}" for number in range(count)]
        workers = [_Worker(work, Place(admin, folder)) for admin in admins]
        if admin_listen is not None:
            await stack.enter_async_context(joint_admin(admin_listen, admins))
        stack.push_async_callback(lambda: asyncio.gather(*(worker.stop() for worker in workers)))
        for outcome in await asyncio.gather(*(worker.start() for worker in workers), return_exceptions=True):
            if outcome is not None:
                raise outcome
        for worker in workers:
            await stack.enter_async_context(repeating("keeping a worker running", worker.revive, 0.5))
        yield


class _Worker:
    def __init__(self, work: Work, place: Place) -> None:
        self._work = work
        self._place = place

    async def start(self) -> None:
        context = multiprocessing.get_context("spawn")  # gRPC does not survive a fork
        self._lifeline, theirs = context.Pipe()
        self._process = context.Process(target=_do, args=(self._work, self._place, theirs))
        with theirs:
            self._process.start()
        await _readable(self._lifeline.fileno())
        try:
            trouble = self._lifeline.recv()
        except EOFError:
            trouble = "a worker ended before it listened"
        if trouble:
            raise InputError(trouble)

    async def revive(self) -> None:
        if not self._process.is_alive():
            _log.error("a worker ended, and is started again", status=self._process.exitcode)
            await self.stop()
            try:
                await self.start()
            except InputError as error:
                _log.error("a worker cannot start", cause=str(error))

    async def stop(self) -> None:
        self._lifeline.close()
        with suppress(TimeoutError):
            await asyncio.wait_for(_readable(self._process.sentinel), self._work.time_to_stop)
        self._process.kill()
        await asyncio.to_thread(self._process.join)


def _do(work: Work, place: Place, lifeline: Connection) -> None:
    for number in stop_signals():  # sent to the whole group; the parent acts on it
        signal.signal(number, signal.SIG_IGN)
    configure_logging()

    def end_in_any_case() -> None:
        """A parent that was killed cannot end a worker that hangs."""
        lifeline.poll(None)
        time.sleep(work.time_to_stop)
        os._exit(1)

    async def serve() -> None:
        async with work.serve(place):
            settle()
            lifeline.send("")
            await _readable(lifeline.fileno())  # which it becomes when the parent closes it, or dies

    threading.Thread(target=end_in_any_case, daemon=True).start()
    with suppress(BrokenPipeError), exporting_traces(work.service):
        try:
            run_loop(serve())
        except InputError as error:
            lifeline.send(str(error))


async def _readable(descriptor: int) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_reader(descriptor, ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_reader(descriptor)
