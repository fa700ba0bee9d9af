"""A provider's sidecar that keeps all that it is sent, and answers what a test tells it to."""

from contextlib import asynccontextmanager

import grpc

from perpro.v1 import voucher_service_pb2 as pb

SERVICE = pb.DESCRIPTOR.services_by_name["VoucherService"]
YES = pb.Decision(allowed=True)


class LyingSidecar:
    """A real gRPC server in front of an honest sidecar, which answers the calls that `lies` does not name."""

    def __init__(self):
        self.seen = []
        self.lies = {}
        """By call: a response, or an async function of the request and the context that gives one or None."""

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

    def _handler(self, method, channel):
        async def answer(data, context):
            self.seen.append(request := getattr(pb, method.input_type.name).FromString(data))
            lie = self.lies.get(method.name)
            if (told := await lie(request, context) if callable(lie) else lie) is not None:
                return told.SerializeToString()
            return await channel.unary_unary(f"/{SERVICE.full_name}/{method.name}")(data)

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
