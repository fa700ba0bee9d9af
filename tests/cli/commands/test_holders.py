import re

import pytest

from perpro import Condition
from perpro_cli.commands import holders
from tests.cli.principal import market as markets
from tests.cli.principal.market import PRINT, SHIP, page

market, one_provider = markets.market, markets.one_provider


async def test_the_tree_shows_state_and_use_and_a_line_can_be_revoked(online, run, monkeypatch):
    monkeypatch.setattr(holders, "_MOST_BY_ONE_HOLDER", 2)
    manager = "holders --as principals/manager"
    assert (await run(manager)).stdout == "No engine has seen a voucher of yours.\n"
    hers = online.issue("accountant", ["get", "start"], caveats=[Condition("note", equals="\x1b[2J\n└─ fake")])
    clerks = online.delegate(hers, "clerk", ["get"])
    assert (await online.call("GET", "/activations", clerks)).status == 200
    for _ in range(3):
        await online.client("accountant").deliver(online.delegate(hers, "manager", ["get"]))
    await online.client().deliver(online.issue("clerk", ["inspect"], engine="jbpm"))

    shown = (await run(manager)).stdout

    assert [line for line in shown.splitlines() if not re.match(r"[ │]*(not used|last used|id|caveat:) ?", line)] == [
        "delivery on jbpm",
        "└─ manager → clerk: inspect [live]",
        "billing on ruote",
        "└─ manager → accountant: get, start [live]",
        "   ├─ accountant → clerk: get [live]",
        "   ├─ accountant → manager: get [live]",
        "   └─ and 2 more, 2 of them live. --json lists them all.",
    ]
    assert (shown.count("last used"), "\x1b" in shown) == (1, False)
    assert len((await run.json(f"{manager} --engine ruote"))["holdings"]) == 5
    line_id = re.search(r"accountant → clerk.*?id (\w+)", shown, re.DOTALL)[1]
    assert "has no line" in (await run(f"{manager} --revoke {line_id} --engine jbpm", 2)).stderr
    assert await run.json(f"{manager} --revoke {line_id}") == {"revoked": clerks.unverified.id, "engine": "ruote"}
    assert (await online.call("GET", "/activations", clerks)).json["reason"] == "revoked"
    assert "accountant → manager: get [live]" in (await run(manager)).stdout
    await online.stop("jbpm-sidecar")
    assert (await run.json(manager, 1))["reason"] == "unavailable"


@pytest.mark.slow
async def test_a_member_asks_every_provider_and_a_partial_list_is_no_success(market, run):
    at_print, _ = [await market.issue("bob", engine, "--send") for engine in ("print", "ship")]
    whole = await run.json("holders --as ann")
    lines = {one["engine"]: one for one in whole["holdings"]}
    assert (whole["complete"], set(lines)) == (True, {PRINT, SHIP})

    async def claim_the_others(request, relay):
        copies = [lines[PRINT], lines[PRINT] | {"engine": SHIP}]
        return page("holdings", copies) if request.path.endswith("/holdings") else None

    await market.stand_in_for("shipco", claim_the_others)
    assert "say which with --engine" in (await run(f"holders --as ann --revoke {lines[PRINT]['id']}", 2)).stderr
    await market.fed.stop("shipco-front")

    partial = await run.json("holders --as ann", 2)
    missed = await run.json(f"holders --as ann --revoke {lines[SHIP]['id']}", 2)

    assert (partial["holdings"], partial["failed"][0]["provider"]) == ([lines[PRINT]], "shipco.example")
    assert (partial["complete"], missed["complete"], missed["revoked"]) == (False, False, None)
    await run(f"holders --as ann --engine print --revoke {lines[PRINT]['id']}")
    assert await market.present("bob", at_print, 1) == "revoked"
