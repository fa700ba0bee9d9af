"""Collecting the faults of a file, so that one run names them all."""

from collections.abc import Iterator
from contextlib import contextmanager

from perpro._core.errors import InputError
from perpro._files.text import StrPath


class Faults:
    def __init__(self, path: StrPath) -> None:
        self._path = path
        self._found: list[str] = []

    def __len__(self) -> int:
        return len(self._found)

    def __iter__(self) -> Iterator[str]:
        return iter(self._found)

    def add(self, key: str, cause: object) -> None:
        self._found.append(f"{self._path}: {key}: {cause}")

    @contextmanager
    def at(self, key: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.add(key, error)

    def raise_any(self, *elsewhere: str) -> None:
        if found := [*self._found, *elsewhere]:
            raise InputError("\n".join(found))
