"""Calling Verify as cheaply as Python can, so that it is the server that is measured."""

import asyncio
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager

import grpc

from benchmarks.site import TARGET, Running, Site
from perpro import Voucher
from perpro._clients.messages import credentials_message
from perpro.v1 import voucher_service_pb2 as pb

Call = Callable[[bytes], Awaitable[None]]

VERIFY = "/perpro.v1.VoucherService/Verify"
_OWN_CONNECTION = [("grpc.enable_http_proxy", 0), ("grpc.use_local_subchannel_pool", 1)]


def messages(site: Site, vouchers: Sequence[Voucher]) -> list[bytes]:
    """The vouchers have one subject."""
    credentials = credentials_message(site.credentials(vouchers[0]), "Verify")
    asked = (pb.VerifyRequest(credentials=credentials, voucher=v.token, action="inspect", **TARGET) for v in vouchers)
    return [request.SerializeToString() for request in asked]


@asynccontextmanager
async def calling(server: Running, connections: int = 1) -> AsyncIterator[Call]:
    async with AsyncExitStack() as stack:
        channels = [
            await stack.enter_async_context(grpc.aio.insecure_channel(server.address, _OWN_CONNECTION))
            for _ in range(connections)
        ]
        # A caller stays on its connection, so that a busier worker holds up no other.
        idle = [channel.unary_unary(VERIFY, None, pb.VerifyResponse.FromString) for channel in channels] * 32

        async def call(message: bytes) -> None:
            decision = (await (method := idle.pop())(message, wait_for_ready=True)).decision
            idle.append(method)
            if not decision.allowed:
                raise SystemExit(f"a good voucher was refused: {decision.message}")

        yield call


async def saturate(server: Running, call: Call, asked: Iterable[bytes], at_once: int = 32) -> tuple[float, float]:
    """Calls a second, and the server's CPU microseconds for each."""
    waiting, done = iter(asked), 0

    async def work() -> None:
        nonlocal done
        for message in waiting:
            await call(message)
            done += 1

    began, cpu = time.perf_counter(), server.cpu_seconds()
    await asyncio.gather(*(work() for _ in range(at_once)))
    return done / (time.perf_counter() - began), (server.cpu_seconds() - cpu) / done * 1e6
