"""One VerifyStream, from the client's side. Its requests end as single calls would: with a response or a status."""

import asyncio
import contextvars
import math
from collections import deque
from collections.abc import AsyncGenerator, Callable
from contextlib import suppress
from typing import Any, NamedTuple, cast

import grpc
from google.protobuf.message import DecodeError

from perpro._service.tracing import Headers
from perpro.v1 import voucher_service_pb2 as pb

# These keep within what a sidecar holds for a stream, so that it always reads on and hears who has given up.
LARGEST_REQUEST = 64 << 10  # bytes
_MOST_WAITING, _MOST_BYTES_WAITING = 512, 4 << 20

_FULL_MESSAGE = 1 << 20  # bytes
_LONGEST_USE = 15  # seconds. A sidecar closes a stream sooner, so this one may have lost its peer unnoticed
_METHOD = "/perpro.v1.VoucherService/VerifyStream"
_CODES = {code.value[0]: code for code in grpc.StatusCode}
_ENDINGS = (grpc.aio.AioRpcError, grpc.aio.BaseError, asyncio.InvalidStateError, StopAsyncIteration, DecodeError)

Outcome = pb.StreamedResponse | grpc.StatusCode | None
"""None for a request that has certainly not been decided, and never will be. No other may be sent again."""


class _Waiting(NamedTuple):
    outcome: asyncio.Future[Outcome]
    since: float
    size: int


