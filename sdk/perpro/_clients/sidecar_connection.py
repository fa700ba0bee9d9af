"""The connection behind a `SidecarClient`: it adds credentials to each call, and turns gRPC's errors into ours."""

import asyncio
import time
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from typing import Any, TypeVar, cast

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from perpro._clients.binding import check_understood, engines_asked, engines_of_vouchers
from perpro._clients.channel import open_channel
from perpro._clients.messages import credentials_message, read_decision, read_inbox_item, require_allowed
from perpro._clients.resources import STREAM_SILENCE, InboxItem
from perpro._clients.sifting import Listed, sifted
from perpro._clients.verify_stream import LARGEST_REQUEST, response_in
from perpro._clients.verify_streams import VerifyStreams
from perpro._core.credentials import Credentials
from perpro._core.errors import Denied, Reason, ServiceError, quote
from perpro._service.tracing import Attributes, Headers, sending, trace_headers
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceStub

_Response = TypeVar("_Response")

_REFUSALS = {
    grpc.StatusCode.INVALID_ARGUMENT: (400, "bad_request"),
    grpc.StatusCode.NOT_FOUND: (404, "not_found"),
    grpc.StatusCode.FAILED_PRECONDITION: (409, "conflict"),
    grpc.StatusCode.RESOURCE_EXHAUSTED: (429, "limit_reached"),
}
_MOST_LEFT_OUT = 1_000  # of one list, which a sidecar could otherwise keep going for ever


