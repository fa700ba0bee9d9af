"""The operator's record of each decision. Unlike a reply, it names the whole chain."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path

import structlog
from pydantic_core import to_json

from perpro import Denied, InputError
from perpro._core.chain import Fault, summarise
from perpro._core.names import MAX_NAME_LENGTH
from perpro._service.logs import scrub
from perpro_sidecar.audit.call import Call
from perpro_sidecar.audit.metrics import Metrics
from perpro_sidecar.concurrency.worker_group import WorkerGroup

_log = structlog.get_logger()


class AuditError(Exception):
    """A record could not be written."""


class AuditLog:
    def __init__(self, descriptor: int, engine: str, metrics: Metrics, workers: WorkerGroup | None) -> None:
        self._workers = workers
        self._is_cut_short = False
        self._quiet_until: dict[str, float] = {}
        self._metrics = metrics
        self._descriptor = descriptor
        self._engine = engine

    def record(self, call: Call, refusal: Denied | str | None) -> None:
        """`refusal` is a denial, the reason for refusing a request that made no sense, or None."""
        entry: dict[str, object] = {"version": 1, "time": _timestamp(call.now), "decision_id": call.id}
        if call.trace_id:
            entry["trace_id"] = call.trace_id
        entry.update(sidecar=self._engine, rpc=call.rpc, caller=call.caller or None)
        if call.bound is not None:
            entry["proof_bound"] = call.bound
        for name, value in call.facts.items():
            entry[name] = scrub(value[:MAX_NAME_LENGTH])
        entry["allowed"], outcome = refusal is None, "allowed"
        if refusal is not None:
            entry["reason"] = outcome = refusal.reason.value if isinstance(refusal, Denied) else refusal
            if isinstance(refusal, Fault) and refusal.at is not None:
                entry["fault"] = {"jti": refusal.at.id, "iss": refusal.at.issuer, "note": refusal.note}
        line = b'%b,"chain":%b}\n' % (to_json(entry, ensure_ascii=True)[:-1], call.summary or summarise(call.links))
        if self._workers is None:
            self._write(line)
        else:
            with self._workers.exclusive():  # a pipe would let two long lines mingle
                self._write(line)
        self._metrics.count(call.rpc, outcome, time.monotonic() - call.began)

    def pass_over(self, call: Call) -> None:
        """For a failed authentication past the limit on their rate, which would otherwise fill the disk."""
        self.complain("failed authentications are past their limit, and are counted but not recorded")
        self._metrics.count(call.rpc, "too_many_failures", time.monotonic() - call.began)

    def complain(self, trouble: str, error: Exception | None = None) -> None:
        """Tell the operator, but not for every request that meets it."""
        if (now := time.monotonic()) >= self._quiet_until.get(trouble, 0):
            self._quiet_until[trouble] = now + 10
            _log.error(trouble, exc_info=error, **({"why": str(error)} if isinstance(error, AuditError) else {}))

    def _write(self, line: bytes) -> None:
        # Unbuffered: a buffer would keep a line that failed, and later record an "allowed" that never was.
        line = b" (cut short)\n" + line if self._is_cut_short else line
        try:
            while line:
                line = line[os.write(self._descriptor, line) :]
                self._is_cut_short = bool(line)
        except OSError as error:
            raise AuditError(error.strerror) from None


def _timestamp(now: float) -> str:
    return f"{_whole_second(int(now))}.{int(now % 1 * 1e6):06}+00:00"


@lru_cache(maxsize=4)
def _whole_second(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))


@contextmanager
def open_audit_log(path: Path | None, engine: str, metrics: Metrics, workers: WorkerGroup | None) -> Iterator[AuditLog]:
    """With no path, the records go to standard output."""
    try:
        descriptor = os.dup(1) if path is None else os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
    except OSError as error:
        raise InputError(f"{path}: cannot be opened for the audit log: {error.strerror}") from None
    try:
        yield AuditLog(descriptor, engine, metrics, workers)
    finally:
        os.close(descriptor)
