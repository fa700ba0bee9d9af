"""A worker's VerifyStreams: how many there may be, and when their clients are sent elsewhere."""

import asyncio
import time
from collections.abc import Callable
from typing import Any

import grpc

from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.rpc.decider import Context
from perpro_sidecar.rpc.verify_stream import Verify, VerifyStream

MOST_STREAMS = 128

_TICK = 0.05  # seconds, as for gRPC health


class VerifyStreams:
    def __init__(self, verify: Verify, greeting: pb.StreamGreeting, is_serving: Callable[[], bool]) -> None:
        self._verify = verify
        self._greeting = greeting
        self._is_serving = is_serving
        self._streams: dict[object, VerifyStream] = {}
        self._is_ticking = False

    def handler(self) -> "grpc.RpcMethodHandler[Any, Any]":
        return grpc.stream_stream_rpc_method_handler(self._serve, None, pb.VerifyStreamResponse.SerializeToString)

    def close(self) -> None:
        for stream in self._streams.values():
            stream.close()

    async def _serve(self, requests: object, context: Context) -> None:
        if not self._is_serving():
            await context.abort(grpc.StatusCode.UNAVAILABLE, "The sidecar takes no streams now. Call Verify.")
        if len(self._streams) >= MOST_STREAMS:
            message = f"The sidecar has {MOST_STREAMS} streams, which is its limit. Call Verify."
            await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, message)
        key = object()  # the context must not refer back to its stream, or both would wait for a garbage collection
        self._streams[key] = stream = VerifyStream(self._verify, context)
        # It counts for as long as gRPC holds it. For a client that does not read, that is after `run` has returned.
        context.add_done_callback(lambda _: self._streams.pop(key))  # type: ignore[arg-type]
        if not self._is_ticking:
            self._is_ticking = True
            asyncio.get_running_loop().call_later(_TICK, self._tick)
        await stream.run(self._greeting)

    def _tick(self) -> None:
        """One timer for all, since one for each request would cost a good part of its decision."""
        self._is_ticking = bool(self._streams)
        if self._is_ticking:
            asyncio.get_running_loop().call_later(_TICK, self._tick)
        if not self._is_serving():
            self.close()
        now = time.monotonic()
        for stream in self._streams.values():
            stream.keep_time(now)
