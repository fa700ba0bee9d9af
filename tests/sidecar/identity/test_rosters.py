"""Which rosters a provider takes, and how much of one is in force."""

import asyncio
import json
import secrets
import time
from dataclasses import replace

import pytest

from perpro import Credentials, SigningKey
from perpro._core.organisations import OrganisationKey
from perpro._files import rosters
from perpro._files.payloads import bare_jwk
from perpro_sidecar.identity import organisations
from tests.companies import Company, make_provider, start_northwind
from tests.minting import unb64

HOOKS = "http://127.0.0.1:1/hooks"


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


@pytest.fixture
async def northwind(fed, monkeypatch):
    monkeypatch.setattr(organisations, "_REST", 0)
    return await start_northwind(fed, urls=[HOOKS])


def id_of(roster):
    return json.loads(unb64(roster.split(".")[1]))["id"]


def refusal(answer):
    return answer.status, answer.json.get("detail")


async def in_force(company, roster):
    answer = await company.fed.call("GET", f"/rosters/{company.name}/{id_of(roster)}")
    return [one["in_force"] for one in answer.json["engines"]]


def ignored(state):
    return [one["cause"] for one in state["engines"][0]["ignored"]]


async def test_each_bad_roster_is_refused_with_its_cause_and_changes_nothing(fed, northwind):
    eve, key, good = northwind["eve"], SigningKey.generate(), northwind.roster()
    await northwind.publish(roster=good)
    stored, ann = fed.sql("sidecar", "SELECT * FROM rosters"), northwind.members[northwind["ann"]]

    def listing(name=eve, **entry):
        return northwind.roster(members={**northwind.members, name: entry})

    def signed_by(other):
        return other.sign(rosters.TYP, json.loads(unb64(northwind.roster().split(".")[1])))

    head, _, signature = good.split(".")
    nobodies = {northwind[f"m{n}"]: {} for n in range(rosters.MAX_MEMBERS + 1)}
    logins = {northwind[name]: {"login": "u"} for name in "ab"}
    bad = [
        ("x.y", 400, "not a compact JWS"),
        ("\u00e9.\u00e9.\u00e9", 400, "base64url"),
        (northwind.provider.token, 400, "'typ'"),
        (f"{head}.{listing().split('.')[1]}.{signature}", 400, "signature does not hold"),
        (northwind.roster(providers="x" * 760_000), 400, "the limit is 1,000,000"),
        (northwind.roster(providers="x" * 2_000_000), 413, ""),
        (northwind.roster(members=nobodies), 400, "5,001 members"),
        (northwind.roster(left=dict.fromkeys(nobodies, 1)), 400, "the limit is 5,000"),
        (listing(**dict.fromkeys(nobodies, 1)), 400, "the limit is 16"),
        (listing(keys=[{"x": [[]] * 70_000}]), 400, "lists and objects"),
        (listing(keys=[{"kty": "RSA", "e": "AQAB", "n": "x" * 5_000}]), 400, "more than 4,096 characters"),
        (listing(**{"x" * 100_000: 1}), 400, "not a known key"),
        (northwind.roster(version=2), 400, "upgrade"),
        (northwind.roster(serial=1 << 53), 400, "serial"),
        (northwind.roster(operators=[eve]), 400, "operators: is not a known key"),
        (listing(secret_hash="x"), 400, "secret_hash: is not a known key"),
        (listing("eve@other.example"), 400, "@northwind.example alone"),
        (listing("manager"), 400, "@northwind.example alone"),
        (listing("eve@other.example@northwind.example"), 400, "@northwind.example alone"),
        (northwind.roster(left={"manager": 1}), 400, "@northwind.example alone"),
        (listing(northwind["e\u202eve"]), 400, "cannot be a name"),
        (listing(northwind["Ann"]), 400, "differ only in case"),
        (listing(keys=ann["keys"]), 400, "have the same key"),
        (listing(retired=[{"key": ann["keys"][0], "until": 1}]), 400, "have the same key"),
        (northwind.roster(members=logins), 400, "have the same login"),
        (listing(keys=[key.to_jwk(private=True)]), 400, "private key"),
        (listing(keys=[{"kty": "EC", "crv": ["P-256"], "x": 1}]), 400, "a key of eve"),
        (listing(keys=[bare_jwk(SigningKey.generate("p521"))]), 400, "must be Ed25519, P-256"),
        (listing(keys=[bare_jwk(key)] * 9, retired=[{"key": bare_jwk(key), "until": 1}] * 8), 400, "more than 16"),
        (listing(northwind["e" * 65]), 400, "cannot be a name"),
        (listing(webhooks=[HOOKS] * 17), 400, "at most 16"),
        (listing(owns=ann["owns"] * 257), 400, "at most 256"),
        (listing(acts_for=["manager"]), 400, "who is not a member"),
        (listing(owns=[{"engine": "jbpm", "workflow": "delivery"}]), 400, "is not admitted"),
        (listing(webhooks=[HOOKS + "/../admin"]), 400, "has not allowed the webhook"),
        (northwind.roster(login={"issuer": HOOKS + "2", "audience": "a"}), 400, "has not allowed the login"),
        (northwind.roster(login={"issuer": HOOKS, "audience": "a", "jwks_uri": HOOKS + "2"}), 400, "has not allowed"),
        (northwind.roster(provider="other.example"), 403, "signed for 'other.example'"),
        (northwind.roster(provider_key=key.thumbprint), 403, "with other keys"),
        (signed_by(OrganisationKey(northwind.name, key)), 401, "has not admitted northwind.example"),
        (signed_by(replace(northwind.key, name="other.example")), 401, "has not admitted other.example"),
        (northwind.roster(serial=1), 409, "is old"),
        (northwind.roster(serial=2), 409, "is old"),
        (northwind.roster(follows={"serial": 1, "ids": [secrets.token_urlsafe(16)]}), 409, "another copy"),
    ]

    answers = [(refusal(await northwind.send(roster)), status, cause) for roster, status, cause in bad]

    assert [one for one in answers if one[0][0] != one[1] or one[2] not in one[0][1] or len(one[0][1]) > 600] == []
    assert (fed.sql("sidecar", "SELECT * FROM rosters"), await in_force(northwind, good)) == (stored, [True])
    assert await northwind.decide(northwind.issue("ann", "bob")) is None


