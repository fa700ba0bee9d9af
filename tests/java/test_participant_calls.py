"""Runs the HTTP calls that docs/guides/outsourcing.md gives for a Ruote participant."""

import asyncio
import json
import os
import re
from pathlib import Path

import perpro
from tests.federation import listed

PAGE = Path(__file__).parents[2] / "docs/guides/outsourcing.md"


async def test_the_documented_calls_start_inspect_and_renew(live):
    section = PAGE.read_text().partition("## A Ruote participant")[2]
    define, start, inspect, ask, look, acknowledge = re.findall(r"```sh\n(.*?)```", section, re.DOTALL)
    voucher = live.issue("ruote-engine", ["start", "inspect"], engine="jbpm", valid_for="1h")
    variables = {
        "GATEWAY": f"http://{live.addresses['gateway']}",
        "SECRET": live.credentials("ruote-engine").secret,
        "VOUCHER": voucher.token,
        "VISIT": "one visit",
    }

    async def run(call, **more):
        script = (define + call).replace("courier", "jbpm")  # as this federation names that engine
        shell = await asyncio.create_subprocess_exec(
            "sh", "-ec", script, env=os.environ | variables | more, stdout=asyncio.subprocess.PIPE
        )
        out, _ = await shell.communicate()
        assert shell.returncode == 0, out
        return json.loads(out or "null")

    job = (await run(start))["id"]
    assert (await run(start))["id"] == job
    assert (await run(inspect, ID=job))["variables"]["bills"] == 250

    await run(ask)
    manager = live.client()
    [request] = await listed(manager.inbox())
    sealing_key = live.sealing_key("jbpm")
    renewed = perpro.sign_renewal(request.request, live.key("manager"), valid_for="1d", sealing_key=sealing_key)
    await manager.approve(request, renewed)
    [item] = (await run(look))["_embedded"]["items"]
    assert (item["renews_issuer"], item["renews"], item["voucher"]) == ("manager", voucher.unverified.id, renewed.token)
    await run(acknowledge, ITEM=item["id"])
    assert (await run(look))["_embedded"]["items"] == []
