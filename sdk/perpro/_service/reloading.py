"""Something made from files, and made again when they change."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from typing import Generic, TypeVar

import structlog

from perpro._core.errors import InputError
from perpro._files.changes import FilesRead
from perpro._service.background import repeating

_T = TypeVar("_T")

_MOST_LOGGED = 50  # a lost folder of key files is a fault for each principal

_log = structlog.get_logger()


@dataclass(frozen=True, slots=True)
class Partial(Generic[_T]):
    """What files amount to without the parts that are at fault."""

    value: _T
    faults: Sequence[str]


class Reloading(Generic[_T]):
    """What the first load raises is raised. After that, a load that fails leaves the last good value in place.

    That will not do for a value that grants something. Its `load` returns a `Partial` of what it could read, and
    `fallback` makes what is in force after a load that fails.
    """

    def __init__(
        self,
        what: str,
        load: Callable[[], _T | Partial[_T]],
        replaced: Callable[[_T], None] | None = None,
        fallback: Callable[[], _T] | None = None,
    ) -> None:
        self.what = what
        self._load = load
        self._replaced = replaced
        self._fallback = fallback
        self._files = FilesRead()
        self._loading: asyncio.Task[None] | None = None
        self.is_current = True
        """False while the files hold a fault."""
        with self._files.noting():
            self.value = self._take(load())

    def following(self) -> AbstractAsyncContextManager[None]:
        return repeating(f"reloading {self.what}", self._look, 1)

    async def as_of_now(self, path: str) -> _T:
        """The value, after any change to this one file. Looking at all of them would cost too much."""
        while self._files.has_changed(path):
            await self._reload()
        return self.value

    async def latest(self) -> _T:
        """The value, after any change to its files. For one that is made from few, and seldom asked for."""
        if self._files.any_changed():
            await self._reload()
        return self.value

    async def _look(self) -> None:
        files = self._files
        if (files.is_incomplete or await asyncio.to_thread(files.any_changed)) and files is self._files:
            await self._reload()

    async def _reload(self) -> None:
        if self._loading is None or self._loading.done():
            self._loading = asyncio.create_task(self._replace())
        await asyncio.shield(self._loading)  # a caller who leaves must not end it for the others

    async def _replace(self) -> None:
        files, old = FilesRead(), self.value
        try:
            with files.noting():
                self.value = self._take(await asyncio.to_thread(self._load))
        except Exception as error:
            self.is_current = False
            cause = str(error) if isinstance(error, InputError) else type(error).__name__
            if self._fallback is None:
                _log.error("a change is not in force, and the last good state is", what=self.what, cause=cause)
                self._files = files
                return
            _log.error("nothing is in force until a fault is mended", what=self.what, cause=cause)
            self.value = self._fallback()
            files.is_incomplete |= not isinstance(error, InputError)
        else:
            _log.info("reloaded", what=self.what)
        self._files = files
        if self._replaced is not None:
            self._replaced(old)

    def _take(self, loaded: _T | Partial[_T]) -> _T:
        value, faults = (loaded.value, loaded.faults) if isinstance(loaded, Partial) else (loaded, ())
        self.is_current = not faults
        for fault in faults[:_MOST_LOGGED]:
            _log.error("what a fault touches is not in force", what=self.what, cause=fault, faults=len(faults))
        return value
