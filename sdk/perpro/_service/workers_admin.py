"""One admin port for several workers: ready when any of them is, with the metrics of each."""

import asyncio
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager

import aiohttp
from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, Metric, generate_latest
from prometheus_client.parser import text_string_to_metric_families

from perpro._service.admin import probes
from perpro._service.http import serving


class _Scraped:
    def __init__(self, pages: Sequence[str | None]) -> None:
        self._pages = pages

    def collect(self) -> list[Metric]:
        families: dict[str, Metric] = {}
        for worker, page in enumerate(self._pages):
            for family in text_string_to_metric_families(page or ""):
                joint = families.setdefault(family.name, Metric(family.name, family.documentation, family.type))
                for sample in family.samples:
                    joint.add_sample(sample.name, {**sample.labels, "worker": str(worker)}, sample.value)
        return list(families.values())


@asynccontextmanager
async def joint_admin(address: str, workers: Sequence[str]) -> AsyncIterator[None]:
    """`workers` are the Unix sockets on which each serves its own."""

    async def ask_each(path: str) -> list[str | None]:
        return await asyncio.gather(*(_get(worker, path) for worker in workers))

    async def is_ready() -> bool:
        return any(await ask_each("/readyz"))

    async def metrics(request: web.Request) -> web.Response:
        registry = CollectorRegistry()
        registry.register(_Scraped(await ask_each("/metrics")))
        return web.Response(body=generate_latest(registry), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async with serving(probes(is_ready, metrics), address):
        yield


async def _get(worker: str, path: str) -> str | None:
    connector, timeout = aiohttp.UnixConnector(worker.removeprefix("unix:")), aiohttp.ClientTimeout(total=0.8)
    try:
        async with (
            aiohttp.ClientSession(connector=connector, timeout=timeout) as session,
            session.get(f"http://worker{path}") as response,
        ):
            return await response.text() if response.ok else None
    except (aiohttp.ClientError, TimeoutError):
        return None
