"""Putting a gateway together, and serving it."""

import ssl
from collections.abc import AsyncIterator, Collection, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path
from typing import Any

from aiohttp import web

from perpro._files.cards import Card, load_card
from perpro._service.admin import Admin
from perpro._service.background import repeating
from perpro._service.database import Database
from perpro._service.http import serving
from perpro._service.reloading import Reloading
from perpro._service.spent import Spent
from perpro._service.tls import TlsConfig, serving_context
from perpro_gateway.config import GatewayConfig, LimitsConfig
from perpro_gateway.guard.admission import admission
from perpro_gateway.guard.routes import Guard
from perpro_gateway.handlers import (
    activations,
    checks,
    console,
    deployments,
    discovery,
    enrolment,
    history,
    holdings,
    oauth,
    observers,
    organisations,
    public,
    totals,
    vouchers,
)
from perpro_gateway.http.cross_origin import CrossOrigin
from perpro_gateway.http.problems import as_problems
from perpro_gateway.http.public_url import PublicUrl
from perpro_gateway.http.telemetry import telemetry
from perpro_gateway.processes.engines import ConnectedEngine, connect_engine
from perpro_gateway.processes.health import database_is_up
from perpro_gateway.store.tables import open_store, spent

LAST_REQUESTS = 15  # seconds
_IDLE = 75  # longer than proxies keep a connection, or they would send on one that is closing


@asynccontextmanager
async def run_gateway(config: GatewayConfig, *, is_worker: bool = False) -> AsyncIterator[str]:
    """Serve for the length of the block, and give the address that was bound."""
    async with AsyncExitStack() as stack:
        admin = Admin()
        tls = await stack.enter_async_context(_certificate(config.tls, admin)) if config.tls else None
        database = await stack.enter_async_context(open_store(config.database))
        engines = {
            name: await stack.enter_async_context(connect_engine(config, name, database, admin))
            for name in config.engines
        }
        await stack.enter_async_context(repeating("forgetting old proofs", Spent(database, spent).forget_old, 60))
        card = await stack.enter_async_context(_card(config.card, admin)) if config.card else None
        app = make_app(engines, database, config.limits, config.public_url, card, config.allowed_origins)
        # Room above the limit, so that a voucher just over it is told `too_large` instead of a bare 400.
        longest_header = 2 * config.limits.voucher_size + 8_190
        app.middlewares.insert(0, telemetry(admin.registry))
        options: dict[str, Any] = {
            "max_field_size": longest_header,
            "max_headers": 100,
            "keepalive_timeout": _IDLE,
            "auto_decompress": False,
        }
        server = serving(app, config.listen, tls=tls, shutdown_timeout=LAST_REQUESTS, reuse_port=is_worker, **options)
        address = await stack.enter_async_context(server)
        # Not the engines: one that is down must not take the gateway away from the others' callers.
        async with admin.serving(config.admin_listen, lambda: database_is_up(database), config.drain):
            yield address


@asynccontextmanager
async def _certificate(config: TlsConfig, admin: Admin) -> AsyncIterator[ssl.SSLContext]:
    context, files = serving_context(config)
    admin.report(files)
    async with files.following():
        yield context


@asynccontextmanager
async def _card(path: Path, admin: Admin) -> AsyncIterator[Reloading[Card]]:
    card = Reloading("the card", lambda: load_card(path))
    admin.report(card)
    async with card.following():
        yield card


def make_app(
    engines: Mapping[str, ConnectedEngine],
    database: Database,
    limits: LimitsConfig,
    public_url: str | None = None,
    card: Reloading[Card] | None = None,
    allowed_origins: Collection[str] = (),
) -> web.Application:
    cross_origin = CrossOrigin(allowed_origins)
    middlewares = [as_problems, cross_origin.answer_preflights, admission(limits)]
    app = web.Application(middlewares=middlewares, client_max_size=limits.body_size)
    app.on_response_prepare.append(_keep_private)
    app.on_response_prepare.append(cross_origin.add_headers)
    guard = Guard(app, engines, database, limits, public_url)
    for module in (
        activations,
        observers,
        deployments,
        vouchers,
        totals,
        holdings,
        checks,
        enrolment,
        oauth,
        discovery,
        public,
        console,
    ):
        module.add_routes(guard)
    organisations.add_routes(guard, card)
    history.add_routes(guard, card)
    PublicUrl(public_url).install(app)
    return app


async def _keep_private(request: web.Request, response: web.StreamResponse) -> None:
    response.headers["Cache-Control"] = "no-store"
    response.headers["X-Content-Type-Options"] = "nosniff"
    response.headers["Server"] = "perpro"
