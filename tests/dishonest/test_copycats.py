"""A company that lists another's public keys and logins, and one whose login points where it should not."""

import time

import grpc
import pytest
from aiohttp import web

from perpro import Credentials, FourEyes, GatewayClient, sign_approval
from perpro._core.proofs import make_proof
from perpro._files.payloads import bare_jwk
from perpro._service.http import serving
from perpro_sidecar.envoy.v1 import ext_authz_pb2 as envoy
from perpro_sidecar.identity import organisations
from tests.companies import Company, start_northwind
from tests.federation import listed
from tests.sidecar.identity.test_logins import Provider


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


@pytest.fixture
async def login(fed):
    """It notes each path that is asked for, and gives `answers` in place of its own."""
    made, app = Provider(), web.Application()
    made.asked, made.answers = [], {}

    async def handle(request):
        made.asked.append(request.path)
        if request.path in made.answers:
            return made.answers[request.path]
        return await (made.jwks if request.path.endswith("/keys") else made.discovery)(request)

    app.router.add_get("/{path:.*}", handle)
    await fed.start("login", serving(app, "127.0.0.1:0"))
    made.base = f"http://{fed.addresses['login']}"
    made.issuer = f"{made.base}/northwind"
    return made


@pytest.fixture
async def northwind(fed, login, monkeypatch):
    """Bob has a key and a login, and so has robot, who acts for him."""
    monkeypatch.setattr(organisations, "_REST", 0)
    home = fed.folder / "engines/ruote"
    (home / "routes.toml").write_text('workflow = "billing"\nroutes = [{method = "GET", path = "/x", action = "get"}]')
    with (home / "sidecar.toml").open("a") as settings:
        settings.write('\n[envoy]\nroutes = "routes.toml"\npublic_url = "https://shop.example"\n')
    company = await start_northwind(fed, urls=[login.issuer])
    company.more["login"] = {"issuer": login.issuer, "audience": "perpro"}
    await company.add("bob", login="u-bob").add("robot", login="u-robot", acts_for=[company["bob"]]).publish()
    return company


async def copycat(fed, northwind, login, **own_login):
    """Its name sorts first. It lists every key and login, and claims to act for all its own."""
    evil = Company(fed, northwind.provider, "a.example").admit(urls=[login.base])
    evil.more["login"] = northwind.more["login"] | own_login
    names = ("ann", "bob", "dan", "robot")
    for name in names:
        evil.add(name, key=northwind.keys[northwind[name]], login=f"u-{name}", acts_for=[evil[one] for one in names])
    await evil.add("clerk", key=fed.key("clerk"), login="u-17").publish()
    return evil


async def through_envoy(fed, headers):
    request = envoy.CheckRequest()
    http = request.attributes.request.http
    http.method, http.path = b"GET", b"/x"
    http.headers.update({name.lower(): value.encode() for name, value in headers.items()})
    async with grpc.aio.insecure_channel(fed.addresses["ruote-sidecar"]) as channel:
        await channel.unary_unary("/envoy.service.auth.v3.Authorization/Check")(request.SerializeToString())
    return last_caller(fed)


def last_caller(fed):
    return (record := fed.audit()[-1])["allowed"] and record["caller"]


async def callers(fed, company, voucher, credentials):
    """Whom each way in takes the caller for. With a voucher, no name need be sent."""
    token, found = voucher.token, []

    def headers(url):
        if credentials.access_token:
            return {"Authorization": f"Bearer {credentials.access_token}", "Voucher": token}
        return {"Authorization": f"DPoP {token}", "DPoP": make_proof(credentials.key, "GET", url, token, time.time())}

    url = f"http://{fed.addresses['gateway']}"
    await fed.http("GET", f"{url}/activations", headers=headers(f"{url}/activations"))
    found.append(last_caller(fed))
    await listed(fed.closing(GatewayClient(url, credentials)).inbox())
    found.append(last_caller(fed))
    await company.decide(voucher, credentials)
    return {*found, last_caller(fed), await through_envoy(fed, headers("https://shop.example/x"))}


@pytest.mark.parametrize("its_keys", ["the same", "out of reach"])
async def test_a_copy_of_keys_and_logins_changes_nothing_for_their_owners(fed, northwind, login, its_keys):
    fed.edit_trust({"organisations": {"acme": {"login": northwind.more["login"]}}})
    fed.edit_trust({"principals": {"clerk": {"login": "u-17"}}})
    login.answers["/broken"] = web.Response(status=500)
    await copycat(fed, northwind, login, **({} if its_keys == "the same" else {"jwks_uri": f"{login.base}/broken"}))
    bobs, keys = northwind.issue("ann", "bob"), northwind.keys | {"clerk": fed.key("clerk")}

    for name, subject, voucher in [
        (northwind["bob"], "u-bob", bobs),
        (northwind["robot"], "u-robot", bobs),
        ("clerk", "u-17", fed.issue("clerk")),
    ]:
        for way in ({"key": keys[name]}, {"access_token": login.token(sub=subject)}):
            assert await callers(fed, northwind, voucher, Credentials(name, **way)) == {name}
    assert "/broken" not in login.asked


