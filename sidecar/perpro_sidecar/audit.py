"""The operator's record of each decision. Unlike a reply, it names the whole chain."""

import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import TextIO

import structlog

from perpro import Claims, Denied, InputError
from perpro._core.chain import Fault
from perpro._core.claims import MAX_NAME_LENGTH


@dataclass(slots=True)
class Case:
    """One call, and what has come to light while deciding it."""

    rpc: str
    now: float
    id: str = field(default_factory=lambda: secrets.token_hex(12))
    caller: str = ""
    """Set once authenticated. A name that failed might be a secret typed in the wrong place."""
    trail: list[Claims] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)


class AuditLog:
    def __init__(self, file: TextIO, engine: str) -> None:
        self._log = structlog.wrap_logger(
            structlog.WriteLogger(file),
            wrapper_class=structlog.BoundLogger,
            processors=[structlog.processors.TimeStamper(fmt="iso", key="time"), structlog.processors.JSONRenderer()],
        ).bind(version=1, sidecar=engine)

    def record(self, case: Case, refusal: Denied | str | None) -> None:
        """`refusal` is a denial, the reason for refusing a request that made no sense, or None."""
        outcome: dict[str, object] = {"allowed": refusal is None}
        if refusal is not None:
            outcome["reason"] = refusal.reason.value if isinstance(refusal, Denied) else refusal
        if isinstance(refusal, Fault) and refusal.at is not None:
            outcome["fault"] = {"jti": refusal.at.id, "iss": refusal.at.issuer, "note": refusal.note}
        self._log.msg(
            "decision",
            decision_id=case.id,
            rpc=case.rpc,
            caller=case.caller or None,
            **{name: value[:MAX_NAME_LENGTH] for name, value in case.facts.items()},
            **outcome,
            chain=[
                {"jti": link.id, "iss": link.issuer, "sub": link.subject, "exp": link.expires_at} for link in case.trail
            ],
        )


@contextmanager
def open_audit_log(path: Path | None, engine: str) -> Iterator[AuditLog]:
    if path is None:
        yield AuditLog(sys.stdout, engine)
        return
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o600)
    except OSError as error:
        raise InputError(f"{path}: cannot be opened for the audit log: {error.strerror}") from None
    with os.fdopen(descriptor, "a", encoding="utf-8") as file:
        yield AuditLog(file, engine)