class SidecarConnection:
    def __init__(self, address: str, engine: str | None, timeout: float, tls: grpc.ChannelCredentials | None) -> None:
        self._address = address
        self._engine = engine
        self._tls = tls
        self._channel = open_channel(address, tls)
        self._streams = VerifyStreams(lambda: open_channel(address, self._tls, apart=True), timeout)
        self._retiring: set[asyncio.Task[None]] = set()
        self.stub = VoucherServiceStub(self._channel)
        self.timeout = timeout
        self.gateway_secret: str | None = None
        """Set by a gateway, which forwards its callers' proofs."""

    async def close(self) -> None:
        await asyncio.gather(self._channel.close(), self._streams.close(), *self._retiring)

    def reconnect(self, tls: grpc.ChannelCredentials | None) -> None:
        """Go on with other certificates. Calls in flight get their time to end."""
        old, self._channel = self._channel, open_channel(self._address, tls)
        self.stub, self._tls = VoucherServiceStub(self._channel), tls
        self._streams.reconnect()
        self._retiring = {task for task in self._retiring if not task.done()}
        self._retiring.add(asyncio.create_task(old.close(self.timeout)))

    async def is_ready(self) -> bool:
        check = health_pb2_grpc.HealthStub(self._channel).Check  # type: ignore[attr-defined]
        try:
            response = await self.call(check, health_pb2.HealthCheckRequest())
        except (Denied, ServiceError):
            return False
        return bool(response.status == health_pb2.HealthCheckResponse.SERVING)

    async def streamed_verify(
        self,
        request: pb.VerifyRequest,
        *,
        timeout: float,  # noqa: ASYNC109
        metadata: Headers,
    ) -> pb.VerifyResponse:
        """To be given to `call` or `require` in place of `stub.Verify`, by a client that verifies all day."""
        if (stream := self._streams.choose()) and len(data := request.SerializeToString()) <= LARGEST_REQUEST:
            began = time.monotonic()
            if (outcome := await stream.ask(data, metadata)) is not None:
                return response_in(outcome)
            timeout -= time.monotonic() - began
        response: pb.VerifyResponse = await self.stub.Verify(request, timeout=timeout, metadata=metadata)
        return response

    async def give_back(self, draw_id: str) -> bool:
        """Whether the sidecar knows of the draw."""
        return (await self.require(self.stub.GiveBack, pb.GiveBackRequest(draw_id=draw_id))).found

    async def call(
        self, method: Callable[..., Awaitable[_Response]], request: Any, credentials: Credentials | None = None
    ) -> _Response:
        """The response, whatever its decision."""
        if credentials is not None:
            self._prepare(request, credentials)
        with sending(f"perpro.sidecar/{type(request).__name__.removesuffix('Request')}") as span:
            try:
                response = await method(request, timeout=self.timeout, metadata=trace_headers())
            except grpc.aio.AioRpcError as error:
                raise self.failure_of(error) from None
            if span is not None and (decision := getattr(response, "decision", None)) is not None:
                span.note(decision_attributes(decision))
        if credentials is not None:
            check_understood(credentials, self._engine or "", cast("Any", response).decision)
        return response

    async def require(
        self, method: Callable[..., Awaitable[_Response]], request: Any, credentials: Credentials | None = None
    ) -> _Response:
        """The response if its decision allows. Otherwise raise `Denied`."""
        response = await self.call(method, request, credentials)
        require_allowed(cast("Any", response).decision)
        return response

    async def pages(
        self,
        method: Callable[..., Awaitable[Any]],
        request: pb.ListInboxRequest | pb.ListRevocationsRequest,
        credentials: Credentials,
        read: Callable[[Any], Listed | None],
    ) -> AsyncIterator[Listed]:
        left_out = 0
        while left_out < _MOST_LEFT_OUT:
            page = await self.require(method, request, credentials)
            items = [item for item in sifted(page.items, read, self._engine) if item.id > request.after]
            for item in items:
                yield item
            if not (page.more and page.items and page.items[-1].id > request.after):
                return
            left_out += len(page.items) - len(items)
            request.after = page.items[-1].id

    async def inbox_batches(self, credentials: Credentials) -> AsyncGenerator[list[InboxItem]]:
        """The first comes at once. An empty one shows that the sidecar is still there."""
        self._prepare(request := pb.WatchInboxRequest(), credentials)
        call = self.stub.WatchInbox(request, metadata=trace_headers())
        patience = self.timeout
        try:
            while isinstance(message := await asyncio.wait_for(call.read(), patience), pb.WatchInboxResponse):
                check_understood(credentials, self._engine or "", message.decision)
                require_allowed(message.decision)
                yield sifted(message.items, read_inbox_item, self._engine)
                patience = STREAM_SILENCE
        except (grpc.aio.AioRpcError, TimeoutError):
            pass
        finally:
            call.cancel()
        raise Denied(Reason.UNAVAILABLE, "The engine's sidecar has stopped sending. Open the stream again.")

    def failure_of(self, error: grpc.aio.AioRpcError) -> Denied | ServiceError:
        if error.code() in _REFUSALS:
            return ServiceError(*_REFUSALS[error.code()], error.details() or "")
        sidecar = f"The sidecar of {quote(self._engine)}" if self._engine else "The engine's sidecar"
        return Denied(Reason.UNAVAILABLE, f"{sidecar} did not answer ({error.code().name}). Try again shortly.")

    def _prepare(self, request: Any, credentials: Credentials) -> None:
        """Refuse a request that belongs elsewhere, and add credentials for this one call."""
        engine, is_gateway = self._engine or "", self.gateway_secret is not None
        if engine and not is_gateway:  # a gateway has chosen this sidecar by the voucher, and wants its denial
            _require_engine(request, engine)
        elif not engine and credentials.key is not None:  # never the sidecar's own word for which engine it is
            named = engines_asked(request) or engines_of_vouchers(request)
            engine = named.pop() if len(named) == 1 else ""
        call, secret = type(request).__name__.removesuffix("Request"), self.gateway_secret or ""
        request.credentials.CopyFrom(credentials_message(credentials, call, secret, request=request, engine=engine))


def decision_attributes(message: pb.Decision) -> Attributes:
    """For a span. The message is left out, since it may quote a value."""
    reason = read_decision(message).reason
    return {
        "perpro.decision.allowed": message.allowed,
        **({"perpro.decision.id": message.id} if message.id else {}),
        **({"perpro.decision.reason": reason.value} if reason else {}),
    }


def _require_engine(request: Any, engine: str) -> None:
    if others := (engines_asked(request) | engines_of_vouchers(request)) - {engine}:
        message = f"This is for the engine {quote(min(others))}, not {quote(engine)}. Send it to that engine."
        raise Denied(Reason.WRONG_TARGET, message)