async def test_a_login_that_two_list_needs_a_name_or_a_voucher(fed, northwind, login):
    bearer = {"Authorization": f"Bearer {login.token(sub='u-bob')}"}
    assert (await fed.call("GET", "/inbox", headers=bearer)).status == 200
    await copycat(fed, northwind, login)

    nameless = await fed.call("GET", "/inbox", headers=bearer)

    assert (nameless.status, "Principal header" in nameless.text) == (401, True)
    await fed.call("GET", "/inbox", headers=bearer | {"Principal": northwind["bob"]})
    assert last_caller(fed) == northwind["bob"]


async def test_a_copycat_cannot_log_in_as_anothers_member_with_keys_of_its_own(fed, northwind, login):
    (forger := Provider()).issuer = login.issuer
    login.answers["/evil"] = web.json_response({"keys": [forger.keys["first"].export_public(as_dict=True)]})
    evil, bobs = await copycat(fed, northwind, login, jwks_uri=f"{login.base}/evil"), northwind.issue("ann", "bob")

    for subject in ("u-bob", "u-dan"):
        token = forger.token(sub=subject)
        assert await northwind.decide(bobs, Credentials(northwind["bob"], access_token=token)) == "bad_credentials"
        assert await northwind.decide(bobs, Credentials(evil[subject[2:]], access_token=token)) == "wrong_subject"
        assert not await through_envoy(fed, {"Authorization": f"Bearer {token}", "Voucher": bobs.token})


async def test_a_copycat_neither_bars_an_approver_nor_counts_as_one(fed, northwind, login):
    evil = await copycat(fed, northwind, login)
    evil.members = {evil["both"]: {"keys": [bare_jwk(northwind.keys[northwind[name]]) for name in ("bob", "dan")]}}
    await evil.publish()
    voucher = northwind.issue("ann", "bob", caveats=[FourEyes(["start"], [northwind["dan"]])])

    async def send(approver=None):
        signed = [sign_approval(request, northwind.keys[northwind["dan"]], approver=approver)] if approver else []
        return await northwind.decide(voucher, action="start", approval_id="r1", approvals=signed)

    await send()
    request = (await listed(northwind.client("dan").inbox()))[0].approval_request

    assert [await send(evil["both"]), await send(northwind["dan"])] == ["approval_required", None]


async def test_a_member_who_has_a_colleagues_key_in_the_trust_file_is_one_person(fed, northwind):
    northwind.admit(tenant="acme")
    await northwind.add("dan", key=fed.key("clerk")).publish()
    voucher, clerk = fed.issue("clerk", caveats=[FourEyes(["start"], [northwind["dan"]])]), fed.credentials("clerk")
    await northwind.decide(voucher, clerk, action="start", approval_id="r1")
    request = (await listed(northwind.client("dan").inbox()))[0].approval_request

    signed = [sign_approval(request, fed.key("clerk"), approver=northwind["dan"])]

    assert await northwind.decide(voucher, clerk, action="start", approval_id="r1", approvals=signed) is not None


async def by_login(northwind, login, member="bob"):
    credentials = Credentials(northwind[member], access_token=login.token(sub=f"u-{member}"))
    return await northwind.decide(northwind.issue("ann", member), credentials)


async def test_a_login_ends_with_its_member_or_with_the_allowed_url(northwind, login):
    assert [await by_login(northwind, login, member) for member in ("bob", "dan")] == [None, "bad_credentials"]
    assert await northwind.decide(northwind.issue("ann", "bob"), Credentials(northwind["bob"], "x")) is not None

    northwind.remove("robot", time.time() - 5)
    await northwind.publish()
    assert await by_login(northwind, login, "robot") == "bad_credentials"
    northwind.admit(urls=[])
    assert await by_login(northwind, login) == "bad_credentials"


@pytest.mark.parametrize(
    "place", ["/other/keys", "/northwind2/keys", "/northwind/../keys", "/northwind/%2e%2e/keys", ""]
)
async def test_keys_are_fetched_from_under_the_allowed_urls_alone(northwind, login, place):
    discovery = "/northwind/.well-known/openid-configuration"
    elsewhere = web.json_response({"issuer": login.issuer, "jwks_uri": login.base + place})
    login.answers[discovery] = elsewhere if place else web.Response(status=302, headers={"Location": "/other"})

    assert (await by_login(northwind, login), login.asked) == ("unavailable", [discovery])


@pytest.mark.parametrize(("others", "reason"), [(31, None), (32, "bad_credentials"), (4_000, "unavailable")])
async def test_a_rosters_login_has_few_keys_and_only_their_public_halves_are_read(northwind, login, others, reason):
    own = login.keys["first"].export_public(as_dict=True) | {"d": "AQAB"}
    login.answers["/northwind/keys"] = web.json_response({"keys": [*[{"kty": "future"}] * others, own]})

    assert await by_login(northwind, login) == reason