async def test_a_roster_of_the_largest_size_is_taken(northwind):
    for number in range(rosters.MAX_MEMBERS - 3):
        key = {"kty": "OKP", "crv": "Ed25519", "x": secrets.token_urlsafe(32)}
        northwind.members[northwind[f"{number:036}"]] = {"keys": [key]}
    spare = rosters.MAX_SIZE - len(northwind.roster(providers=""))
    roster = northwind.roster(providers="x" * (spare * 3 // 4 - 1))
    assert rosters.MAX_SIZE - 4 < len(roster) <= rosters.MAX_SIZE

    await northwind.publish(roster=roster)

    assert await in_force(northwind, roster) == [True]


async def test_the_newest_can_be_sent_again_and_an_earlier_one_cannot(fed, northwind):
    dans, before = northwind.issue("ann", "dan"), northwind.roster()
    await northwind.publish(roster=before)
    northwind.remove("dan", time.time())
    await northwind.publish(roster=(after := northwind.roster()))

    assert [(await northwind.send(roster)).status for roster in (after, before, f" {after}\n")] == [200, 409, 200]
    assert fed.sql("sidecar", "SELECT token FROM rosters ORDER BY serial")[2:] == [(after,)]
    assert [await in_force(northwind, one) for one in (before, after)] == [[False], [True]]
    assert await northwind.decide(dans) == "bad_credentials"


async def test_a_roster_may_follow_one_whose_answer_was_lost(northwind):
    await northwind.publish(roster=(unanswered := northwind.roster()))

    await northwind.publish(follows={"serial": 1, "ids": [secrets.token_urlsafe(16), id_of(unanswered)]})


async def test_a_new_key_outranks_any_serial_and_shuts_out_the_old_one(northwind):
    stolen = northwind.key
    await northwind.publish(serial=(1 << 53) - 1)
    northwind.key = stolen.succeeded_by(SigningKey.generate())
    await northwind.publish()

    for northwind.key in (stolen, stolen.succeeded_by(SigningKey.generate())):
        status, cause = refusal(await northwind.send(serial=1_000))
        assert (status, "key that has been replaced" in cause) == (409, True)


async def test_an_operator_ends_a_thiefs_fork_by_pinning_the_owners_key(northwind):
    owners, voucher = northwind.key.succeeded_by(SigningKey.generate()), northwind.issue("ann", "bob")
    northwind.key = thiefs = northwind.key.succeeded_by(SigningKey.generate())
    await northwind.publish()
    northwind.key = owners
    assert (await northwind.send()).status == 409

    northwind.admit()

    assert await northwind.decide(voucher) == "bad_credentials"
    await northwind.publish()
    assert await northwind.decide(voucher) is None
    northwind.key = thiefs
    assert (await northwind.send()).status == 401


@pytest.mark.parametrize("sender", ["another provider", "a thief"])
async def test_nobody_else_can_use_up_an_organisations_turns(fed, northwind, monkeypatch, sender):
    theirs = northwind.roster(**({} if sender == "a thief" else {"provider_key": SigningKey.generate().thumbprint}))
    if sender == "a thief":
        northwind.key = northwind.key.succeeded_by(SigningKey.generate())
        await northwind.publish()
    reading, is_held = organisations.reading_roster, True

    def slowly(signer, data, admission):
        while is_held and data == unb64(theirs.split(".")[1]):
            yield None
        yield from reading(signer, data, admission)

    monkeypatch.setattr(organisations, "reading_roster", slowly)
    flood = [asyncio.create_task(northwind.send(theirs)) for _ in range(5)]
    try:
        assert (await next(asyncio.as_completed(flood))).status in (429, 503)
        await northwind.publish()
    finally:
        is_held = False
        await asyncio.gather(*flood)


# More than the admission allows


async def test_a_removal_never_waits_for_an_excess_and_the_excess_is_not_in_force(fed, northwind):
    fed.edit_trust({"engines": {"ruote": {"workflows": {"payroll": {"owners": ["manager"], "actions": ["get"]}}}}})
    dans = northwind.issue("ann", "dan")
    northwind.add("eve", owns=["ruote/payroll"]).remove("dan", time.time())

    (cause,) = ignored(await northwind.publish())

    assert "eve@northwind.example cannot own 'ruote/payroll'" in cause
    assert await northwind.decide(dans) == "bad_credentials"
    assert await northwind.decide(northwind.issue("eve", "bob", ["get"], workflow="payroll")) == "untrusted_root"
    assert ignored(await northwind.add("fay").publish()) == [cause]
    assert (await northwind.add("gus", owns=["ruote/payroll"]).send()).status == 400


async def test_a_narrowed_admission_holds_at_once(northwind):
    voucher = northwind.issue("ann", "bob")
    assert await northwind.decide(voucher) is None

    northwind.admit(workflows=[])

    assert await northwind.decide(voucher) == "untrusted_root"
    assert "is not admitted" in ignored(await northwind.add("eve").publish())[0]
    northwind.admit()
    assert await northwind.decide(voucher) is None


async def test_a_name_in_the_trust_file_beats_the_rosters(fed, northwind):
    eve = northwind["eve"]
    fed.edit_trust({"principals": {eve: {"organisation": "acme", "keys": ["principals/clerk/key.pub.jwk"]}}})
    voucher, in_file = fed.issue(eve), Credentials(eve, key=fed.key("clerk"))
    northwind.add("eve", owns=["ruote/billing"]).members[northwind["bob"]]["acts_for"] = [eve]
    status, cause = refusal(await northwind.send())
    assert (status, "also in the provider's trust file" in cause) == (400, True)

    northwind.remove("dan", time.time())
    northwind.more["left"][eve] = int(time.time())
    await northwind.publish()

    assert [await northwind.decide(voucher, who) for who in (in_file, "eve", "bob")] == [
        None,
        "bad_credentials",
        "wrong_subject",
    ]
    assert await northwind.decide(northwind.issue("eve", "bob")) == "bad_signature"
    assert await northwind.decide(northwind.issue("eve", "bob", key=fed.key("clerk"))) == "untrusted_root"


async def test_the_trust_files_lists_give_a_member_nothing(fed, northwind):
    bob = northwind["bob"]
    ruote = {"operators": [bob], "workflows": {"billing": {"owners": [bob]}}}
    fed.edit_trust({"engines": {"ruote": ruote}, "principals": {"clerk": {"acts_for": [bob]}}})

    assert await northwind.decide(northwind.issue("bob", "dan")) == "untrusted_root"
    assert await northwind.decide(northwind.issue("ann", "bob"), fed.credentials("clerk")) == "wrong_subject"
    assert (await northwind.get("bob", "/engines/ruote/organisations")).status == 403


# The operator


async def test_an_expelled_organisation_is_out_until_it_is_admitted_and_publishes_anew(fed, northwind):
    voucher = northwind.issue("ann", "bob")
    await northwind.publish(roster=(last := northwind.roster()))
    assert await northwind.decide(voucher) is None

    northwind.expel()
    assert (await northwind.decide(voucher), (await northwind.send()).status) == ("bad_credentials", 401)

    northwind.admit(id="second")
    assert ((await northwind.send(last)).status, await in_force(northwind, last)) == (409, [False])
    assert await northwind.decide(voucher) == "bad_credentials"
    await northwind.publish()
    assert await northwind.decide(voucher) is None


async def test_an_operator_lists_the_organisations_page_by_page(fed, northwind):
    Company(fed, northwind.provider, "silent.example").admit()

    first = (await fed.call("GET", "/engines/ruote/organisations?limit=1", who="operator")).json
    second = (await fed.call("GET", first["_links"]["next"]["href"], who="operator")).json

    listed = [one for page in (first, second) for one in page["_embedded"]["organisations"]]
    assert [(one["name"], one.get("members")) for one in listed] == [(northwind.name, 3), ("silent.example", None)]
    assert "next" not in second["_links"]
    assert (await fed.call("GET", "/engines/ruote/organisations", who="manager")).status == 403


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        ({"key": "short"}, "bad_credentials"),
        ({"tenent": "acme"}, "bad_credentials"),
        ({"id": 5}, "bad_credentials"),
        ({"tenant": ["a"]}, "bad_credentials"),
        ({"workflows": "ruote/billing"}, "untrusted_root"),
        ({"workflows": ["ruote/billing", 5, "ruote/gone"], "urls": ["ftp://x"]}, None),
    ],
)
async def test_a_damaged_admission_costs_only_itself(fed, northwind, damage, reason):
    other = Company(fed, northwind.provider, "other.example").admit().add("ann", owns=["ruote/billing"])
    await other.publish()

    fed.edit_trust({"admitted": {other.name: damage}})

    assert await other.decide(other.issue("ann", "ann")) == reason
    assert await northwind.decide(northwind.issue("ann", "bob")) is None
    assert await northwind.decide(fed.issue("clerk", ["get"]), fed.credentials("clerk")) is None
    await northwind.publish()


