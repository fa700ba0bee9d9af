"""W3C trace context, passed along. perpro exports no spans, so the caller's stays the parent of the next hop's."""

import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_TRACEPARENT = re.compile(r"(?!ff)[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})-([0-9a-f]{2})(-.*)?")
_TRACESTATE = re.compile(r"[ -~]{1,512}")

_headers: ContextVar[tuple[tuple[str, str], ...]] = ContextVar("trace_headers", default=())


def trace_id_of(traceparent: str) -> str | None:
    found = _parse(traceparent)
    return found[1] if found else None


@contextmanager
def tracing(traceparent: str, tracestate: str) -> Iterator[None]:
    """Go on with the caller's trace for the length of the block, or start one."""
    found = _parse(traceparent)
    parts = found.groups()[:3] if found else (secrets.token_hex(16), secrets.token_hex(8), "00")
    state = (("tracestate", tracestate),) if found and _TRACESTATE.fullmatch(tracestate) else ()
    reset = _headers.set((("traceparent", "-".join(["00", *parts])), *state))
    try:
        yield
    finally:
        _headers.reset(reset)


def trace_headers() -> tuple[tuple[str, str], ...]:
    return _headers.get()


def _parse(traceparent: str) -> re.Match[str] | None:
    found = _TRACEPARENT.fullmatch(traceparent)
    return None if found and found[4] and traceparent.startswith("00") else found
