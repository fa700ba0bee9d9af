import asyncio
from pathlib import Path

import pytest
from aiohttp import web

from perpro import InputError, Voucher
from perpro._files.settings import check_settings
from perpro_cli.agent import member_agent
from perpro_cli.agent.policy import Policy
from perpro_cli.agent.renewal_agent import run_agent
from tests.cli.principal import market as markets
from tests.federation import eventually

market, one_provider, impatient = markets.market, markets.one_provider, markets.impatient
pytestmark = pytest.mark.slow

RULE = {"subjects": ["bob"], "workflow": "job", "actions": ["start", "get"], "valid_for": "1d", "total": "10d"}


def agent_for(*engines):
    rules = [{**RULE, "engine": engine} for engine in engines]
    return run_agent(check_settings({"approve": rules}, Policy, Path("ann/agent.toml")))


async def renewal_at(market, run, engine, status=0):
    old = await market.issue("bob", engine)
    await run(f"renew {old.token} --as bob")

    async def answers():
        return [item for item in await market.inbox("bob", status) if item["renews"] == old.unverified.id]

    return Voucher((await eventually(answers))[0]["voucher"])


async def test_the_agent_follows_the_list_and_outlasts_a_provider(one_provider, run, impatient, monkeypatch):
    market, streams = one_provider, set()
    monkeypatch.setattr(member_agent, "REFRESH_EVERY", 0.3)
    market.cut_off()
    with pytest.raises(InputError, match="no connected provider has an engine 'prnit'"):
        await market.fed.start("agent", agent_for("prnit"))
    await market.fed.start("agent", agent_for("print", "ship"))

    await market.connect("shipco")
    assert await market.present("bob", await renewal_at(market, run, "ship")) is None

    await market.fed.stop("shipco")
    assert await market.present("bob", await renewal_at(market, run, "print", 2)) is None

    async def hold_streams(request, relay):
        if request.path.endswith("/stream"):
            streams.add(id(request))
            try:
                await web.StreamResponse(headers={"Content-Type": "text/event-stream"}).prepare(request)
                await asyncio.Event().wait()
            finally:
                streams.remove(id(request))

    async def is_watched(wanted):
        return bool(streams) == wanted

    await market.stand_in_for("shipco", hold_streams)
    await eventually(lambda: is_watched(True))
    await run("org disconnect shipco.example --org org --force")
    await eventually(lambda: is_watched(False))
    await market.fed.stop("agent")
