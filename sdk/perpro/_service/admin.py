"""A service's second port: probes and metrics in plain HTTP, as the kubelet and Prometheus want them."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, nullcontext
from typing import Any

from aiohttp import web
from aiohttp.typedefs import Handler
from prometheus_client import CollectorRegistry, Gauge, ProcessCollector
from prometheus_client.aiohttp import make_aiohttp_handler

from perpro._service.http import serving
from perpro._service.reloading import Reloading

SECONDS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 5)


class Admin:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self.is_draining = False
        ProcessCollector(registry=self.registry)
        text = "0 while the files hold a fault."
        self._files = Gauge("perpro_files_current", text, ["what"], registry=self.registry)

    def report(self, files: Reloading[Any]) -> None:
        self._files.labels(files.what).set_function(lambda: files.is_current)

    @asynccontextmanager
    async def serving(
        self, address: str | None, is_ready: Callable[[], Awaitable[bool]], drain: int
    ) -> AsyncIterator[None]:
        """Enter it last. On leaving it turns unready, and lets the service go on for `drain` seconds."""

        async def takes_calls() -> bool:
            return not self.is_draining and await is_ready()

        app = probes(takes_calls, make_aiohttp_handler(self.registry))
        async with serving(app, address) if address else nullcontext():
            yield
            self.is_draining = True
            await asyncio.sleep(drain)


def probes(is_ready: Callable[[], Awaitable[bool]], metrics: Handler) -> web.Application:
    async def alive(request: web.Request) -> web.Response:
        return web.Response(text="alive\n")

    async def ready(request: web.Request) -> web.Response:
        return web.Response(text="ready\n") if await is_ready() else web.Response(status=503, text="not ready\n")

    app = web.Application()
    app.add_routes([web.get("/healthz", alive), web.get("/readyz", ready), web.get("/metrics", metrics)])
    return app
