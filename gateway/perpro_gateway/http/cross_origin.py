"""Letting web pages from the allowed origins call the gateway."""

from collections.abc import Awaitable, Collection

from aiohttp import web
from aiohttp.typedefs import Handler

from perpro._service import cors


class CrossOrigin:
    def __init__(self, allowed: Collection[str]) -> None:
        self._allowed = allowed

    @web.middleware
    def answer_preflights(self, request: web.Request, handler: Handler) -> Awaitable[web.StreamResponse]:
        """Also for a route that does not exist, so that the page can read the 404."""
        return self._answer_options(request, handler) if request.method == "OPTIONS" else handler(request)

    async def _answer_options(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        origin, method = request.headers.get("Origin"), request.headers.get("Access-Control-Request-Method")
        if not cors.is_preflight(request.method, origin, method):
            return await handler(request)
        names = ",".join(request.headers.getall("Access-Control-Request-Headers", ()))
        return web.Response(
            status=204, headers=cors.preflight_headers(self._allowed, origin or "", method or "", names)
        )

    async def add_headers(self, request: web.Request, response: web.StreamResponse) -> None:
        if self._allowed:
            response.headers.extend(cors.reply_headers(self._allowed, request.headers.get("Origin")))
