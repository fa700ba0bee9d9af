"""Work that a server does beside answering requests."""

import asyncio
import math
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

import structlog

_log = structlog.get_logger()


class Trouble:
    """Logs a run of failures once, and its end. Of runs that come and go, one is logged in each `quiet_for` seconds."""

    def __init__(self, work: str, quiet_for: float = 0) -> None:
        self._work = work
        self._quiet_for = quiet_for
        self._logged_at = -math.inf
        self._is_failing = False

    def note(self, failure: BaseException | None, **facts: str) -> None:
        if failure is None:
            if self._is_failing:
                _log.info("background work has recovered", work=self._work)
            self._is_failing = False
        elif not self._is_failing and time.monotonic() >= self._logged_at + self._quiet_for:
            _log.error("background work is failing", work=self._work, exc_info=failure, **facts)
            self._is_failing, self._logged_at = True, time.monotonic()


@asynccontextmanager
async def repeating(
    name: str, work: Callable[[], Awaitable[object]], pause: float, wake: asyncio.Event | None = None
) -> AsyncIterator[None]:
    """Run `work` after each pause, or sooner when woken, for the length of the block.

    A run of failures is logged once.
    """
    wake, stopping = wake or asyncio.Event(), False

    async def loop() -> None:
        trouble = Trouble(name)
        while True:
            await wait_for_wake(wake, pause)
            if stopping:
                return
            try:
                await work()
            except Exception as error:
                trouble.note(error)
            else:
                trouble.note(None)

    task = asyncio.create_task(loop())
    try:
        yield
    finally:
        stopping = True
        wake.set()
        # A run that is cut short may leave a database connection half used, so it gets a moment to end.
        with suppress(TimeoutError):
            await asyncio.wait_for(task, 1)


async def wait_for_wake(wake: asyncio.Event, seconds: float) -> None:
    """Return when `wake` is set or the time is up, and clear it. What sets it from then on is not missed."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await wake.wait()
    wake.clear()
