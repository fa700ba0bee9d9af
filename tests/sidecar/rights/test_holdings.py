"""Who holds what, through a gateway. The manager, accountant, clerk and Ann's colleagues are each one organisation."""

import json
import time
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

import perpro
from perpro import Budget, Condition, FourEyes, ServiceError, SigningKey, Uses
from perpro._core.link import Link
from tests.companies import earlier, start_northwind
from tests.federation import listed, replace_key

DAY = 86_400
OUTSIDER, OTHER_OUTSIDER = "globex-manager", "operator"


@pytest.fixture
def store():
    """tests/sidecar/store/test_sightings.py has what depends on the kind of database."""


@pytest.fixture
async def sidecar(fed):
    fed.engines = ["ruote"]
    await fed.start_engine("ruote")
    client = await fed.start_sidecar()
    await fed.start_gateway()
    return client


@pytest.fixture
def holdings(fed, sidecar):
    async def holdings(who="manager"):
        return await listed((fed.client(who) if isinstance(who, str) else who).holdings("ruote"))

    return holdings


def paths(holdings):
    """Each line by the way to it from the top of the tree."""
    by_id = {one.id: one for one in holdings}

    def path(one):
        return f"{path(by_id[one.parent]) if one.parent else one.issuer}>{one.subject}".replace(
            "@northwind.example", ""
        )

    found = {path(one): one for one in holdings}
    assert len(found) == len(holdings)
    return found


def states(holdings):
    return {path: one.state for path, one in paths(holdings).items()}


def used(holdings):
    return {path: one.last_used_at is not None for path, one in paths(holdings).items()}


def passed_on(fed, voucher, *subjects):
    for subject in subjects:
        voucher = fed.delegate(voucher, subject)
    return voucher


async def renewed(fed, sidecar, voucher, signer, valid_for):
    await sidecar.renew(fed.credentials(voucher.unverified.subject), voucher)
    (item,) = [one for one in await listed(sidecar.inbox(fed.credentials(signer))) if one.request]
    new = perpro.sign_renewal(item.request, fed.key(signer), valid_for=valid_for, sealing_key=fed.sealing_key())
    await sidecar.approve(fed.credentials(signer), item.id, new)
    return new


async def test_an_issuer_sees_down_from_her_own_link_and_revokes_what_she_never_had(fed, sidecar, decide, holdings):
    hers = fed.issue(
        "accountant", ["start", "inspect"], caveats=[Condition("amount", at_most=Decimal("0.1" + "1" * 30))]
    )
    clerks = fed.delegate(hers, "clerk", ["inspect"], valid_for="1d")
    engines, later = fed.delegate(clerks, "jbpm-engine"), datetime.now(UTC) + timedelta(days=1)
    fed.edit_trust({"principals": {"jbpm-engine": {"organisation": "acme"}}})
    await sidecar.deliver(fed.credentials("manager"), fed.issue("clerk", not_before=later))
    assert await decide(fed.issue("manager", ["get"])) == "action_not_granted"
    assert await decide(engines) is None

    lines = paths(await holdings())

    assert {path: (one.state, one.last_used_at is not None) for path, one in lines.items()} == {
        "manager>clerk": ("not_yet_valid", False),
        "manager>accountant": ("live", False),
        "manager>accountant>clerk": ("live", False),
        "manager>accountant>clerk>jbpm-engine": ("live", True),
    }
    line = lines["manager>accountant>clerk"]
    claims = clerks.unverified
    assert (line.voucher_id, line.actions, line.expires_at) == (claims.id, ["inspect"], claims.expires_at)
    assert lines["manager>accountant"].caveats == list(hers.unverified.caveats)
    assert states(await holdings("clerk")) == {"clerk>jbpm-engine": "live"}
    assert await holdings("jbpm-engine") == await holdings("operator") == []
    told = (await fed.call("GET", "/engines/ruote/holdings", who="accountant")).text
    assert [text for text in ("manager", hers.unverified.id, *(one.id for one in lines.values())) if text in told] == []
    for who in ("accountant", "operator"):
        with pytest.raises(ServiceError, match="no such voucher"):
            await fed.client(who).revoke_holding(line)
    assert (await fed.call("DELETE", "/engines/ruote/holdings/a%00", who="manager")).status in (400, 404)

    await fed.client("manager").revoke_holding(line)

    assert [await decide(one) for one in (hers, clerks, engines)] == [None, "revoked", "revoked"]
    assert states(await holdings("clerk")) == {"clerk>jbpm-engine": "revoked"}
    fed.ahead = 32 * DAY
    assert set(states(await holdings()).items()) == {("manager>clerk", "expired"), ("manager>accountant", "expired")}


