"""W3C trace context, passed along, and the spans that are exported if the OTEL_* variables ask for that.

Nothing here imports OpenTelemetry. With no span of ours, the caller's stays the parent of the next hop's.
"""

import random
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, Token
from typing import Protocol

_TRACEPARENT = re.compile(r"(?!ff)[0-9a-f]{2}-(?!0{32})([0-9a-f]{32})-(?!0{16})([0-9a-f]{16})-([0-9a-f]{2})(-.*)?")
_TRACESTATE = re.compile(r"[ -~]{1,512}")

Headers = tuple[tuple[str, str], ...]
Attributes = Mapping[str, str | int | bool]

_headers: ContextVar[Headers] = ContextVar("trace_headers", default=())
_NO_SPAN = nullcontext()


class Span(Protocol):
    """A collector is read by more people than the audit log. Give it no name of a person, and no caller's text."""

    @property
    def trace_id(self) -> str: ...

    def note(self, attributes: Attributes) -> None: ...

    def fail(self, kind: str) -> None: ...


class Spans(Protocol):
    def served(self, name: str, parent: Headers) -> AbstractContextManager[Span]:
        """For a request that has come in. With no parent it starts a trace."""

    def sent(self, name: str) -> AbstractContextManager[Span | None]:
        """For a request that goes out. There is none for work in the background, which would bury the rest."""


spans: Spans | None = None
"""Set while this process exports them."""


def sending(name: str) -> AbstractContextManager[Span | None]:
    return _NO_SPAN if spans is None else spans.sent(name)


def trace_id_of(traceparent: str) -> str | None:
    found = _parse(traceparent)
    return found[1] if found else None


def received_trace(traceparent: str, tracestate: str) -> Headers:
    """As much of a caller's headers as is well formed."""
    if not (traceparent and (found := _parse(traceparent))):
        return ()
    return _pair("-".join(["00", *found.groups()[:3]]), tracestate)


def new_traceparent() -> str:
    """Its ids guard nothing, so they are not worth a call to the system. Neither may be zero."""
    return f"00-{random.getrandbits(128) or 1:032x}-{random.getrandbits(64) or 1:016x}-00"


@contextmanager
def tracing(traceparent: str, tracestate: str) -> Iterator[None]:
    """Go on with the caller's trace, if there is one, for the length of the block."""
    reset = _headers.set(received_trace(traceparent, tracestate))
    try:
        yield
    finally:
        _headers.reset(reset)


def enter_trace(traceparent: str, tracestate: str) -> Token[Headers]:
    """Go on with the caller's trace, or else start one, until `leave_trace`."""
    return _headers.set(received_trace(traceparent, tracestate) or (("traceparent", new_traceparent()),))


def leave_trace(entered: Token[Headers]) -> None:
    _headers.reset(entered)


def trace_headers() -> Headers:
    """For a request that goes out. The current OpenTelemetry span comes first, be it ours or the application's."""
    current_span = getattr(sys.modules.get("opentelemetry.trace"), "get_current_span", None)
    if current_span is None or not (span := current_span().get_span_context()).is_valid:
        return _headers.get()
    return _pair(f"00-{span.trace_id:032x}-{span.span_id:016x}-{span.trace_flags:02x}", span.trace_state.to_header())


def _pair(traceparent: str, tracestate: str) -> Headers:
    state = (("tracestate", tracestate),) if _TRACESTATE.fullmatch(tracestate) else ()
    return (("traceparent", traceparent), *state)


def _parse(traceparent: str) -> re.Match[str] | None:
    found = _TRACEPARENT.fullmatch(traceparent)
    return None if found and found[4] and traceparent.startswith("00") else found
