"""A provider's sidecar that keeps all that it is sent, and answers what a test tells it to."""

from contextlib import asynccontextmanager

import grpc

from perpro import ServiceError
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.rpc.verify_streams import VerifyStreams

SERVICE = pb.DESCRIPTOR.services_by_name["VoucherService"]
YES = pb.Decision(allowed=True)
GREETING = pb.StreamGreeting(sidecar="liar", worker="liar", workers=1)


class _InStream:
    """The context of one request in a stream, which fails alone."""

    async def abort(self, code, details):
        raise ServiceError(503, "unavailable", details)


class LyingSidecar:
    """A real gRPC server in front of an honest sidecar, which answers the calls that `lies` does not name."""

    def __init__(self):
        self.seen = []
        self.lies = {}
        """By call: a response, or an async function of the request and the context that gives one or None.

        A lie for Verify is told in a stream too. One for VerifyStream serves each stream that is opened afterwards.
        """

    def has_seen(self, text):
        return any(text.encode() in request.SerializeToString() for request in self.seen)

    @asynccontextmanager
    async def serving(self, honest):
        async with grpc.aio.insecure_channel(honest, [("grpc.enable_http_proxy", 0)]) as channel:
            server = grpc.aio.server()
            handlers = {method.name: self._handler(method, channel) for method in SERVICE.methods}
            server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)])
            port = server.add_insecure_port("127.0.0.1:0")
            await server.start()
            try:
                yield f"127.0.0.1:{port}"
            finally:
                await server.stop(None)

    async def _answer(self, name, channel, request, context):
        self.seen.append(request)
        lie = self.lies.get(name)
        if (told := await lie(request, context) if callable(lie) else lie) is not None:
            return told.SerializeToString()
        return await channel.unary_unary(f"/{SERVICE.full_name}/{name}")(request.SerializeToString())

    def _stream_handler(self, channel):
        async def verify(request, source):
            return pb.VerifyResponse.FromString(await self._answer("Verify", channel, request, _InStream()))

        usual = VerifyStreams(verify, GREETING, lambda: True).handler()

        async def serve(requests, context):
            await self.lies.get("VerifyStream", usual.stream_stream)(requests, context)

        return grpc.stream_stream_rpc_method_handler(serve, None, usual.response_serializer)

    def _handler(self, method, channel):
        if method.client_streaming:
            return self._stream_handler(channel)

        async def answer(data, context):
            request = getattr(pb, method.input_type.name).FromString(data)
            return await self._answer(method.name, channel, request, context)

        async def stream(data, context):
            yield await answer(data, context)

        if method.server_streaming:
            return grpc.unary_stream_rpc_method_handler(stream)
        return grpc.unary_unary_rpc_method_handler(answer)


async def start_liar(live, engine="jbpm", **gateway):
    """Put a liar in the place of one engine's sidecar. Its address is `live.addresses["liar"]`."""
    liar = LyingSidecar()
    await live.start("liar", liar.serving(live.addresses[f"{engine}-sidecar"]))
    await live.start_gateway(engines={engine: {"sidecar": live.addresses["liar"]}}, **gateway)
    return liar


async def unimplemented(request, context):
    await context.abort(grpc.StatusCode.UNIMPLEMENTED, "Method not found!")
