"""The gateway's connections to one engine's pod: mutual TLS, its secret, and the sidecar's replicas."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass

import aiohttp
import grpc

from perpro._files.text import read_secret
from perpro._service.admin import Admin
from perpro._service.reloading import Reloading
from perpro._service.tls import Identity
from perpro_gateway.adapters.contract import EngineSettings
from perpro_gateway.adapters.engine_http import EngineHttp
from perpro_gateway.sidecars.client import Sidecar


@dataclass(frozen=True, slots=True)
class _Keys:
    identity: Identity | None
    secret: str

    @property
    def for_grpc(self) -> grpc.ChannelCredentials | None:
        own = self.identity
        return grpc.ssl_channel_credentials(own.ca, own.key, own.certificate) if own else None


@asynccontextmanager
async def connect(name: str, settings: EngineSettings, admin: Admin) -> AsyncIterator[tuple[Sidecar, EngineHttp]]:
    def load() -> _Keys:
        secret = read_secret(settings.sidecar_secret_file) if settings.sidecar_secret_file else ""
        return _Keys(Identity.load(settings.tls, server=False) if settings.tls else None, secret)

    def use(old: _Keys | None = None) -> None:
        sidecar.use_secret(keys.value.secret)
        if keys.value.identity is not None:
            http.tls = keys.value.identity.context
            if old is not None and old.identity != keys.value.identity:
                sidecar.reconnect(keys.value.for_grpc)

    keys = Reloading(f"the keys for {name}", load, use)
    async with AsyncExitStack() as stack:
        sidecar = await stack.enter_async_context(
            Sidecar(settings.sidecar, engine=name, timeout=settings.sidecar_timeout, tls=keys.value.for_grpc)
        )
        timeout, no_cookies = aiohttp.ClientTimeout(total=settings.timeout), aiohttp.DummyCookieJar()
        session = await stack.enter_async_context(aiohttp.ClientSession(timeout=timeout, cookie_jar=no_cookies))
        http = EngineHttp(session, settings.url)
        use()
        admin.report(keys)
        await stack.enter_async_context(keys.following())
        yield sidecar, http
