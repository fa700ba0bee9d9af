"""A mock engine, unchanged but for a count of the requests that it gets."""

import asyncio
import sys

from aiohttp import web
from aiohttp.typedefs import Handler

from perpro._service.http import serving
from perpro._service.process import run_loop, settle
from perpro_engines.ruote.api import make_ruote_kit


async def serve(address: str) -> None:
    app, requests = make_ruote_kit(0, None), 0

    @web.middleware
    async def count(request: web.Request, handler: Handler) -> web.StreamResponse:
        nonlocal requests
        if request.path == "/requests":
            return web.json_response(requests)
        requests += 1
        return await handler(request)

    app.middlewares.insert(0, count)
    async with serving(app, address):
        settle()
        await asyncio.Event().wait()


if __name__ == "__main__":
    run_loop(serve(*sys.argv[1:]))
