"""Work that a server does beside answering requests."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress

import structlog

_log = structlog.get_logger()


@asynccontextmanager
async def repeating(name: str, work: Callable[[], Awaitable[object]], pause: float) -> AsyncIterator[None]:
    """Run `work` again and again for the length of the block. A run of failures is logged once."""
    stopping = asyncio.Event()

    async def loop() -> None:
        failing = False
        while not await _is_set_within(stopping, pause):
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
        stopping.set()
        # A run that is cut short may leave a database connection half used, so it gets a moment to end.
        with suppress(TimeoutError):
            await asyncio.wait_for(task, 1)


async def _is_set_within(event: asyncio.Event, seconds: float) -> bool:
    with suppress(TimeoutError):
        await asyncio.wait_for(event.wait(), seconds)
    return event.is_set()
