"""The handler as a member of its provider's roster, at the gateways of two other companies."""

import asyncio
from contextlib import AsyncExitStack

import aiohttp
import pytest

from tests.e2e.company_folders import Folders
from tests.java import processes
from tests.java.driving import Kie
from tests.java.handler_server import build_handler, configure_handler
from tests.kie_server import KieServer

PRINT, SHIP, BIND = "print@printco.example", "ship@courier.example", "bind@bindery.example"
STEPS = {
    "Start": {"action": "start", "engine": BIND, "workflow": "work", "activation": "job"},
    "Delegate": {"action": "start", "engine": SHIP, "workflow": "work", "activation": "job"}
    | {"hand_over": [BIND], "hand_to": SHIP},
}


@pytest.mark.timeout(400)
async def test_each_voucher_goes_to_its_own_engines_gateway_under_the_key_on_the_card(tmp_path, forks):
    async with aiohttp.ClientSession() as session, AsyncExitStack() as stack:
        folders = stack.enter_context(Folders(tmp_path, forks))
        for company, engine in (("printco", "print"), ("courier", "ship"), ("bindery", "bind")):
            folders.provider(company, engine, "work", [["participant", {"ref": "do"}, []]])
        for company, engine in (("courier", "ship"), ("bindery", "bind")):
            folders.perpro(f"provider admit printco/card.jwt --provider {company} --workflow {engine}/work --yes")
        folders.up("courier", "bindery")
        for company in ("courier", "bindery"):
            folders.perpro(f"org connect {company}/card.jwt --org printco --yes")
        folders.join("pat", "printco", "--owner ship/work --owner bind/work")
        grant = "--workflow work --actions start --for 1h"
        vouchers = [folders.voucher(f"issue --as pat --to {PRINT} --engine {one} {grant}") for one in (SHIP, BIND)]

        gateways = {SHIP: folders.urls["courier"], BIND: folders.urls["bindery"]}
        settings = {"principal": PRINT, "key_file": "principals/print/key.jwk", "gateways": gateways, "steps": STEPS}
        properties = configure_handler(tmp_path / "printco", settings)
        server = KieServer(tmp_path / "kie-server", classpath=[build_handler()], properties=properties)
        server.publish("com.example:offer:2.0.0", processes.FILES)
        await asyncio.to_thread(stack.enter_context, server)
        kie = Kie(server, session)
        await kie.deploy("own")

        for process, company, engine in (("start", "bindery", "bind"), ("delegate", "courier", "ship")):
            assert (await kie.done(await kie.run(process, vouchers)))["job"]
            (start,) = folders.decisions(company, engine, "start")
            assert (start["caller"], start["allowed"], start["proof_bound"]) == (PRINT, True, True)
