import asyncio
import json
import shutil
import time
from pathlib import Path

import pytest

import perpro
from perpro import Voucher
from perpro._core.claims import public_claims
from tests.cli.principal import market as markets
from tests.cli.principal.market import PRINT, SHIP, page

market, one_provider = markets.market, markets.one_provider
pytestmark = pytest.mark.slow


async def lose_key(run, member, new_folder=None):
    """The member gets a new key, in their own folder or in a new one."""
    shutil.copy(f"{member}/key.pub.jwk", "lost.pub.jwk")
    if new_folder is None:
        Path(member, "key.jwk").unlink()
    await run(f"org join {new_folder or member} --name {member} --from org")
    await run(f"org add-key {member} --org org --public-key {new_folder or member}/key.pub.jwk")
    await run(f"org lost-key {member} --org org --key lost.pub.jwk")
    Path("lost.pub.jwk").unlink()


async def clock_passes(second):
    """The event loop's timers go by another clock, and may fire a millisecond early."""
    while (left := second - time.time()) > 0:  # noqa: ASYNC110
        await asyncio.sleep(left)


def outcomes(document):
    return {one["claims"]["jti"]: one["outcome"] for one in document["vouchers"]}


async def newest(market, member, old):
    tokens = [Voucher(item["voucher"]) for item in await market.inbox(member) if item["voucher"]]
    (new,) = [one for one in tokens if one.unverified.id == old.unverified.id and one != old]
    return new


async def test_the_folders_record_is_signed_again_with_the_same_claims_once(market, run):
    await market.add("dan")
    root = await market.issue("ann", "ship")
    child = Voucher((await run.json(f"delegate {root.token} --as ann --to bob --if 'amount <= 9.10'"))["voucher"])
    grandchild = Voucher((await run.json(f"delegate {child.token} --as bob --to dan"))["voucher"])
    plain, revoked, leavers = [await market.issue(to, "print") for to in ("bob", "bob", "dan")]
    await run(f"revoke {revoked.token} --as ann")
    assert (await run.json("reissue --as ann"))["vouchers"] == []
    brief = await market.issue("bob", "print", "--for 1s")
    await lose_key(run, "ann")
    await clock_passes(brief.unverified.expires_at)
    assert await market.present("bob", plain, 1)

    done = await run.json("reissue --as ann --out copies")

    again = {one.unverified.id: "reissued" for one in (root, child, plain, leavers)}
    assert outcomes(done) == again | {revoked.unverified.id: "revoked", brief.unverified.id: "expired"}
    for old in (child, plain):
        new = await newest(market, "bob", old)
        assert public_claims(new.unverified) == public_claims(old.unverified)
        assert await market.present("bob", new) is None
        assert new.token + "\n" in [path.read_text() for path in Path("copies").iterdir()]
    assert await market.present("dan", grandchild, 1)
    assert outcomes(await run.json("reissue --as ann")) == {revoked.unverified.id: "revoked"}

    await run(f"revoke --id {plain.unverified.id} --engine print --as ann")
    assert await market.present("bob", await newest(market, "bob", plain), 1) == "revoked"

    await run("org remove dan --org org")
    await lose_key(run, "ann")
    said = (await run("reissue --as ann")).stdout
    assert "They must delegate again" in said
    assert f"{leavers.unverified.id} to dan@northwind.example on {PRINT}: skipped" in said


