"""`GET /progress/{id}` through a gateway, a sidecar and the mock Ruote, each a process."""

import functools
import time
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass

import aiohttp

from benchmarks.measuring import Run, spreads
from benchmarks.site import DEPTH, Site, new_site
from perpro import GatewayClient, Voucher
from perpro._core.credentials import basic_authorization
from perpro._core.proofs import make_proof


@dataclass(frozen=True)
class Inspector:
    site: Site
    session: aiohttp.ClientSession
    url: str
    engine_url: str

    def headers(self, voucher: Voucher) -> dict[str, str]:
        return {"Authorization": basic_authorization(self.site.credentials(voucher)), "Voucher": voucher.token}

    async def get(self, headers: Mapping[str, str], url: str | None = None) -> None:
        async with self.session.get(url or self.url, headers=headers, raise_for_status=True) as response:
            await response.read()

    def decisions(self) -> int:
        return (self.site.home / "audit.jsonl").read_bytes().count(b"\n")


@asynccontextmanager
async def inspecting(site: Site, **limits: int) -> AsyncIterator[Inspector]:
    """With one activation, which waits for its task."""
    async with site.serving("engine") as engine, site.serving("sidecar", limits=limits) as sidecar:
        wiring = {"url": (engine_url := f"http://{engine.address}/_ruote"), "sidecar": sidecar.address}
        engines = {"ruote": site.settings(site.folder / "gateway.toml")["engines"]["ruote"] | wiring}
        database = f"sqlite:///{sidecar.process.pid}.db"
        async with (
            site.serving("gateway", engines=engines, database=database) as gateway,
            aiohttp.ClientSession() as session,
        ):
            url, (root,) = f"http://{gateway.address}", site.chain(1)
            async with GatewayClient(url, site.credentials(root)) as client:
                job = await client.start(root)
                while not (await client.inspect(root, job.id)).steps:
                    pass
            async with session.get(f"{engine_url}/processes", headers={"Accept": "application/json"}) as response:
                (process,) = (await response.json())["processes"]
            yield Inspector(site, session, f"{url}/progress/{job.id}", f"{engine_url}/processes/{process['wfid']}")


async def measure(run: Run) -> None:
    with new_site() as site:
        async with inspecting(site) as inspector:
            chain = site.chain()
            shallow, deep = (inspector.headers(voucher) for voucher in (chain[0], chain[-1]))
            cases = {
                "depth 1": functools.partial(inspector.get, shallow),
                "depth 6": functools.partial(inspector.get, deep),
            }
            await run.interleave("Warming the gateway", 100, cases)
            before = inspector.decisions()
            times = await run.interleave("Inspecting through the gateway", 1_000, cases)
            calls = (inspector.decisions() - before) / sum(map(len, times.values()))

            token, key = chain[-1].token, site.keys[chain[-1].unverified.subject]
            proofs = [make_proof(key, "GET", inspector.url, token, time.time()) for _ in range(run.count(500))]
            ways = {
                "secret": cases[f"depth {DEPTH}"],
                "DPoP": lambda: inspector.get({"Authorization": f"DPoP {token}", "DPoP": proofs.pop()}),
            }
            by_credential = await run.interleave("A secret beside DPoP", 500, ways)
    run.at_most("Gateway at depth 6 / depth 1", times["depth 6"], times["depth 1"], 1.15)
    run.targets[-1].update(sidecar_calls_per_request=calls, met=run.targets[-1]["met"] and calls == 1)
    run.figures["gateway"] = {"microseconds": spreads(times), "by credential": spreads(by_credential)}
