"""Work that a request leaves behind, and that is tried again until it is done."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from perpro._core.errors import PerproError

PERSISTENTLY = (0.2, 0.5, 1, 2, 2, *[5] * 120)
"""Pauses for about ten minutes."""

_MOST = 1_024


class Errands:
    def __init__(self, pauses: Sequence[float], complain: Callable[..., object] | None = None) -> None:
        """`complain` gets the facts of each that is given up."""
        self._pauses = pauses
        self._complain = complain
        self._tasks: set[asyncio.Task[None]] = set()
        self._stopping = asyncio.Event()

    def add(self, work: Callable[[], Awaitable[object]], **facts: str) -> None:
        """It is done once it neither raises nor returns False. `facts` are for the log."""
        if len(self._tasks) >= _MOST:
            self._give_up(facts)
            return
        self._tasks.add(task := asyncio.create_task(self._run(work, facts)))
        task.add_done_callback(self._tasks.discard)

    async def close(self) -> None:
        """Each gets one last try."""
        self._stopping.set()
        if tasks := list(self._tasks):
            for task in (await asyncio.wait(tasks, timeout=1))[1]:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _run(self, work: Callable[[], Awaitable[object]], facts: dict[str, str]) -> None:
        is_done = False
        try:
            for pause in self._pauses:
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._stopping.wait(), pause)
                with suppress(PerproError):
                    is_done = await work() is not False
                if is_done or self._stopping.is_set():
                    return
        finally:
            if not is_done:
                self._give_up(facts)

    def _give_up(self, facts: dict[str, str]) -> None:
        if self._complain is not None:
            self._complain(**facts)
