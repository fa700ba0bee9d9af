"""Long work that holds the interpreter's lock, done a little at a time so that calls are answered meanwhile."""

import asyncio
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from typing import TypeVar

_T = TypeVar("_T")

_TURN = 0.001  # seconds


class Stepper:
    """One thread, at which pieces of work take turns. A short one does not wait for the end of a long one."""

    def __init__(self, thread: Executor) -> None:
        self._thread = thread
        self._turn = asyncio.Lock()

    async def run(self, work: Callable[[], _T]) -> _T:
        async with self._turn:  # so the thread rests until the event loop has come round
            return await asyncio.get_running_loop().run_in_executor(self._thread, work)

    async def finish(self, steps: Iterator[_T | None]) -> _T:
        """The first thing that a step gives."""

        def some_steps() -> _T | None:
            until = time.monotonic() + _TURN
            while (result := next(steps)) is None and time.monotonic() < until:
                pass
            return result

        while (result := await self.run(some_steps)) is None:
            pass
        return result
