"""Waiting for what another process does."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

_T = TypeVar("_T")


async def eventually(look: Callable[[], Awaitable[_T | None]]) -> _T:
    """The first thing that `look` finds."""
    async with asyncio.timeout(15):
        while not (found := await look()):  # noqa: ASYNC110
            await asyncio.sleep(0.05)
    return found