async def test_a_list_is_the_same_whatever_is_above_its_issuer(fed, decide, holdings):
    """The accountant signs the same id under two different chains. Only the later expiry differs."""
    limit, seen = Uses(5, actions=["get"], counter="c" * 43), []
    for parent in (fed.issue("accountant"), passed_on(fed, fed.issue("clerk", depth=5), "manager", "accountant")):
        child = fed.delegate(parent, "clerk", valid_for=f"{len(seen) + 1}d", caveats=[limit])
        link = Link.parse(child.token)
        claims = replace(link.unverified, id="same", parent=link.sealed)
        assert await decide(perpro.Voucher(Link.sign(claims, fed.key("accountant")).token)) is None
        (line,) = await holdings("accountant")
        seen.append(line.model_dump(exclude={"expires_at", "last_used_at"}))

    assert seen[0] == seen[1]
    assert seen[0]["caveats"] == [{"type": "uses", "at_most": 5, "actions": ["get"]}]


async def test_an_issuer_who_is_twice_in_a_chain_sees_it_once_from_her_first_link(fed, decide, holdings):
    assert await decide(passed_on(fed, fed.issue("accountant"), "clerk", "accountant", "manager")) is None

    assert set(paths(await holdings("accountant"))) == {
        "accountant>clerk",
        "accountant>clerk>accountant",
        "accountant>clerk>accountant>manager",
    }


async def test_beyond_her_organisation_she_sees_the_first_subject_alone(fed, decide, holdings):
    theirs = fed.delegate(fed.issue("accountant"), OUTSIDER)
    back = passed_on(fed, theirs, OTHER_OUTSIDER, "accountant", "clerk")
    assert await decide(back) is None

    assert used(await holdings()) == {"manager>accountant": False, f"manager>accountant>{OUTSIDER}": True}
    assert used(await holdings(OUTSIDER)) == {f"{OUTSIDER}>{OTHER_OUTSIDER}": True}
    # It has come back to the accountant, who must not learn that it descends from the one that she sent out.
    assert used(await holdings("accountant")) == {"accountant>clerk": True}
    assert await decide(theirs) is None
    assert used(await holdings("accountant")) == {"accountant>clerk": True, f"accountant>{OUTSIDER}": True}


async def test_a_grant_stays_one_line_through_its_renewals(fed, sidecar, decide, holdings):
    hers = fed.issue("accountant", valid_for="1d")
    assert await decide(fed.delegate(hers, "clerk")) is None
    before = paths(await holdings())

    for days in range(2, 7):
        hers = await renewed(fed, sidecar, hers, "manager", f"{days}d")
    fed.ahead = 2 * DAY

    after = paths(await holdings())
    assert states(after.values()) == {"manager>accountant": "live", "manager>accountant>clerk": "expired"}
    old, new = before["manager>accountant"], after["manager>accountant"]
    assert (new.id, new.first_seen_at, new.voucher_id) == (old.id, old.first_seen_at, hers.unverified.id)
    assert fed.sql("sidecar", f"SELECT count(*) FROM sightings WHERE line = '{new.id}'")[0][0] <= 3


