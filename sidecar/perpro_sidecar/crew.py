"""What the worker processes of one sidecar share, besides the database."""

import fcntl
import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_BELL = 16  # bytes


class Crew:
    """One small file, mapped by each worker."""

    def __init__(self, path: Path) -> None:
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        os.ftruncate(self._descriptor, _BELL)
        self._shared = mmap.mmap(self._descriptor, _BELL)

    @property
    def bell(self) -> bytes:
        """Differs from every earlier value once a worker has rung."""
        return self._shared[:]

    def ring(self) -> None:
        self._shared[:] = os.urandom(_BELL)  # not a count, which two workers could raise to the same number

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Hold up the other workers that ask for this. The kernel lets go for one that dies."""
        fcntl.lockf(self._descriptor, fcntl.LOCK_EX)
        try:
            yield
        finally:
            fcntl.lockf(self._descriptor, fcntl.LOCK_UN)
