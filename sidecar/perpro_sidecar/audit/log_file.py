"""The file that audit records go to, which follows its name when the log is rotated."""

import os
import stat
import time
from pathlib import Path

import structlog

_LOOK_EVERY = 0.001  # seconds. A busy sidecar looks at the name once for many records

_log = structlog.get_logger()


class LogFile:
    """Each worker has its own and notices a rotation by itself, so no signal is needed."""

    def __init__(self, path: Path | None) -> None:
        """With no path, it is standard output."""
        self._descriptor = os.dup(1) if path is None else _opened(path)
        self._status = os.fstat(self._descriptor)
        self._path = str(path) if path and stat.S_ISREG(self._status.st_mode) else None
        self._look_at = 0.0
        self._is_cut_short = self._has_complained = False

    def write(self, line: bytes) -> None:
        if self._path is not None and (now := time.monotonic()) >= self._look_at:
            self._follow(self._path)
            self._look_at = now + _LOOK_EVERY
        # Unbuffered: a buffer would keep a line that failed, and later record an "allowed" that never was.
        line = b" (cut short)\n" + line if self._is_cut_short else line
        while line:
            line = line[os.write(self._descriptor, line) :]
            self._is_cut_short = bool(line)

    def close(self) -> None:
        os.close(self._descriptor)

    def _follow(self, path: str) -> None:
        try:
            if os.path.samestat(os.stat(path), self._status):  # noqa: PTH116
                return
        except OSError:
            pass
        try:
            descriptor = _opened(path)
        except OSError as error:
            if os.fstat(self._descriptor).st_nlink == 0:  # nobody could read what went there
                raise
            if not self._has_complained:
                _log.error("the audit log cannot be opened anew, so records go to the old file", why=error.strerror)
            self._has_complained = True
            return
        old, self._descriptor, self._status = self._descriptor, descriptor, os.fstat(descriptor)
        self._is_cut_short = self._has_complained = False
        os.close(old)


def _opened(path: Path | str) -> int:
    """For appending, so that workers can share it, and so that a truncated file gets no hole."""
    return os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_BINARY", 0), 0o600)
