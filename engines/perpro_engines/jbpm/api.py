"""The KIE Server application: authentication, errors and timers around the routes."""

import functools
import hmac
from collections.abc import AsyncIterator
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from perpro import Credentials
from perpro._core.credentials import basic_authorization
from perpro._service.background import repeating
from perpro_engines.jbpm import container_routes, instance_routes, search_routes, work_routes
from perpro_engines.jbpm.engine import Engine
from perpro_engines.jbpm.handlers import Handlers
from perpro_engines.jbpm.scripts import ProcessError
from perpro_engines.jbpm.wire import BASE, ENGINE, USER, KieError, unexpected
from perpro_engines.outsourcing import Outsourcing

_OPEN = (f"{BASE}/readycheck", f"{BASE}/healthcheck")


def make_kie_server(repository: Path, user: str, password: str, outsourcing: Outsourcing | None) -> web.Application:
    expected = basic_authorization(Credentials(user, password)).encode()

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        given = request.headers.get("Authorization", "").encode(errors="replace")
        if request.path not in _OPEN and not hmac.compare_digest(given, expected):
            page = "<html><head><title>Error</title></head><body>Unauthorized</body></html>"
            headers = {"WWW-Authenticate": 'Basic realm="KIE Server"'}
            return web.Response(status=401, text=page, content_type="text/html", headers=headers)
        try:
            return await handler(request)
        except KieError as error:
            return error.response()
        except ProcessError as error:
            return unexpected(str(error)).response()

    app = web.Application(middlewares=[guard], client_max_size=1 << 24)
    app[ENGINE], app[USER] = Engine(repository), user
    app.add_routes([web.get(path, _alive) for path in _OPEN])
    for module in (container_routes, instance_routes, search_routes, work_routes):
        app.add_routes(module.routes)
    app.cleanup_ctx.append(_timers)
    if outsourcing is not None:
        app.cleanup_ctx.append(functools.partial(_handlers, Handlers(outsourcing, app[ENGINE])))
    return app


async def _alive(request: web.Request) -> web.Response:
    return web.Response(status=406 if request.headers.get("Accept") == "application/json" else 200)


async def _timers(app: web.Application) -> AsyncIterator[None]:
    async with repeating("firing timers", app[ENGINE].fire_timers, 0.05):
        yield


async def _handlers(handlers: Handlers, app: web.Application) -> AsyncIterator[None]:
    async with repeating("handling work items", handlers.dispatch, 0.02):
        yield
    await handlers.stop()