async def test_a_renewal_that_skips_a_holder_is_one_line_and_ends_by_rule_4(fed, sidecar, holdings):
    budget = Budget("amount", 100, actions=["start"])
    hers = fed.issue("accountant", valid_for="1d", caveats=[FourEyes(["start"], ["manager"], unless=[budget])])
    await sidecar.deliver(fed.credentials("manager"), hers)

    new = await renewed(fed, sidecar, fed.delegate(hers, "clerk", caveats=[budget]), "manager", "5d")

    lines = paths(await holdings())
    assert states(lines.values()) == {"manager>accountant": "live", "manager>clerk": "live"}
    assert "counter" in new.unverified.caveats[0]
    assert "counter" not in json.dumps(caveats := lines["manager>clerk"].caveats)
    assert [caveat["type"] for caveat in caveats] == ["budget", hers.unverified.caveats[0]["type"], "held_by"]
    assert caveats[-1] == {"type": "held_by", "principal": "accountant"}
    await fed.client().revoke_holding(lines["manager>accountant"])
    assert states(await holdings()) == {"manager>accountant": "revoked", "manager>clerk": "revoked"}


async def test_a_renewal_tells_nobody_above_its_signer_of_the_outsiders_that_it_skips(fed, sidecar, holdings):
    first = fed.delegate(fed.issue("accountant"), OUTSIDER, valid_for="1d")
    second = fed.delegate(first, OTHER_OUTSIDER, caveats=[Condition("their_secret", equals="x")])

    await renewed(fed, sidecar, fed.delegate(second, "courier-operator"), "accountant", "5d")

    assert paths(await holdings())["manager>accountant>courier-operator"].caveats == []


async def test_a_holder_cannot_hide_a_voucher_behind_another_with_its_id(fed, sidecar, decide, holdings):
    hers = fed.issue("accountant")
    link = Link.parse(fed.delegate(hers, "clerk", ["inspect"], valid_for="1d").token)
    real, now = replace(link.unverified, parent=link.sealed), int(time.time())
    decoy = replace(real, issued_at=now - DAY, expires_at=now + 9 * DAY)
    for claims in (real, decoy, replace(decoy, actions=("get",))):
        await sidecar.deliver(fed.credentials("accountant"), Link.sign(claims, fed.key("accountant")).token)
    fed.ahead = -3_600
    await sidecar.revoke_all(fed.credentials("accountant"), subject="clerk")
    fed.ahead = 0

    found = {(*one.actions, one.state) for one in await holdings() if one.parent}

    assert found == {("inspect", "live"), ("get", "revoked")}


async def test_a_leaver_and_a_lost_key_end_vouchers_and_a_newcomer_inherits_no_list(fed):
    company = await start_northwind(fed)
    await company.add("eve").publish()
    with earlier(60):
        bobs, dans = company.issue("ann", "bob"), company.issue("ann", "dan")
        passed = [company.delegate(bobs, "eve"), company.delegate(dans, "eve")]
    with earlier(-20):
        passed.append(company.delegate(bobs, "ann"))  # dated after he has left
    assert [await company.decide(one) for one in passed] == [None] * 3

    async def holdings(member):
        return states(await listed(company.client(member).holdings("ruote")))

    assert await holdings("bob") == {"bob>eve": "live", "bob>ann": "live"}
    assert await holdings("dan") == {"dan>eve": "live"}
    company.remove("bob", time.time())
    company.new_key("dan", lost_at=time.time())
    await company.add("bob").publish()

    assert await holdings("bob") == {}
    assert await holdings("dan") == {"dan>eve": "revoked"}
    assert {path for path, state in (await holdings("ann")).items() if state == "live"} == {"ann>dan"}
    company.new_key("bob", lost_at=time.time() + 5)
    await company.publish()
    assert await holdings("bob") == {}


async def test_the_list_follows_changes_to_the_trust_file(fed, decide, holdings):
    assert await decide(passed_on(fed, fed.issue("accountant"), "clerk", "manager")) is None
    assert len(await holdings()) == 3

    fed.edit_trust({"principals": {"clerk": {"organisation": "globex"}}})
    replace_key(fed.folder / "principals/accountant/key", SigningKey.generate())

    assert states(await holdings()) == {
        "manager>accountant": "live",
        "manager>accountant>clerk": "revoked",
    }
    assert await holdings("accountant") == []
