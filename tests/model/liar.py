"""A dishonest provider's sidecar and gateway, and the network in front of the honest sidecar."""

import asyncio
from contextlib import asynccontextmanager

import grpc
from aiohttp import web

from perpro._clients.messages import read_inbox_item
from perpro.v1 import voucher_service_pb2 as pb
from tests.model.serving import serving

SERVICE = pb.DESCRIPTOR.services_by_name["VoucherService"]
TRACE = "5" * 32
MARK = {"traceparent": f"00-{TRACE}-{'5' * 16}-01"}
"""The provider's own requests carry this, so that the network can tell what the honest sidecar does for them."""


def message_types(call):
    method = SERVICE.methods_by_name[call]
    return getattr(pb, method.input_type.name), getattr(pb, method.output_type.name)


@asynccontextmanager
async def serving_grpc(unary, stream):
    handlers = {}
    for method in (method for method in SERVICE.methods if not method.client_streaming):
        make = grpc.unary_stream_rpc_method_handler if method.server_streaming else grpc.unary_unary_rpc_method_handler
        handle, (request, response) = stream if method.server_streaming else unary, message_types(method.name)
        handlers[method.name] = make(handle, request.FromString, response.SerializeToString)
    server = grpc.aio.server()
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler(SERVICE.full_name, handlers)])
    port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    try:
        yield f"127.0.0.1:{port}"
    finally:
        await server.stop(None)


def call_of(request):
    return type(request).__name__.removesuffix("Request")


async def send(channel, request, metadata=()):
    """The response, or None for an RPC error."""
    call = call_of(request)
    method = channel.unary_unary(
        f"/{SERVICE.full_name}/{call}", type(request).SerializeToString, message_types(call)[1].FromString
    )
    try:
        return await method(request, metadata=metadata)
    except grpc.aio.AioRpcError:
        return None


class Liar:
    """Says yes to everyone, hands out `items`, and keeps what it is shown."""

    def __init__(self):
        self.reset()

    def reset(self):
        self.items, self.shown, self.signed = [], [], []
        self.reflex = None
        """Awaited with a request that it is shown, before it answers."""
        self.answered = asyncio.Event()

    def sidecar(self):
        return serving_grpc(self._unary, self._stream)

    async def _unary(self, request, context):
        response = message_types(call := call_of(request))[1]()
        if call == "GetSealingKeys":
            return response
        if call == "Answer":
            self._keep(request.token)
        await self._see(request)
        if call in ("Verify", "BatchVerify"):  # it has no engine to pass the request on to
            response.decision.reason = pb.REASON_ACTION_NOT_GRANTED
            return response
        if call == "ListInbox":
            response.items.extend(self.items)
        response.decision.allowed = True
        return response

    async def _stream(self, request, context):
        await self._see(request)
        yield pb.WatchInboxResponse(decision=pb.Decision(allowed=True), items=self.items)
        await asyncio.Future()

    async def _see(self, request):
        if "credentials" in request.DESCRIPTOR.fields_by_name and request.credentials.proof.jwt:
            self.shown.append(request)
            if reflex := self.reflex:
                self.reflex = None
                await asyncio.shield(reflex(request))

    def _keep(self, token):
        self.signed += [token] if token else []
        self.answered.set()

    def gateway(self):
        return serving(self._http)

    async def _http(self, request):
        token = request.headers.get("Authorization", "").partition(" ")[2]
        proof = pb.Proof(jwt=request.headers.get("DPoP"), method=request.method, url=str(request.url), token=token)
        await self._see(pb.GetEnrolmentRequest(credentials=pb.Credentials(proof=proof)))
        items = [read_inbox_item(item) for item in self.items]
        if request.path.endswith("/approve"):
            body = await request.json()
            self._keep(body.get("voucher") or body.get("approval"))
        if request.path == "/inbox/jbpm/stream":
            events = "".join(f"data: {item.model_dump_json()}\n\n" for item in items)
            await (response := web.StreamResponse(headers={"Content-Type": "text/event-stream"})).prepare(request)
            await response.write(events.encode())
            await asyncio.sleep(0.2)
            return response
        listed = {"items": [item.model_dump(mode="json") for item in items], "activations": []}
        return web.json_response({"_embedded": listed, "_links": {}, "decisions": []})


class Network:
    """Passes the gateway's calls to the honest sidecar. It may be slow, and notes what the provider is allowed."""

    def __init__(self, channel):
        self._channel = channel
        self.allowed = []
        self.delay = None
        """Awaited before each honest call is passed on."""

    def relay(self):
        return serving_grpc(self._unary, self._stream)

    async def _unary(self, request, context):
        is_providers = TRACE in dict(context.invocation_metadata()).get("traceparent", "")
        if self.delay and not is_providers:
            await self.delay()
        if (response := await send(self._channel, request)) is None:
            await context.abort(grpc.StatusCode.NOT_FOUND)
        if is_providers and "credentials" in request.DESCRIPTOR.fields_by_name and response.decision.allowed:
            self.allowed.append(call_of(request))
        return response

    async def _stream(self, request, context):
        """The honest inboxes stay empty here."""
        yield pb.WatchInboxResponse(decision=pb.Decision(allowed=True))
        await asyncio.Future()
