"""Around every call: authenticate, record the outcome, and let no error allow."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import grpc
import structlog

from perpro import Denied, InputError, Reason, ServiceError
from perpro._clients.messages import denial_message
from perpro._clients.sidecar_connection import decision_attributes
from perpro._core.errors import RateLimited
from perpro._service import tracing
from perpro._service.database import DatabaseError
from perpro._service.failures import Failures
from perpro._service.logs import scrub
from perpro._service.overload import Capacity
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.call import Call
from perpro_sidecar.audit.log import AuditError, AuditLog
from perpro_sidecar.identity.authentication import Authenticated, Authenticator

Context = grpc.aio.ServicerContext[Any, Any]


@dataclass(slots=True)
class Forwarded:
    """A question that names its own trace: one from a proxy, or one of many in a stream."""

    rpc: str
    traceparent: str = ""
    tracestate: str = ""
    context: Context | None = None
    """If it has a gRPC call to itself. Without one, a question that makes no sense raises `ServiceError`."""


Source = Context | Forwarded

STATUS_CODES = {
    400: grpc.StatusCode.INVALID_ARGUMENT,
    404: grpc.StatusCode.NOT_FOUND,
    409: grpc.StatusCode.FAILED_PRECONDITION,
    429: grpc.StatusCode.RESOURCE_EXHAUSTED,
}
_TARGET = ("engine", "workflow", "action")

_log = structlog.get_logger()


class _Decided(Protocol):
    @property
    def decision(self) -> pb.Decision: ...


_Response = TypeVar("_Response", bound=_Decided)


@dataclass(frozen=True, slots=True)
class Decider:
    authenticator: Authenticator
    audit: AuditLog
    clock: Callable[[], float]
    capacity: Capacity
    failures: Failures

    def for_caller(
        self,
        response_type: type[_Response],
        request: Authenticated,
        source: Source,
        work: Callable[[Call], Awaitable[_Response | None]],
    ) -> Coroutine[Any, Any, _Response]:
        async def authenticated(call: Call) -> Any:  # an annotation here is evaluated at each call
            call.caller = await self.authenticator.authenticate(call, request)
            return await work(call)

        return self.for_anyone(response_type, source, authenticated)

    def for_anyone(
        self, response_type: type[_Response], source: Source, work: Callable[[Call], Awaitable[_Response | None]]
    ) -> Coroutine[Any, Any, _Response]:
        """Allow if `work` returns. Nothing else in the sidecar makes a decision that says "allowed"."""
        if isinstance(source, Forwarded):
            rpc, context, traceparent, tracestate = source.rpc, source.context, source.traceparent, source.tracestate
        else:
            rpc, context, traceparent, tracestate = response_type.__name__.removesuffix("Response"), source, "", ""
        call = Call(rpc, self.clock())
        call.trace_id = tracing.trace_id_of(traceparent) if traceparent else None
        if context is not None and call.trace_id is None:
            for name, value in context.invocation_metadata() or ():
                if name == "traceparent":
                    call.trace_id = tracing.trace_id_of(traceparent := str(value))
                elif name == "tracestate":
                    tracestate = str(value)
        if tracing.spans is None:
            return self._decide(response_type, call, context, work)
        span = tracing.spans.served(f"perpro.sidecar/{rpc}", tracing.received_trace(traceparent, tracestate))
        return _traced(span, call, lambda: self._decide(response_type, call, context, work))

    async def _decide(
        self,
        response_type: type[_Response],
        call: Call,
        context: Context | None,
        work: Callable[[Call], Awaitable[_Response | None]],
    ) -> _Response:
        try:
            with self.capacity:
                response = await work(call) or response_type()
            self.audit.record(call, None)  # inside the try: what cannot be recorded is not allowed
        except Denied as denial:
            return self._deny(response_type, call, denial)
        except (InputError, ServiceError) as error:
            refusal = error if isinstance(error, ServiceError) else ServiceError(400, "bad_request", str(error))
            self._record_refusal(call, refusal.reason)
            if context is None:
                raise refusal from None
            await context.abort(STATUS_CODES[refusal.status], refusal.message)
        except asyncio.CancelledError:
            self._record_refusal(call, "abandoned")  # the caller left, perhaps just after a write went through
            raise
        except (DatabaseError, AuditError) as error:
            part = "database is out of reach" if isinstance(error, DatabaseError) else "audit log cannot be written"
            self.audit.complain(f"the {part}", error)
            return self._deny(
                response_type, call, Denied(Reason.UNAVAILABLE, f"The sidecar's {part}. Try again shortly.")
            )
        except Exception as error:
            _log.error("a call failed", rpc=call.rpc, decision_id=call.id, exc_info=error)
            message = "The sidecar could not decide. Try again shortly."
            return self._deny(response_type, call, Denied(Reason.UNAVAILABLE, message))
        decision = response.decision
        decision.allowed, decision.id = True, call.id
        return response

    def _deny(self, response_type: type[_Response], call: Call, denial: Denied) -> _Response:
        if denial.reason is Reason.BAD_CREDENTIALS and not call.caller and (wait := self.failures.count(call.claimed)):
            message = f"{denial.message} Too many attempts have failed in the last minute."
            denial, call.id = RateLimited(denial.reason, message, retry_after=wait), ""
            self.audit.pass_over(call)
        else:
            self._record_refusal(call, denial)
        response = response_type()
        response.decision.CopyFrom(denial_message(denial, call.id))
        return response

    def _record_refusal(self, call: Call, refusal: Denied | str) -> None:
        try:
            self.audit.record(call, refusal)
        except AuditError as error:
            self.audit.complain("the audit log cannot be written", error)


async def _traced(
    spanning: AbstractContextManager[tracing.Span], call: Call, decide: Callable[[], Awaitable[_Response]]
) -> _Response:
    """The span tells no more than the caller is told."""
    with spanning as span:
        call.trace_id = span.trace_id
        try:
            response = await decide()
        finally:
            span.note({"perpro.decision.id": call.id} if call.id else {})
        span.note(decision_attributes(response.decision))
        if response.decision.allowed:  # or they are whatever the caller typed
            span.note({f"perpro.{name}": scrub(call.facts[name]) for name in _TARGET if name in call.facts})
        elif response.decision.reason == pb.REASON_UNAVAILABLE:
            span.fail(Reason.UNAVAILABLE.value)
        return response