async def test_a_damaged_card_costs_only_what_it_is_for(fed, northwind):
    voucher, card = northwind.issue("ann", "bob"), fed.folder / "card.jwt"
    (fed.folder / "sub.jwt").write_text("damaged")
    fed.edit_trust({"connected": ["sub.jwt", "missing.jwt"]})
    await northwind.publish()

    card.write_text("damaged")
    (fed.folder / "trust.toml").touch()

    assert (await northwind.decide(voucher), (await northwind.send()).status) == (None, 503)
    card.write_text(northwind.provider.token)
    (fed.folder / "trust.toml").touch()
    await northwind.publish()


async def test_a_roster_that_misses_one_engine_fails_and_can_be_sent_again(fed):
    company = Company(fed, make_provider(fed)).admit().add("ann", owns=["ruote/billing"]).add("dan")
    await fed.start_all()
    await company.publish()
    dans = company.issue("ann", "dan")
    company.remove("dan", time.time())
    await fed.stop("jbpm-sidecar")

    status, cause = refusal(await company.send(roster := company.roster()))

    assert (status, "failed at jbpm, and not at the other" in cause) == (503, True)
    assert await company.decide(dans) == "bad_credentials"
    assert (await fed.call("GET", f"/rosters/{company.name}/{id_of(roster)}")).status == 503
    await fed.start_sidecar("jbpm")
    await fed.start_gateway()
    assert await in_force(company, roster) == [True, False]
    await company.publish(roster=roster)
    assert await in_force(company, roster) == [True, True]


