"""A proxy between the gateway and the engines, which a test can make misbehave."""

from aiohttp import web

from perpro._service.http import serving
from tests import federation, operaton_server

BASES = federation.BASES | {"operaton": operaton_server.BASE}


class Proxy:
    """`tamper` may answer in an engine's place, or after it."""

    def __init__(self, live):
        self.live = live
        self.seen = []
        self.tamper = None

    async def handle(self, request):
        body = await request.read()
        self.seen.append((request.method, request.raw_path, dict(request.headers), body))

        async def forward():
            engine = next(engine for engine, base in BASES.items() if request.path.startswith(base))
            url = self.live.engine_url(engine) + request.raw_path.removeprefix(BASES[engine])
            answer = await self.live.http(request.method, url, data=body, headers=request.headers)
            return web.Response(status=answer.status, text=answer.text)

        return await (self.tamper(request, forward) if self.tamper else forward())


async def start_proxy(live):
    made, app = Proxy(live), web.Application()
    app.router.add_route("*", "/{path:.*}", made.handle)
    await live.start("proxy", serving(app, "127.0.0.1:0"))
    made.engines = {engine: {"url": f"http://{live.addresses['proxy']}{BASES[engine]}"} for engine in live.engines}
    await live.start_gateway(engines=made.engines)
    return made


def is_order(request):
    """Whether it can change anything. jBPM and Operaton take some queries by POST."""
    is_search = "/queries/" in request.path or request.path.endswith(("/process-instance", "/variable-instance"))
    return request.method != "GET" and not is_search


def losing_the_start(*, after_it_happened):
    async def tamper(request, forward):
        if not is_order(request) or request.method != "POST":
            return await forward()
        if after_it_happened:
            await forward()
        return web.Response(status=504, text="upstream timed out")

    return tamper
