"""The gateway's yardstick: one empty gRPC call, one request to the engine, and its answer passed on unread."""

import asyncio
import sys

import aiohttp
import grpc
from aiohttp import web

from perpro._service.grpc_threads import patient_threads
from perpro._service.http import serving
from perpro._service.process import run_loop, settle
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceStub


async def serve(address: str, empty_server: str, engine_url: str) -> None:
    with patient_threads():  # as the gateway does
        channel = grpc.aio.insecure_channel(empty_server, [("grpc.enable_http_proxy", 0)])
    async with channel, aiohttp.ClientSession(headers={"Accept": "application/json"}) as session:
        verify = VoucherServiceStub(channel).Verify

        async def forward(request: web.Request) -> web.Response:
            if not (await verify(pb.VerifyRequest())).decision.allowed:
                raise web.HTTPForbidden
            async with session.get(engine_url) as answer:
                return web.Response(status=answer.status, body=await answer.read(), content_type="application/json")

        app = web.Application()
        app.router.add_get("/activations/{id}", forward)
        async with serving(app, address):
            settle()
            await asyncio.Event().wait()


if __name__ == "__main__":
    run_loop(serve(*sys.argv[1:]))
