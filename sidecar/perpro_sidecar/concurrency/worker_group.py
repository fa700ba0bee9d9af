"""What the worker processes of one sidecar share, besides the database."""

import hashlib
import mmap
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

if sys.platform != "win32":
    with suppress(ImportError):  # a system without it runs no workers
        import fcntl

_MARK_SIZE = 16  # bytes


class WorkerGroup:
    """One small file, mapped by each worker."""

    def __init__(self, path: Path) -> None:
        self.name = hashlib.sha256(os.fsencode(path)).hexdigest()[:16]
        """The same at each worker and at no other sidecar, since the file's folder has a random name."""
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        os.ftruncate(self._descriptor, _MARK_SIZE)
        self._shared = mmap.mmap(self._descriptor, _MARK_SIZE)

    @property
    def change_mark(self) -> bytes:
        """Differs from every earlier value once a worker has announced a change to the revocations."""
        return self._shared[:]

    def announce_change(self) -> None:
        self._shared[:] = os.urandom(_MARK_SIZE)  # not a count, which two workers could raise to the same number

    @contextmanager
    def exclusive(self) -> Iterator[None]:
        """Hold up the other workers that ask for this. The kernel lets go for one that dies."""
        if sys.platform == "win32":
            raise NotImplementedError
        else:
            fcntl.lockf(self._descriptor, fcntl.LOCK_EX)
            try:
                yield
            finally:
                fcntl.lockf(self._descriptor, fcntl.LOCK_UN)