async def add_engine(fed):
    """jbpm, whose sidecar has seen no roster."""
    fed.engines = ["ruote", "jbpm"]
    await fed.start_all()


async def test_a_new_engine_takes_no_roster_that_another_refuses(fed, northwind):
    await northwind.publish(roster=(with_dan := northwind.roster()))
    by_old_key = northwind.roster(serial=99)
    northwind.remove("dan", time.time())
    northwind.key = northwind.key.succeeded_by(SigningKey.generate())
    await northwind.publish(roster=(newest := northwind.roster()))
    await add_engine(fed)

    for old in (with_dan, by_old_key):
        assert (await northwind.send(old)).status == 409
        assert await in_force(northwind, old) == [False, False]
    await fed.stop("ruote-sidecar")
    assert (await northwind.send(with_dan)).status == 503
    await fed.start_all()
    assert await in_force(northwind, with_dan) == [False, False]
    await northwind.publish(roster=newest)
    assert await in_force(northwind, newest) == [True, True]


async def test_a_new_engine_takes_a_roster_whose_admission_has_been_narrowed(fed, northwind):
    northwind.admit(workflows=())
    await add_engine(fed)

    state = await northwind.publish(roster=(roster := northwind.roster()))

    assert await in_force(northwind, roster) == [True, True]
    assert "cannot own" in state["engines"][1]["ignored"][0]["cause"]


