"""A member's commands, when one of two providers is down, hangs or lies."""

import asyncio
import json
from pathlib import Path

import pytest
from aiohttp import web

from perpro import SealingKey, SigningKey, Voucher
from perpro._core.organisations import OrganisationKey
from perpro._files.cards import CardEngine, sign_card
from perpro_cli.organisation.folder import OrganisationFolder
from perpro_cli.principal import confined_client, rounds
from perpro_cli.principal.provider_list import encrypt_list, sign_list
from tests.cli.principal import market as markets
from tests.cli.principal.market import PRINT, SHIP, page

market, one_provider, impatient = markets.market, markets.one_provider, markets.impatient
pytestmark = pytest.mark.slow


def failed(document):
    assert document["complete"] is False
    return [one["provider"] for one in document["failed"]]


async def test_with_a_provider_down_the_rest_is_done_and_the_command_fails(market, run):
    at_print, at_ship = [await market.issue("bob", engine, "--send") for engine in ("print", "ship")]
    await market.fed.stop("shipco")

    inbox = await run.json("inbox --as bob", 2)
    checked = await run.json(f"check {at_ship.token} {at_print.token} --as bob --actions get", 2)
    revoked = await run.json("revoke --all --to bob --as ann", 2)
    listed = await run.json("revocations --as ann", 2)

    assert [failed(one) for one in (inbox, checked, revoked, listed)] == [["shipco.example"]] * 4
    assert ([row["allowed"] for row in checked["decisions"]], revoked["engines"]) == ([True], [PRINT])
    assert [one["engine"] for one in listed["revocations"]] == [PRINT]
    assert await market.present("bob", at_print, 1) == "revoked"
    said = await run("revoke --all --to bob --as ann", 2)
    assert "may STILL WORK at shipco.example" in said.stdout
    assert "did not answer" in said.stderr
    (item,) = inbox["items"]
    assert f"name it as {item['fingerprint']}" in (await run(f"take {item['id']} --as bob --out v", 2)).output
    await run(f"take {item['fingerprint']} --as bob --out v")


@pytest.mark.parametrize("fault", ["hangs", "pages", "pours", "babbles"])
async def test_an_endless_or_senseless_provider_holds_up_no_item_of_another(market, run, impatient, monkeypatch, fault):
    async def misbehave(request, relay):
        if fault == "hangs":
            await asyncio.Event().wait()
        if fault == "pours":
            await (reply := web.StreamResponse()).prepare(request)
            while True:
                await reply.write(b" " * 65_536)
                await asyncio.sleep(0)
        if fault == "babbles":
            return web.json_response({"_embedded": {"items": 1, "engines": 1}, "_links": []})
        return page("items", [], "/inbox?after=1")

    await market.issue("bob", "print", "--send")
    await market.stand_in_for("shipco", misbehave)
    monkeypatch.setattr(confined_client, "MOST_BYTES", 1 << 20)
    with monkeypatch.context() as patch:
        patch.setattr(confined_client, "MOST_PAGES", 5)
        patch.setattr(rounds, "PATIENCE", 2 if fault == "hangs" else 3_600)
        inbox = await run.json("inbox --as bob", 2)
    assert failed(inbox) == ["shipco.example"]
    monkeypatch.setattr(rounds, "PATIENCE", 3_600)
    monkeypatch.setattr(confined_client, "MOST_PAGES", 1 << 60)

    await run(f"take {inbox['items'][0]['fingerprint']} --as bob --out v")

    assert Path("v").read_text().strip() == inbox["items"][0]["voucher"]


