"""Joiners, leavers and their keys."""

import asyncio
from pathlib import Path

import pytest


async def test_a_name_that_is_given_out_again_inherits_nothing(run, printco):
    old = printco.issue("ann", "dan")
    await run("org remove dan")

    await run("org add dan --public-key spare.pub.jwk")

    assert await printco.outcome(old, key="spare") == "revoked"
    assert await printco.outcome(printco.issue("ann", "dan"), key="spare") == "allowed"


async def test_a_retired_key_keeps_what_it_signed_until_it_is_reported_lost(run, printco):
    before = printco.issue("ann", "dan")
    await run("org add-key ann --public-key spare.pub.jwk --device phone")
    by_phone, own = printco.issue("ann", "dan", key="spare"), printco.issue("ann", "ann", key="spare")

    await run("org retire-key ann --key laptop")
    await asyncio.sleep(1)

    assert await printco.outcome(before) == "allowed"
    assert await printco.outcome(printco.issue("ann", "dan")) == "bad_signature"
    assert (await printco.outcome(own), await printco.outcome(own, key="spare")) == ("bad_credentials", "allowed")
    for _ in range(2):
        await run("org lost-key ann --key ann.pub.jwk")
    assert (await printco.outcome(before), await printco.outcome(by_phone)) == ("bad_signature", "allowed")
    assert "reported lost" in (await run("org add-key dan --public-key ann.pub.jwk", status=2)).stderr


async def test_an_owner_who_is_disallowed_loses_her_roots(run, printco):
    voucher = printco.issue("ann", "dan")
    assert "is not among" in (await run("org disallow ann --owner print/flyer", status=2)).stderr

    await run("org disallow ann --owner print/flyers")

    assert await printco.outcome(voucher) == "untrusted_root"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("add ann --public-key bob.pub.jwk", "is a member already"),
        ("add Ann --public-key bob.pub.jwk", "differ only in case"),
        ("add \u0430nn --public-key bob.pub.jwk", "look alike"),
        ("add bob@evil.example --public-key bob.pub.jwk", "not a name in @northwind.example"),
        ("add 'bob\uff20printco.example' --public-key bob.pub.jwk", "cannot be a name"),
        ("add bob --public-key ann.pub.jwk", "have the same key"),
        ("add bob", "--public-key"),
        ("add bob --login bob-at-work", "has no login yet"),
        ("add bob --public-key bob.pub.jwk --owner flyers", "ENGINE/WORKFLOW"),
        ("add bob --public-key bob.pub.jwk --owner print/flyers", "no connected provider has an engine"),
        ("add bob --public-key bob.pub.jwk --acts-for zoe", "zoe@northwind.example is not a member"),
        ("remove anne", "anne@northwind.example is not a member"),
        ("lost-key ann --key phone", "their keys are"),
        ("add-key ann --public-key bob.pub.jwk --device laptop", "another --device"),
        ("login --issuer https://login.example --audience perpro", "{provider}"),
        ("login --issuer http://login.example", "https"),
        ("disconnect printco.example", "not a connected provider"),
    ],
)
async def test_a_bad_change_names_its_cause_and_changes_nothing(run, line, cause):
    await run("org add ann --public-key ann.pub.jwk --device laptop")
    before = Path("northwind/organisation.json").read_text()

    assert cause in (await run(f"org {line}", status=2)).stderr

    assert Path("northwind/organisation.json").read_text() == before


async def test_only_the_public_half_of_a_private_key_is_kept(run):
    added = await run("org add ann --public-key ann.jwk")

    assert "holds a private key" in added.stderr
    assert '"d"' not in Path("northwind/organisation.json").read_text()


async def test_a_login_needs_the_providers_consent(run, printco):
    assert "has not allowed" in (await run("org login --issuer https://login.example/nw", status=2)).stderr
    await printco.admit("--allow-url https://login.example/nw")

    await run("org login --issuer https://login.example/nw")
    await run("org add bob --login bob-at-work")

    assert [one["login"] for one in (await run.json("org list"))["members"]] == [None, "bob-at-work", None]
