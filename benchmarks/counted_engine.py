"""The mock Ruote, with two more routes: one counts the requests to the others, and one repeats the last launch."""

import asyncio
import json
import sys

from aiohttp import web
from aiohttp.typedefs import Handler

from perpro._service.http import serving
from perpro._service.process import run_loop, settle, settle_again
from perpro_engines.ruote.api import _ENGINE, make_ruote_kit


class Meter:
    def __init__(self) -> None:
        self._requests = 0
        self._last_launch = ""

    @web.middleware
    async def watch(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        if request.path.startswith("/_ruote"):
            self._requests += 1
            if request.method == "POST":
                self._last_launch = await request.text()
        return await handler(request)

    async def count(self, request: web.Request) -> web.Response:
        return web.json_response(self._requests)

    async def copy(self, request: web.Request) -> web.Response:
        """Launches what the gateway did for the activation `of`, for each of `ids`. Gives the wfids."""
        asked, launch, wfids = await request.json(), json.loads(self._last_launch), []
        for one in asked["ids"]:
            tree = json.loads(launch["definition"].replace(asked["of"], one))
            wfids.append(request.app[_ENGINE].launch(tree, dict(launch["fields"]), dict(launch["variables"])))
            if len(wfids) % 100 == 0:
                await asyncio.sleep(0)
        await asyncio.sleep(0.1)
        settle_again()  # or the mock's collections would pass for the gateway's latency
        return web.json_response(wfids)


async def serve(address: str) -> None:
    app, meter = make_ruote_kit(0, None), Meter()
    app.middlewares.insert(0, meter.watch)
    app.add_routes([web.get("/requests", meter.count), web.post("/copies", meter.copy)])
    async with serving(app, address):
        settle()
        await asyncio.Event().wait()


if __name__ == "__main__":
    run_loop(serve(*sys.argv[1:]))
