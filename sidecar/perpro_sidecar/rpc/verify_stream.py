"""One VerifyStream. It carries requests to the handler of Verify and their outcomes back, and decides nothing."""

import asyncio
import math
import time
from collections import deque
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import NamedTuple

import grpc
import structlog
from google.protobuf.message import DecodeError

from perpro import InputError, ServiceError
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.rpc.decider import STATUS_CODES, Context, Forwarded

Verify = Callable[[pb.VerifyRequest, Forwarded], Awaitable[pb.VerifyResponse]]

LIFETIME = 10.0  # seconds: as long as a connection with TLS lasts, and less than Envoy's time-out for a route
LINGER = 1.0  # seconds for the client to read the last answers and end the stream itself

# At either of these, nothing more is read until some requests have been answered and those answers sent.
MOST_HELD, MOST_BYTES_HELD = 1_000, 8 << 20

_MOST_IN_A_MESSAGE = 1_000
_MOST_AT_A_TURN = 64  # then other callers get theirs
_FULL_MESSAGE = 1 << 20  # bytes
_LARGEST_RESPONSE = (4 << 20) - 64  # a client's default limit, at which it would give up the whole stream

_log = structlog.get_logger()


class _Undecided(NamedTuple):
    task: asyncio.Task[None]
    deadline: float
    size: int


class VerifyStream:
    def __init__(self, verify: Verify, context: Context) -> None:
        self._verify = verify
        self._context = context
        self._loop = asyncio.get_running_loop()
        self._undecided: dict[int, _Undecided] = {}
        self._unsent: deque[tuple[int, bytes, int, str]] = deque()
        self._bytes_held = self._last_id = 0
        self._has_news, self._has_room, self._is_over = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._is_open = self._is_reading = True
        self._owes_last_id = False
        self._fault = ""
        self._closes_at, self._ends_at = time.monotonic() + LIFETIME, math.inf

    async def run(self, greeting: pb.StreamGreeting) -> None:
        writing, reading = self._loop.create_task(self._write(greeting)), self._loop.create_task(self._read())
        writing.add_done_callback(lambda _: self._is_over.set())
        try:
            await self._is_over.wait()
        finally:
            reading.cancel()
            writing.cancel()
            for number in self._undecided:
                self._abandon(number, grpc.StatusCode.CANCELLED)
        if self._fault:
            await self._context.abort(grpc.StatusCode.INVALID_ARGUMENT, self._fault)

    def close(self) -> None:
        """Take no more requests, and tell the client which was the last."""
        if self._is_open:
            self._is_open, self._owes_last_id = False, True
            self._has_news.set()
            self._has_room.set()

    def keep_time(self, now: float) -> None:
        for number in [number for number, one in self._undecided.items() if one.deadline <= now]:
            self._abandon(number, grpc.StatusCode.DEADLINE_EXCEEDED)
        if now >= self._closes_at:
            self.close()
        if now >= self._ends_at:
            self._is_over.set()
        elif not self._is_open and not self._undecided:
            self._ends_at = min(self._ends_at, now + LINGER)

    async def _read(self) -> None:
        try:
            while isinstance(data := await self._context.read(), bytes):
                await self._take(pb.VerifyStreamRequest.FromString(data))
        except DecodeError:
            self._fault = "The message is no VerifyStreamRequest."
        except InputError as error:
            self._fault = str(error)
        except grpc.aio.BaseError:
            pass  # the server has stopped
        finally:
            self._is_reading = False
            self._has_news.set()

    async def _take(self, message: pb.VerifyStreamRequest) -> None:
        if len(message.requests) > _MOST_IN_A_MESSAGE:
            raise InputError(f"A message can have {_MOST_IN_A_MESSAGE:,} requests at most. Send the rest in another.")
        now = time.monotonic()
        for count, streamed in enumerate(message.requests, 1):
            if count % _MOST_AT_A_TURN == 0:
                await asyncio.sleep(0)
            while self._is_open and (
                len(self._undecided) + len(self._unsent) >= MOST_HELD or self._bytes_held >= MOST_BYTES_HELD
            ):
                self._has_room.clear()
                await self._has_room.wait()
            if not self._is_open:
                break
            if (number := streamed.id) <= self._last_id:
                raise InputError("A request's id must be greater than 0, and than every id before it in the stream.")
            data, source = streamed.request, Forwarded("Verify", streamed.traceparent, streamed.tracestate)
            deadline = now + timeout / 1_000 if (timeout := streamed.timeout_ms) else math.inf
            size = len(data) + len(source.traceparent) + len(source.tracestate)
            self._undecided[number] = _Undecided(
                self._loop.create_task(self._ask(number, data, source)), deadline, size
            )
            self._last_id = number
            self._bytes_held += size
        for number in message.abandoned:
            self._abandon(number, grpc.StatusCode.CANCELLED)

    async def _ask(self, number: int, data: bytes, source: Forwarded) -> None:
        try:
            response = (await self._verify(pb.VerifyRequest.FromString(data), source)).SerializeToString()
        except ServiceError as refusal:
            self._fail(number, STATUS_CODES.get(refusal.status, grpc.StatusCode.UNKNOWN), refusal.message)
        except DecodeError:
            self._fail(number, grpc.StatusCode.UNKNOWN, "The request is no VerifyRequest.")
        except Exception as error:
            _log.error("a call failed", rpc="Verify", exc_info=error)
            self._fail(number, grpc.StatusCode.UNKNOWN, "The sidecar could not decide. Try again shortly.")
        else:
            if len(response) > _LARGEST_RESPONSE:
                self._fail(number, grpc.StatusCode.RESOURCE_EXHAUSTED, "The response is too large. Send fewer links.")
            else:
                self._answer(number, response)

    def _abandon(self, number: int, code: grpc.StatusCode) -> None:
        """Once only, as gRPC does it: a second cancellation could cut short what the first has begun to undo."""
        if (undecided := self._undecided.get(number)) and not undecided.task.cancelling():
            undecided.task.cancel()
            undecided.task.add_done_callback(lambda _: self._fail(number, code, "The request was abandoned."))

    def _fail(self, number: int, code: grpc.StatusCode, message: str) -> None:
        self._answer(number, b"", code.value[0], message)

    def _answer(self, number: int, response: bytes, code: int = 0, message: str = "") -> None:
        if undecided := self._undecided.pop(number, None):
            self._bytes_held += len(response) + len(message) - undecided.size
            self._unsent.append((number, response, code, message))
            self._has_news.set()

    async def _write(self, greeting: pb.StreamGreeting) -> None:
        with suppress(grpc.aio.BaseError):  # the client has gone
            await self._context.write(pb.VerifyStreamResponse(greeting=greeting))
            while self._is_reading or self._undecided or self._unsent or self._owes_last_id:
                if self._unsent or self._owes_last_id:
                    await self._context.write(self._next_message())
                else:
                    self._has_news.clear()
                    await self._has_news.wait()

    def _next_message(self) -> pb.VerifyStreamResponse:
        news, unsent, size = pb.VerifyStreamResponse(), self._unsent, 0
        add = news.responses.add
        while unsent and (not size or size + len(unsent[0][1]) <= _FULL_MESSAGE):
            number, response, code, message = unsent.popleft()
            size += len(response) + len(message)
            if code:
                add(id=number, code=code, message=message)
            else:
                add(id=number, response=response)
        if self._owes_last_id:
            news.last_id, self._owes_last_id = self._last_id, False
        self._bytes_held -= size
        self._has_room.set()
        return news
