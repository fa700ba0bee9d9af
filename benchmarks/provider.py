"""A provider as `perpro init` sets one up, with sealing, histories and the audit log, in front of a counted mock."""

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from dataclasses import dataclass
from typing import Any

import aiohttp
import tomlkit

from benchmarks import generators
from benchmarks.site import ACTIONS, Running, Site, new_site, running_module
from perpro import GatewayClient, Voucher, headers_for

VARIABLES = {"amount": 1_250, "customer": "Example Ltd", "invoice": "2026-0042"}


@dataclass(frozen=True)
class Provider:
    site: Site
    engine: Running
    sidecar: Running
    session: aiohttp.ClientSession
    voucher: Voucher
    """Six links."""

    def gateway(self, **changes: Any) -> AbstractAsyncContextManager[Running]:
        wiring = self.site.settings(self.site.folder / "gateway.toml")["engines"]["ruote"]
        wiring |= {"url": f"http://{self.engine.address}/_ruote", "sidecar": self.sidecar.address}
        return self.site.serving("gateway", engines={"ruote": wiring}, **changes)

    def client(self, gateway: Running) -> GatewayClient:
        return GatewayClient(f"http://{gateway.address}", self.site.credentials(self.voucher))

    async def start(self, gateway: Running, count: int) -> list[str]:
        """Gives the ids of that many activations, once each waits for its first task."""
        async with self.client(gateway) as client:
            ids = [(await client.start(self.voucher, VARIABLES)).id for _ in range(count)]
            for one in ids:
                while not (await client.inspect(self.voucher, one)).steps:
                    pass
        return ids

    def headers(self, gateway: Running, path: str) -> dict[str, str]:
        return headers_for(self.site.credentials(self.voucher), self.voucher, "GET", f"http://{gateway.address}{path}")

    async def get(self, server: Running, path: str, count: int, callers: int) -> generators.Sent:
        return await generators.get(server.address, path, [self.headers(server, path)], count, callers)

    async def read(self, gateway: Running, path: str) -> Any:
        async with self.session.get(f"http://{gateway.address}{path}", headers=self.headers(gateway, path)) as answer:
            return await answer.json(content_type=None)

    async def ask_engine(self, path: str, method: str = "GET", body: object = None) -> Any:
        url, headers = f"http://{self.engine.address}{path}", {"Accept": "application/json"}
        async with self.session.request(method, url, json=body, headers=headers) as answer:
            return await answer.json()

    async def engine_requests(self) -> int:
        return int(await self.ask_engine("/requests"))

    async def engine_requests_for(self, gateway: Running, path: str) -> int:
        """The least of three tries, since the gateway also asks of its own accord."""
        counts = []
        for _ in range(3):
            before = await self.engine_requests()
            await self.read(gateway, path)
            counts.append(await self.engine_requests() - before)
        return min(counts)


@asynccontextmanager
async def new_provider(webhooks: Sequence[str] = ()) -> AsyncIterator[Provider]:
    """`webhooks` are the URLs that the voucher's holder may have progress posted to."""
    with new_site() as site:
        voucher = site.chain(actions=(*ACTIONS, "complete"))[-1]
        trust = site.settings(site.folder / "trust.toml")
        trust["principals"][voucher.unverified.subject]["webhooks"] = list(webhooks)
        (site.folder / "trust.toml").write_text(tomlkit.dumps(trust))
        async with (
            running_module("counted_engine") as engine,
            site.serving("sidecar") as sidecar,
            aiohttp.ClientSession(raise_for_status=True) as session,
        ):
            yield Provider(site, engine, sidecar, session, voucher)


async def until(is_so: Callable[[], Awaitable[object]], what: str, every: float = 0.02) -> None:
    try:
        async with asyncio.timeout(300):
            while not await is_so():  # noqa: ASYNC110
                await asyncio.sleep(every)
    except TimeoutError:
        raise SystemExit(f"gave up waiting for {what}") from None