@pytest.mark.parametrize(
    "entry",
    [
        '[principals."{}"]\norganisation = "northwind.example"\nrequire_dpo = true',
        '[principals."{}"]\norganisation = northwind',
        '[principals."{}]\norganisation = "northwind.example"',
        '[principals.{}]\norganisation = "northwind.example"',
        '[principals.\u201c{}\u201d]\norganisation = "northwind.example"',
        '[principal."{}"]\norganisation = "northwind.example"',
        '[principals]\n"{}" = {{ organisation = 5 }}',
    ],
)
async def test_a_fault_in_the_trust_file_hands_no_name_to_a_roster(fed, northwind, entry):
    trust, bobs, dans = fed.folder / "trust.toml", northwind.issue("ann", "bob"), northwind.issue("ann", "dan")
    mention = f'# "{northwind["dan"]}" = has moved over\n'

    trust.write_text(f"{mention}{trust.read_text()}\n[engines.x]\n{entry.format(northwind['bob'])}\n")

    assert (await northwind.decide(bobs), await northwind.decide(dans)) == ("bad_credentials", None)


async def test_no_key_and_no_part_of_a_roster_reaches_a_log(fed, northwind, caplog, capfd):
    key, good = SigningKey.generate().to_jwk(private=True), northwind.roster()
    careless = northwind.roster(members={northwind["eve"]: {"keys": [key]}})
    answers = [await northwind.send(roster) for roster in (good, careless, good[:-4])]
    await in_force(northwind, good)
    await fed.alter("sidecar", "UPDATE rosters SET token = token || 'AA'")
    await fed.start_sidecar()

    written = json.dumps([fed.audit(), caplog.text, *capfd.readouterr(), *(answer.text for answer in answers)])

    assert "a stored roster cannot be read" in written
    assert [record["organisation"] for record in fed.audit() if record.get("members")] == [northwind.name] * 2
    parts = [part[:40] for roster in (good, careless) for part in roster.split(".")]
    assert [one for one in (key["d"], key["x"], id_of(good), *parts) if one in written] == []
    assert await northwind.decide(northwind.issue("ann", "bob")) == "bad_credentials"
