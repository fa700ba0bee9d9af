"""Work that a server does beside answering requests."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

import structlog

_log = structlog.get_logger()


@asynccontextmanager
async def repeating(
    name: str, work: Callable[[], Awaitable[object]], pause: float, wake: asyncio.Event | None = None
) -> AsyncIterator[None]:
    """Run `work` after each pause, or sooner when woken, for the length of the block.

    A run of failures is logged once.
    """
    wake, stopping = wake or asyncio.Event(), False

    async def loop() -> None:
        failing = False
        while True:
            await wait_for_wake(wake, pause)
            if stopping:
                return
            try:
                await work()
            except Exception as error:
                if not failing:
                    _log.error("background work is failing", work=name, exc_info=error)
                failing = True
            else:
                if failing:
                    _log.info("background work has recovered", work=name)
                failing = False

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
