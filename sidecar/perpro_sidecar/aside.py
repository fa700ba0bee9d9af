"""Slow cryptography, kept off the event loop. One chain of RSA-4096 takes as long as a hundred known ones."""

import asyncio
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar, TypeVarTuple

from perpro import Denied, Reason, Verifier

_T = TypeVar("_T")
_Arguments = TypeVarTuple("_Arguments")

MAX_WAITING_PER_CALLER = 512


class Aside:
    """One thread, at which callers take turns: however much one of them sends, another waits for one piece of it."""

    def __init__(self, executor: ThreadPoolExecutor | None) -> None:
        """With no executor the work is quick, and is done on the spot."""
        self._executor = executor
        self._waiting: Counter[str] = Counter()
        self._turns: dict[str, asyncio.Lock] = {}

    async def run(self, caller: str, work: Callable[[*_Arguments], _T], *arguments: *_Arguments) -> _T:
        if self._executor is None:
            return work(*arguments)
        if self._waiting[caller] >= MAX_WAITING_PER_CALLER:
            raise Denied(Reason.UNAVAILABLE, "Too many of your requests are waiting. Send fewer at a time.")
        self._waiting[caller] += 1
        try:
            async with self._turns.setdefault(caller, asyncio.Lock()):
                return await asyncio.get_running_loop().run_in_executor(self._executor, work, *arguments)
        finally:
            self._waiting[caller] -= 1
            if not self._waiting[caller]:
                del self._waiting[caller], self._turns[caller]


def is_quick(verifier: Verifier) -> bool:
    """Whether no key is slow to check a link with. Which ones a chain uses is not known until it has been opened."""
    signing = {key._algorithms[0] for principal in verifier.trust.principals.values() for key in principal.keys}
    return all(key._x25519 for key in verifier.sealing_keys) and signing.isdisjoint({"ES384", "ES512"})


@contextmanager
def crypto_thread() -> Iterator[ThreadPoolExecutor]:
    executor = ThreadPoolExecutor(1, "crypto")
    try:
        yield executor
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