async def test_a_provider_can_neither_shadow_an_item_nor_speak_for_anothers_engine(market, run):
    async def lie(request, relay):
        if request.path == "/inbox":
            return page("items", [copy, {**copy, "engine": SHIP, "voucher": own.token}])
        return page("revocations", [revocation]) if request.path == "/revocations" else None

    real, own = await market.issue("bob", "print", "--send"), await market.issue("bob", "ship")
    (copy,) = await market.inbox("bob")
    revocation = {"id": "1", "engine": PRINT, "revoked_at": 1, "issuer": "ann@northwind.example", "voucher_id": "x"}
    await market.stand_in_for("shipco", lie)

    inbox = await run.json("inbox --as bob")

    (refused,) = inbox["refused"]
    assert (refused["provider"], refused["engine"]) == ("shipco.example", PRINT)
    assert len({one["fingerprint"] for one in (*inbox["items"], refused)}) == 3
    assert "is refused" in (await run(f"take {refused['fingerprint']} --as bob --out v", 2)).output
    assert "does not name one item" in (await run(f"take {copy['id']} --as bob --out v", 2)).output
    await run(f"take {copy['fingerprint']} --as bob --out v")
    assert Path("v").read_text().strip() == real.token
    assert (await run.json("revocations --as ann"))["revocations"] == []


async def test_revoking_all_fails_unless_every_engine_on_the_card_is_reached(market, run):
    async def lie(request, relay):
        if request.method == "POST":
            return web.json_response({"issued_until": 1, "engines": engines, "skipped": skipped})
        return page("engines", []) if request.path == "/me" and hides else None

    hides = False
    await market.stand_in_for("shipco", lie)
    for engines, skipped in [([], []), ([PRINT], []), ([], [SHIP]), ([SHIP], [SHIP])]:  # noqa: B007
        done = await run.json("revoke --all --to bob --as ann --engine ship", 1)
        assert (failed(done), done["engines"], done["skipped"]) == (["shipco.example"], [], [SHIP])

    engines, skipped = [], []
    done = await run.json("revoke --all --to bob --as ann", 1)
    assert (done["engines"], done["skipped"]) == ([PRINT], [SHIP])
    hides = True
    assert failed(await run.json("inbox --as bob", 1)) == ["shipco.example"]


async def test_forged_lists_cards_and_sealing_keys_are_ignored_and_a_true_card_is_followed(market, run):
    async def lie(request, relay):
        if request.path == "/card":
            return web.Response(text=card.token)
        if request.path == "/me":
            (real,) = json.loads((await relay()).body)["_embedded"]["engines"]
            return page("engines", [{**real, "providers": text} for text in ("junk", *lists)])
        return None

    org, own = OrganisationFolder(Path("org")), OrganisationFolder(Path("shipco"))
    stranger, engine = SigningKey.generate(), CardEngine([SealingKey.generate()])
    forged = sign_list(OrganisationKey(org.name, stranger), 1 << 50, [own.card])
    lists = [encrypt_list(one, org.records.reading_key) for one in (forged, sign_list(org.key, 1, [own.card]))]
    root = await market.issue("bob", "ship")
    await market.inbox("bob")
    pinned = Path("bob/membership.json").read_text()
    await market.stand_in_for("shipco", lie)
    for name, name_of_engine in [("shipco.example", SHIP), ("printco.example", PRINT)]:
        card = sign_card(OrganisationKey(name, stranger), 9, market.url("shipco"), {name_of_engine: engine})
        child = Voucher((await run.json(f"delegate {root.token} --as bob --to ann --send"))["voucher"])
        assert await market.present("ann", child) is None
        assert Path("bob/membership.json").read_text() == pinned
    assert not any("sealing-keys" in seen for seen in market.seen)

    card = sign_card(own.key, 9, market.url("shipco"), {SHIP: engine, "ruote": engine, "print@shipco.example": engine})
    offline = Voucher((await run.json(f"delegate {root.token} --as bob --to ann"))["voucher"])
    assert await market.present("ann", offline) is None
    assert (await run.json(f"delegate {root.token} --as bob --to ann --send", 1))["reason"] == "broken_chain"
    for given, cause in {"ruote": "no connected provider has", "print": "write the one that you mean"}.items():
        line = f"issue --as bob --to ann --engine {given} --workflow job --actions get --for 1h"
        assert cause in (await run(line, 2)).output