async def test_from_a_new_device_a_thiefs_voucher_is_never_signed_unasked(market, run):
    await market.add("dan")
    own, asked_for = await market.issue("bob", "print", "--send"), await market.issue("dan", "ship", "--send")
    await clock_passes(safe := int(time.time()) + 1)
    thiefs = await market.issue("dan", "print", "--send")
    await lose_key(run, "ann", "phone")

    unanswered = await run("reissue --as phone", 2)
    assert "nothing is signed" in unanswered.output
    assert all(one.unverified.id in unanswered.stderr for one in (own, asked_for, thiefs))
    assert "cannot be in the future" in (await run("reissue --as phone --before 2999-01-01", 2)).output
    assert {one["outcome"] for one in (await run.json("reissue --as phone --before 1d"))["vouchers"]} == {"left"}
    assert set(outcomes(json.loads((await run("reissue --as phone --json", stdin="n\n" * 3)).stdout)).values()) == {
        "left"
    }

    answered = await run("reissue --as phone --json", stdin="n\nn\ny\n")
    assert list(outcomes(json.loads(answered.stdout)).values()) == ["left", "left", "reissued"]
    done = await run.json(f"reissue --as phone --before @{safe}")

    assert outcomes(done) == {own.unverified.id: "reissued", thiefs.unverified.id: "left"}
    assert await market.present("bob", await newest(market, "bob", own)) is None
    assert await market.present("dan", await newest(market, "dan", asked_for)) is None
    assert [item["voucher"] for item in await market.inbox("dan") if item["engine"] == PRINT] == [thiefs.token]


async def test_a_renewal_that_skips_a_link_is_signed_again_from_the_top(market, run):
    await market.add("dan")
    held = await market.issue("bob", "ship")
    short = Voucher((await run.json(f"delegate {held.token} --as bob --to dan --if 'amount <= 5'"))["voucher"])
    market.fed.ahead = 3700
    await run(f"renew {short.token} --as dan")
    market.fed.ahead = 0
    (request,) = await market.inbox("ann")
    renewed = Voucher((await run.json(f"approve {request['fingerprint']} --as ann --for 2h"))["voucher"])
    await lose_key(run, "ann", "phone")

    shown = await run("reissue --as phone", stdin="y\n")

    assert "And above it, to ann@northwind.example" in shown.stderr
    assert await market.present("dan", await newest(market, "dan", renewed)) is None


async def test_a_provider_cannot_have_anything_signed_for_another_and_one_that_is_down_is_named(market, run):
    key = perpro.SigningKey.generate()

    def made_up(engine, issuer="ann@northwind.example"):
        target = {"engine": engine, "workflow": "job", "actions": ["start"], "valid_for": "1h"}
        return perpro.issue(key, issuer=issuer, subject="ann@northwind.example", **target)

    def child_of(parent):
        return perpro.delegate(parent, key, subject="eve@shipco.example", sealing_key=perpro.SealingKey.generate())

    async def lie(request, relay):
        if request.path.endswith("/lost-vouchers"):
            tokens = {"signed": [one.token for one in signed], "parent": parent and parent.token}
            return page("vouchers", [{"id": "1", "engine": SHIP, "received_at": 1, **tokens}])
        return None

    at_print, at_ship = await market.issue("bob", "print"), await market.issue("bob", "ship")
    await lose_key(run, "ann")
    await market.stand_in_for("shipco", lie)
    for signed, parent in [  # noqa: B007
        ([made_up(PRINT)], None),
        ([child_of(made_up(SHIP))], made_up(PRINT)),
        ([child_of(made_up(SHIP)), made_up(PRINT)], None),
        ([child_of(made_up(SHIP))], None),
        ([made_up(SHIP, "bob@northwind.example")], None),
        ([], None),
    ]:
        done = await run.json("reissue --as ann --before @2", 2)
        assert [one["provider"] for one in done["failed"]] == ["shipco.example"]
        assert "none of its list is believed" in done["failed"][0]["message"]
    assert not any("/delegations" in seen for seen in market.seen)
    assert await market.present("bob", await newest(market, "bob", at_print)) is None

    await market.fed.stop("shipco-front")
    assert (await run.json("reissue --as ann", 2))["complete"] is False
    await market.start_gateway("shipco")
    assert outcomes(await run.json("reissue --as ann")) == {at_ship.unverified.id: "reissued"}


async def test_a_folder_that_is_no_members_is_told_so(run):
    assert "is not a member's folder" in (await run("reissue --as principals/manager", 2)).output
