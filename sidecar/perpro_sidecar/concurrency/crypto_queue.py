"""Slow cryptography, kept off the event loop. One chain of RSA-4096 takes as long as a hundred known ones."""

import asyncio
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar, TypeVarTuple

from perpro._core.keys import material_of
from perpro._core.verifier import ChainVerifier
from perpro._service.overload import Shares

_T = TypeVar("_T")
_Arguments = TypeVarTuple("_Arguments")

MAX_WAITING_PER_CALLER = 256


class CryptoQueue:
    """One thread, at which callers take turns: however much one of them sends, another waits for one piece of it."""

    def __init__(self, executor: ThreadPoolExecutor | None) -> None:
        """With no executor the work is quick, and is done on the spot."""
        self._executor = executor
        self._waiting = Shares(MAX_WAITING_PER_CALLER)
        self._turns: dict[str, asyncio.Lock] = {}

    async def run(self, caller: str, work: Callable[[*_Arguments], _T], *arguments: *_Arguments) -> _T:
        if self._executor is None:
            return work(*arguments)
        try:
            with self._waiting.one_for(caller):
                async with self._turns.setdefault(caller, asyncio.Lock()):
                    return await asyncio.get_running_loop().run_in_executor(self._executor, work, *arguments)
        finally:
            if not self._waiting.is_held_by(caller):
                del self._turns[caller]


def is_quick(verifier: ChainVerifier) -> bool:
    """Whether no key is slow to check a link with. Which ones a chain uses is not known until it has been opened.

    A roster can list no slow key.
    """
    signing = {
        material_of(key).algorithms[0] for principal in verifier.trust.principals.values() for key in principal.keys
    }
    return all(material_of(key).x25519 for key in verifier.sealing_keys) and signing.isdisjoint({"ES384", "ES512"})


@contextmanager
def one_thread(name: str) -> Iterator[ThreadPoolExecutor]:
    executor = ThreadPoolExecutor(1, name)
    try:
        yield executor
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