class VerifyStream:
    def __init__(self, channel: grpc.aio.Channel, timeout: float, retired: Callable[["VerifyStream"], None]) -> None:
        """`retired` is called once, when the stream stops taking requests."""
        self.channel = channel
        self.greeting = pb.StreamGreeting()
        self.is_silent = False
        """A whole time-out has passed with no answer, so its connection may be dead."""
        self.was_cut = False
        """It broke off while it was taking requests, and some were lost."""
        self._timeout = timeout
        self._timeout_ms = math.ceil(min(timeout * 1_000, (1 << 32) - 1))
        self._retired = retired
        self._loop = asyncio.get_running_loop()
        self._call: grpc.aio.StreamStreamCall[Any, Any] = channel.stream_stream(
            _METHOD, pb.VerifyStreamRequest.SerializeToString
        )()
        self._messages = cast("AsyncGenerator[bytes]", aiter(self._call))
        self._waiting: dict[int, _Waiting] = {}
        """Oldest first. A request whose caller has left stays until its answer, which shows that the peer is there."""
        self._unsent: deque[tuple[int, bytes, Headers]] = deque()
        self._abandoned: list[int] = []
        self._last_id = self._last_sent = self._bytes_waiting = 0
        self._has_news = asyncio.Event()
        self._heard_at = 0.0
        self._expiry: asyncio.TimerHandle | None = None
        self._is_retired = False

    async def open(self) -> bool:
        """Whether a sidecar has greeted. Nothing is sent before that, so nothing is in doubt if it has no streams."""
        try:
            async with asyncio.timeout(self._timeout):
                first = pb.VerifyStreamResponse.FromString(await anext(self._messages))
            if not first.HasField("last_id"):
                self.greeting = first.greeting
        except TimeoutError:
            self.is_silent = True
        except _ENDINGS:
            pass
        finally:
            if not self.greeting.worker:
                await self.discard()
        return bool(self.greeting.worker)

    def start(self) -> asyncio.Task[None]:
        return self._loop.create_task(self._run(), context=contextvars.Context())

    async def discard(self) -> None:
        """In place of `start`."""
        self._call.cancel()
        await self._messages.aclose()  # or it would keep the call, and so its connection, until a garbage collection

    def retire(self) -> None:
        """Take no more requests, and end once those that wait have their outcomes."""
        if not self._is_retired:
            self._is_retired = True
            self._retired(self)
        if not self._waiting:
            self._call.cancel()

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    @property
    def unsent(self) -> int:
        return len(self._unsent)

    async def ask(self, request: bytes, trace: Headers) -> Outcome:
        if len(self._waiting) >= _MOST_WAITING or self._bytes_waiting >= _MOST_BYTES_WAITING:
            return None
        number = self._last_id = self._last_id + 1
        self._waiting[number] = waiting = _Waiting(self._loop.create_future(), self._loop.time(), len(request))
        self._bytes_waiting += waiting.size
        self._unsent.append((number, request, trace))
        self._has_news.set()
        if self._expiry is None:
            self._expiry = self._loop.call_later(self._timeout, self._expire)
        try:
            return await waiting.outcome
        except asyncio.CancelledError:
            self._abandon(number)
            raise

    async def _run(self) -> None:
        writing, ageing = self._loop.create_task(self._write()), self._loop.call_later(_LONGEST_USE, self.retire)
        try:
            with suppress(*_ENDINGS):
                async for data in self._messages:
                    self._take(pb.VerifyStreamResponse.FromString(data))
        finally:
            self.was_cut = not self._is_retired and any(number <= self._last_sent for number in self._waiting)
            self.retire()
            for number in list(self._waiting):
                # Not the stream's own status, which might tell the caller that nothing was drawn.
                self._settle(number, grpc.StatusCode.UNAVAILABLE if number <= self._last_sent else None)
            writing.cancel()
            for timer in filter(None, (ageing, self._expiry)):
                timer.cancel()

    def _take(self, message: pb.VerifyStreamResponse) -> None:
        for response in message.responses:
            if response.id <= self._last_sent and self._settle(response.id, response):
                self._heard_at = self._loop.time()
        if message.HasField("last_id"):
            self.retire()
            for number in [number for number in self._waiting if number > min(message.last_id, self._last_sent)]:
                self._settle(number, None)

    def _settle(self, number: int, outcome: Outcome) -> bool:
        if (waiting := self._waiting.pop(number, None)) is None:
            return False
        self._bytes_waiting -= waiting.size
        if not waiting.outcome.done():
            waiting.outcome.set_result(outcome)
        if self._is_retired and not self._waiting:
            self._call.cancel()
        return True

    def _abandon(self, number: int) -> None:
        if number > self._last_sent:
            self._settle(number, None)
        elif number in self._waiting:
            self._abandoned.append(number)
            self._has_news.set()

    def _expire(self) -> None:
        """One timer serves all requests, since they have one time-out."""
        self._expiry, now = None, self._loop.time()
        for number, waiting in list(self._waiting.items()):
            if (left := waiting.since + self._timeout - now) > 0:
                self._expiry = self._loop.call_later(max(left, 0.001), self._expire)
                return
            self._settle(number, grpc.StatusCode.DEADLINE_EXCEEDED)
            if number <= self._last_sent:
                self._abandoned.append(number)
                self._has_news.set()
            if self._heard_at < waiting.since:
                self.is_silent = True
                self.retire()

    async def _write(self) -> None:
        with suppress(*_ENDINGS):  # the reader finds that out too, after any answers that are still on their way
            while True:
                if self._unsent or self._abandoned:
                    await self._call.write(self._next_message())
                else:
                    self._has_news.clear()
                    await self._has_news.wait()

    def _next_message(self) -> pb.VerifyStreamRequest:
        """All that has become ready since the last one. Nothing waits for company."""
        message, size, now = pb.VerifyStreamRequest(), 0, self._loop.time()
        while self._unsent and size < _FULL_MESSAGE:
            number, request, trace = self._unsent.popleft()
            if (waiting := self._waiting.get(number)) and not waiting.outcome.done():
                left = max(self._timeout_ms - int((now - waiting.since) * 1_000), 1)
                message.requests.add(id=number, request=request, timeout_ms=left, **dict(trace))
                self._last_sent, size = number, size + len(request)
        if self._abandoned:
            message.abandoned.extend(self._abandoned)
            self._abandoned.clear()
        return message


def response_in(outcome: pb.StreamedResponse | grpc.StatusCode) -> pb.VerifyResponse:
    """Or raise what the single call would."""
    if isinstance(outcome, grpc.StatusCode):
        raise _failure(outcome)
    if outcome.code:
        raise _failure(_CODES.get(outcome.code, grpc.StatusCode.UNKNOWN), outcome.message)
    try:
        return pb.VerifyResponse.FromString(outcome.response)
    except DecodeError:
        raise _failure(grpc.StatusCode.INTERNAL) from None


def _failure(code: grpc.StatusCode, message: str = "") -> grpc.aio.AioRpcError:
    return grpc.aio.AioRpcError(code, grpc.aio.Metadata(), grpc.aio.Metadata(), message)
