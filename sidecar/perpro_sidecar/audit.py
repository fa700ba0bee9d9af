"""The operator's record of each decision. Unlike a reply, it names the whole chain."""

import json
import os
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path

from perpro import Claims, Denied, InputError
from perpro._core.chain import Fault
from perpro._core.claims import MAX_NAME_LENGTH
from perpro._service.logs import scrub
from perpro_sidecar.metrics import Metrics


@dataclass(slots=True)
class Case:
    """One call, and what has come to light while deciding it."""

    rpc: str
    now: float
    id: str = field(default_factory=lambda: secrets.token_hex(12))
    caller: str = ""
    """Set once authenticated. A name that failed might be a secret typed in the wrong place."""
    trace_id: str | None = None
    began: float = field(default_factory=time.monotonic)
    trail: list[Claims] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)


class AuditLog:
    def __init__(self, descriptor: int, engine: str, metrics: Metrics) -> None:
        self._metrics = metrics
        self._descriptor = descriptor
        self._engine = engine

    def record(self, case: Case, refusal: Denied | str | None) -> None:
        """`refusal` is a denial, the reason for refusing a request that made no sense, or None."""
        outcome: dict[str, object] = {"allowed": refusal is None}
        if refusal is not None:
            outcome["reason"] = refusal.reason.value if isinstance(refusal, Denied) else refusal
        if isinstance(refusal, Fault) and refusal.at is not None:
            outcome["fault"] = {"jti": refusal.at.id, "iss": refusal.at.issuer, "note": refusal.note}
        entry = {
            "version": 1,
            "time": datetime.fromtimestamp(case.now, UTC).isoformat(),
            "decision_id": case.id,
            **({"trace_id": case.trace_id} if case.trace_id else {}),
            "sidecar": self._engine,
            "rpc": case.rpc,
            "caller": case.caller or None,
            **{name: scrub(value[:MAX_NAME_LENGTH]) for name, value in case.facts.items()},
            **outcome,
            "chain": [
                {"jti": link.id, "iss": link.issuer, "sub": link.subject, "exp": link.expires_at} for link in case.trail
            ],
        }
        # Unbuffered: a buffer would keep a line that failed, and later record an "allowed" that never was.
        line = json.dumps(entry).encode() + b"\n"
        while line:
            line = line[os.write(self._descriptor, line) :]
        self._metrics.count(case.rpc, str(outcome.get("reason", "allowed")), time.monotonic() - case.began)


@contextmanager
def open_audit_log(path: Path | None, engine: str, metrics: Metrics) -> Iterator[AuditLog]:
    """With no path, the records go to standard output."""
    try:
        descriptor = os.dup(1) if path is None else os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
    except OSError as error:
        raise InputError(f"{path}: cannot be opened for the audit log: {error.strerror}") from None
    try:
        yield AuditLog(descriptor, engine, metrics)
    finally:
        os.close(descriptor)
