"""Where the demo's webhooks arrive."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Any

from aiohttp import web
from standardwebhooks import Webhook, WebhookVerificationError

from perpro._service.http import serving


@dataclass
class Receiver:
    url: str = ""
    secret: str | None = None
    reports: list[dict[str, Any]] = field(default_factory=list)
    """Those whose signature held."""

    async def receive(self, request: web.Request) -> web.Response:
        if self.secret is None:
            return web.Response(status=503)
        try:
            self.reports.append(Webhook(self.secret).verify(await request.read(), dict(request.headers))["data"])
        except WebhookVerificationError:
            return web.Response(status=401)
        return web.Response(status=204)


@asynccontextmanager
async def receiving_webhooks() -> AsyncIterator[Receiver]:
    receiver, app = Receiver(), web.Application()
    app.router.add_post("/progress", receiver.receive)
    async with serving(app, "127.0.0.1:0") as address:
        receiver.url = f"http://{address}/progress"
        yield receiver
