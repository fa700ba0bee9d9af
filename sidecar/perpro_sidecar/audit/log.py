"""The operator's record of each decision. Unlike a reply, it names the whole chain."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path

import structlog
from pydantic_core import to_json

from perpro import Denied, InputError
from perpro._core.chain import Fault, summarise
from perpro._core.names import MAX_NAME_LENGTH
from perpro._service.logs import scrub
from perpro_sidecar.audit.call import Call, Unidentified
from perpro_sidecar.audit.log_file import LogFile
from perpro_sidecar.audit.metrics import Metrics
from perpro_sidecar.concurrency.worker_group import WorkerGroup

_log = structlog.get_logger()


class AuditError(Exception):
    """A record could not be written."""


class AuditLog:
    def __init__(self, file: LogFile, engine: str, metrics: Metrics, workers: WorkerGroup | None) -> None:
        self._workers = workers
        self._quiet_until: dict[str, float] = {}
        self._metrics = metrics
        self._file = file
        self._engine = engine

    def record(self, call: Call, refusal: Denied | str | None) -> None:
        """`refusal` is a denial, the reason for refusing a request that made no sense, or None."""
        when = f"{_whole_second(int(call.now))}.{int(call.now % 1 * 1e6):06}+00:00"
        entry: dict[str, object] = {"version": 1, "time": when, "decision_id": call.id}
        if call.trace_id:
            entry["trace_id"] = call.trace_id
        entry["sidecar"], entry["rpc"], entry["caller"] = self._engine, call.rpc, call.caller or None
        if call.bound is not None:
            entry["proof_bound"] = call.bound
        for name, value in call.facts.items():
            entry[name] = scrub(value[:MAX_NAME_LENGTH])
        entry["allowed"], outcome = refusal is None, "allowed"
        if refusal is not None:
            entry["reason"] = outcome = refusal.reason.value if isinstance(refusal, Denied) else refusal
            if isinstance(refusal, Fault) and refusal.at is not None:
                entry["fault"] = {"jti": refusal.at.id, "iss": refusal.at.issuer, "note": refusal.note}
            if isinstance(refusal, Unidentified):
                told = {"claimed": refusal.claimed, "key": refusal.key, "login": refusal.login, "cause": refusal.cause}
                entry |= {name: scrub(value[:MAX_NAME_LENGTH]) for name, value in told.items() if value}
        line = b'%b,"chain":%b}\n' % (to_json(entry, ensure_ascii=True)[:-1], call.summary or summarise(call.links))
        try:
            if self._workers is None:
                self._file.write(line)
            else:
                with self._workers.exclusive():  # a pipe would let two long lines mingle
                    self._file.write(line)
        except OSError as error:
            raise AuditError(error.strerror) from None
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


@lru_cache(maxsize=4)
def _whole_second(second: int) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S", time.gmtime(second))


@contextmanager
def open_audit_log(path: Path | None, engine: str, metrics: Metrics, workers: WorkerGroup | None) -> Iterator[AuditLog]:
    """With no path, the records go to standard output."""
    try:
        file = LogFile(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be opened for the audit log: {error.strerror}") from None
    with closing(file):
        yield AuditLog(file, engine, metrics, workers)
