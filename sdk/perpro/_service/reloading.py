"""Something made from files, and made again when they change."""

import asyncio
from collections.abc import Callable
from contextlib import AbstractAsyncContextManager
from typing import Generic, TypeVar

import structlog

from perpro._core.errors import InputError
from perpro._files.changes import FilesRead
from perpro._service.background import repeating

_T = TypeVar("_T")

_log = structlog.get_logger()


class Reloading(Generic[_T]):
    """A fault in the first load is raised. After that, one leaves the last good value in place."""

    def __init__(self, what: str, load: Callable[[], _T], replaced: Callable[[_T], None] | None = None) -> None:
        self.what = what
        self._load = load
        self._replaced = replaced
        self._files = FilesRead()
        self._loading: asyncio.Task[None] | None = None
        self.is_current = True
        """False while the files hold a fault."""
        with self._files.noting():
            self.value = load()

    def following(self) -> AbstractAsyncContextManager[None]:
        return repeating(f"reloading {self.what}", self._look, 1)

    async def as_of_now(self, path: str) -> _T:
        """The value, after any change to this one file. Looking at all of them would cost too much."""
        while self._files.has_changed(path):
            await self._reload()
        return self.value

    async def _look(self) -> None:
        files = self._files
        if await asyncio.to_thread(files.any_changed) and files is self._files:
            await self._reload()

    async def _reload(self) -> None:
        if self._loading is None or self._loading.done():
            self._loading = asyncio.create_task(self._replace())
        await asyncio.shield(self._loading)  # a caller who leaves must not end it for the others

    async def _replace(self) -> None:
        files, old = FilesRead(), self.value
        try:
            with files.noting():
                self.value = await asyncio.to_thread(self._load)
        except Exception as error:
            self.is_current = False
            cause = str(error) if isinstance(error, InputError) else type(error).__name__
            _log.error("a change is not in force, and the last good state is", what=self.what, cause=cause)
        else:
            self.is_current = True
            _log.info("reloaded", what=self.what)
            if self._replaced is not None:
                self._replaced(old)
        self._files = files
