"""Registering the RPCs with gRPC. Each call goes to the service that is current when it arrives, and stays with it."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import aclosing
from typing import Any

import grpc
from google.protobuf.descriptor import MethodDescriptor
from google.protobuf.message_factory import GetMessageClass

from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.envoy.v1.ext_authz_pb2 import CheckRequest, CheckResponse
from perpro_sidecar.rpc import ext_authz
from perpro_sidecar.rpc.decider import Context, Forwarded
from perpro_sidecar.rpc.service import VoucherService
from perpro_sidecar.rpc.verify_stream import Verify
from perpro_sidecar.rpc.verify_streams import VerifyStreams

CurrentService = Callable[[], Awaitable[VoucherService]]


def add_rpcs(server: grpc.aio.Server, current: CurrentService, streams: VerifyStreams) -> None:
    ours = pb.DESCRIPTOR.services_by_name["VoucherService"]
    calls = {method.name: _handler(method, current) for method in ours.methods if not method.client_streaming}
    services = {
        ours.full_name: calls | {"VerifyStream": streams.handler()},
        ext_authz.SERVICE: {"Check": _envoy_handler(current)},
    }
    for name, handlers in services.items():
        server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(name, handlers)])
        server.add_registered_method_handlers(name, handlers)


def verifying(current: CurrentService) -> Verify:
    """A stream stays with no service. Each of its requests goes to the one that is current then."""

    async def verify(request: pb.VerifyRequest, source: Forwarded) -> pb.VerifyResponse:
        return await (await current()).Verify(request, source)

    return verify


def _handler(method: MethodDescriptor, current: CurrentService) -> "grpc.RpcMethodHandler[Any, Any]":
    answer = getattr(VoucherService, method.name)

    async def unary(request: Any, context: Context) -> Any:
        return await answer(await current(), request, context)

    async def streaming(request: Any, context: Context) -> AsyncIterator[Any]:
        async with aclosing(answer(await current(), request, context)) as responses:
            async for response in responses:
                yield response

    codecs = GetMessageClass(method.input_type).FromString, GetMessageClass(method.output_type).SerializeToString
    if method.server_streaming:
        return grpc.unary_stream_rpc_method_handler(streaming, *codecs)
    return grpc.unary_unary_rpc_method_handler(unary, *codecs)


def _envoy_handler(current: CurrentService) -> "grpc.RpcMethodHandler[Any, Any]":
    async def check(request: CheckRequest, context: Context) -> CheckResponse:
        if (proxied := (await current()).proxied) is None:
            await context.abort(grpc.StatusCode.UNIMPLEMENTED, "This sidecar has no service.routes.")
        return await ext_authz.check(proxied, request, context)

    return grpc.unary_unary_rpc_method_handler(check, CheckRequest.FromString, CheckResponse.SerializeToString)
