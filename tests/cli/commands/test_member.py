"""A member's commands, across two honest providers."""

import json

from perpro import Voucher
from tests.cli.principal.market import PRINT, SHIP, market, one_provider  # noqa: F401


async def test_a_voucher_at_each_provider_is_sent_taken_passed_on_used_and_revoked(market, run):
    await market.add("dan")
    for engine in ("print", "ship"):
        await market.issue("bob", engine, "--send")
    items = await market.inbox("bob")
    assert [(item["provider"], item["engine"]) for item in items] == [
        ("printco.example", PRINT),
        ("shipco.example", SHIP),
    ]

    held = []
    for engine, name in {"print": items[0]["fingerprint"], "ship": items[1]["id"]}.items():
        await run(f"take {name} --as bob --out {engine}.v")
        held.append(Voucher((await run.json(f"delegate {engine}.v --as bob --to dan --out dan-{engine}.v"))["voucher"]))
        await run(f"send dan-{engine}.v --as bob")
        body = json.dumps({"engine": engine, "workflow": "job"})
        started = await run.json(f"call POST /activations --as dan --voucher dan-{engine}.v --data '{body}'")
        assert started["engine"] == held[-1].unverified.engine
    assert (await market.inbox("bob"), len(await market.inbox("dan"))) == ([], 2)
    checked = await run.json("check dan-ship.v dan-print.v --as dan --actions start")
    assert [(row["file"], row["allowed"]) for row in checked["decisions"]] == [
        ("dan-ship.v", True),
        ("dan-print.v", True),
    ]

    done = await run.json("revoke --all --to dan --as bob")

    assert (done["engines"], done["complete"]) == ([PRINT, SHIP], True)
    assert [await market.present("dan", voucher, 1) for voucher in held] == ["revoked"] * 2
    listed = (await run.json("revocations --as bob"))["revocations"]
    assert [(one["engine"], one["subject"]) for one in listed] == [(e, "dan@northwind.example") for e in (PRINT, SHIP)]
