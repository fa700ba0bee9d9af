"""One budget, drawn on by a crowd through two gateways and two sidecars, each a process of its own."""

import asyncio
import subprocess
from collections import Counter
from contextlib import suppress

import aiohttp
import pytest
import rtoml

from perpro import Budget, Denied, ServiceError
from perpro_cli.federation.sample import free_ports
from perpro_engines.ruote.engine import Engine
from tests.e2e.replica import Replica
from tests.federation import eventually

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("forking")]
STARTS, AMOUNT, BUDGET = 200, 250, 15_000
HOLDERS = ("accountant", "clerk", "jbpm-engine")


class Gateway:
    def __init__(self, fed, launcher, name, replicas):
        self._fed, self._launcher, self.name = fed, launcher, name
        fed.addresses[name] = f"127.0.0.1:{free_ports(1)[0]}"
        settings = rtoml.load(fed.folder / "gateway.toml")
        wiring = {"url": fed.engine_url("ruote"), "sidecar": ",".join(one.address for one in replicas)}
        patience = {"timeout": "60s", "sidecar_timeout": "15s"}
        settings |= {
            "listen": fed.addresses[name],
            "engines": {"ruote": settings["engines"]["ruote"] | wiring | patience},
        }
        rtoml.dump(settings, fed.folder / f"{name}.toml")

    async def start(self):
        async def is_ready():
            with suppress(aiohttp.ClientError):
                return (await self._fed.call("GET", "/readyz", gateway=self.name)).status == 200

        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.process = self._launcher.start(
            "perpro", "gateway", "--config", self._fed.folder / f"{self.name}.toml", **quiet
        )
        await eventually(is_ready, 60, pause=0.05)
        return self


class Crowd:
    def __init__(self, fed):
        self._fed = fed
        self.budget = fed.issue("manager", caveats=[Budget("amount", BUDGET)])
        self._vouchers = [fed.delegate(self.budget, name, ["start"]) for name in HOLDERS]
        self._clients = {(name, at): fed.client(name, at) for name in HOLDERS for at in ("one", "two")}
        self.outcomes = Counter()

    async def start(self, number):
        voucher = self._vouchers[number % 3]
        client = self._clients[voucher.unverified.subject, ("one", "two")[number % 2]]
        try:
            await client.start(voucher, {"amount": AMOUNT}, idempotency_key=f"{self.budget.unverified.id} {number}")
        except (Denied, ServiceError) as error:
            self.outcomes[error.reason] += 1
        else:
            self.outcomes["started"] += 1

    async def start_all(self):
        await asyncio.gather(*map(self.start, range(STARTS)))

    async def used(self, replica):
        (balance,) = await replica.client.totals(self._fed.credentials("manager"), self.budget)
        return balance.used


@pytest.fixture
def launched(monkeypatch):
    """The amount of each process that reaches the engine."""
    amounts, launch = [], Engine.launch

    def noting(engine, tree, fields, variables):
        amounts.append(fields["amount"])
        return launch(engine, tree, fields, variables)

    monkeypatch.setattr(Engine, "launch", noting)
    return amounts


async def test_a_crowd_uses_a_budget_up_exactly_and_no_crash_lets_it_pass(fed, launcher, launched):
    await fed.start_engine("ruote")
    replicas = await asyncio.gather(*(Replica(fed, launcher, staleness="1h").start() for _ in range(2)))
    gateways = await asyncio.gather(*(Gateway(fed, launcher, name, replicas).start() for name in ("one", "two")))

    await (crowd := Crowd(fed)).start_all()

    assert crowd.outcomes == {"started": BUDGET // AMOUNT, "caveat_failed": STARTS - BUDGET // AMOUNT}
    assert sum(launched) == await crowd.used(replicas[1]) == BUDGET

    launched.clear()
    starting = asyncio.create_task((crowd := Crowd(fed)).start_all())
    await eventually(lambda: asyncio.sleep(0, launched), 60, pause=0.001)
    for victim in (replicas[0], gateways[0]):
        launcher.kill(victim.process)
    assert not starting.done(), "the crash must come while requests are in flight"
    await starting
    await asyncio.gather(replicas[0].start(), gateways[0].start())
    await crowd.start_all()  # each caller tries again, with the same key

    assert 0 < sum(launched) <= await crowd.used(replicas[1]) <= BUDGET
