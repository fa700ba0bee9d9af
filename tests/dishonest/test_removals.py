"""A removal always holds: no other fault in the files keeps a deleted key, secret or principal in force."""

import errno
import json
import os
import re

import pytest
import rtoml
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from perpro import Credentials, Denied, GatewayClient, InputError, SealingKey, SigningKey, load_trust
from perpro._core.credentials import hash_secret
from perpro._files.key_files import write_key_pair
from perpro._files.trust_salvage import salvage_trust
from perpro.v1 import voucher_service_pb2 as pb
from perpro_cli.federation.sample import free_ports
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.runtime.loaded_trust import read_gateway_hashes
from tests import minting
from tests.federation import eventually, merge

MANAGERS_KEY = "principals/manager/key.pub.jwk"
LOGIN = {"issuer": "https://login.example", "audience": "perpro"}


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


class Site:
    """A sidecar, and its trust file."""

    def __init__(self, fed):
        self.fed, self.path, self.admin = fed, fed.folder / "trust.toml", f"127.0.0.1:{free_ports(1)[0]}"

    async def start(self, **changes):
        self.sidecar = await self.fed.start_sidecar(admin_listen=self.admin, drain="0s", **changes)
        return self

    def replace(self, old, new):
        text = self.path.read_text()
        assert old in text
        self.path.write_text(text.replace(old, new, 1))

    async def reason(self, voucher, who=None):
        credentials = self.fed.credentials(who or voucher.unverified.subject)
        return (
            await self.sidecar.verify(credentials, voucher, engine="ruote", workflow="billing", action="get")
        ).reason

    async def comes_to(self, reason, voucher):
        async def look():
            return await self.reason(voucher) == reason

        return await eventually(look)

    async def serves_a_bystander(self):
        return await self.reason(self.fed.issue("globex-manager", ["get"], issuer="globex-manager")) is None

    async def is_current(self, what="the trust file and keys"):
        metrics = (await self.fed.http("GET", f"http://{self.admin}/metrics")).text
        return {"1.0": True, "0.0": False}[re.search(f'perpro_files_current{{what="{what}"}} (.*)', metrics)[1]]


@pytest.fixture
async def site(fed):
    return await Site(fed).start()


def billing(**changes):
    return {"engines": {"ruote": {"workflows": {"billing": changes}}}}


def principal(name, **changes):
    return {"principals": {name: changes}}


async def test_no_keys_on_a_principal_who_must_prove_one_ends_the_key_and_later_removals_hold(fed, site, caplog):
    fed.edit_trust(principal("manager", require_dpop=True))
    managers, clerks = fed.issue("accountant"), fed.issue("clerk", issuer="globex-manager")
    assert [await site.reason(managers), await site.reason(clerks), await site.is_current()] == [None, None, True]

    fed.edit_trust(principal("manager", keys=[]))
    assert [await site.reason(managers), await site.reason(clerks)] == ["bad_signature", None]
    assert await site.reason(fed.issue("manager", ["get"], issuer="globex-manager")) == "bad_credentials"

    fed.edit_trust(principal("clerk", secret_hash=[]))
    assert await site.reason(clerks) == "bad_credentials"
    assert not await site.is_current()
    assert "principals.manager.require_dpop" in caplog.text


FAULTS = {
    "an unknown key in the same entry": ("[principals.manager]", "[principals.manager]\ncolour = 1", "manager.colour"),
    "an unknown key in another": ("[principals.operator]", "[principals.operator]\ncolour = 1", "operator.colour"),
    "an unknown key at the top": ("version = 1", "version = 1\ncolour = 1", "colour"),
    "an unknown key of the engine": ("operators =", "operator =", "engines.ruote.operator"),
    "a wrong type": ("[principals.operator]", "[principals.operator]\nacts_for = 5", "operator.acts_for"),
    "a bad owner": ("owners = [", "owners = [5, ", "billing.owners.0"),
    "a misspelt table": ("[principals.operator]", "[principal.operator]", "did you mean 'principals'"),
    "a bad name": ("[principals.operator]", '[principals."a:b"]', "cannot hold a colon"),
    "a lost key file": ("operator/key.pub.jwk", "lost.jwk", "operator.keys"),
    "another engine's lost key": ("jbpm/sealing.pub.jwk", "lost.jwk", "jbpm.sealing_keys"),
    "a twin": ("[principals.accountant]", "[principals.Operator]", "differ only in case"),
    "a tenant in another case": ('"acme"', '"Acme"', "differ only in case"),
    "a login with no provider": ("[principals.operator]", '[principals.operator]\nlogin = "u"', "operator.login"),
    "an unclosed quote": ("[principals.operator]", '[principals.operator]\nlogin = "u', "is not TOML"),
    "an unclosed list": ("[principals.operator]", "[principals.operator]\nacts_for = [", "is not TOML"),
    "an unclosed header": ("[principals.operator]", "[principals.operator", "is not TOML"),
    "a table twice": ("[principals.accountant]", "[principals.operator]", "is not TOML"),
    "a slip at the top": ("version = 1", ":wq\nversion = 1", "is not TOML"),
}


@pytest.mark.parametrize(("old", "new", "place"), FAULTS.values(), ids=FAULTS)
async def test_a_removal_holds_beside_any_fault_and_after_a_restart(fed, site, caplog, old, new, place):
    voucher, good = fed.issue("clerk"), site.path.read_text()

    site.replace(f'"{MANAGERS_KEY}"', "")
    site.replace(old, new)

    for _ in ("reloaded", "restarted"):
        assert await site.reason(voucher) == "bad_signature"
        assert await site.serves_a_bystander()
        assert not await site.is_current()
        await site.start()
    assert place in caplog.text
    with pytest.raises(InputError, match=place):
        load_trust(site.path)
    site.path.write_text(good)
    assert [await site.reason(voucher), await site.is_current()] == [None, True]


@pytest.mark.parametrize("fault", ["\n[principals.new]\nkeys = 5\n", "\n[principals.new]\nkeys = ["])
def test_every_kind_of_removal_is_read_as_it_would_be_without_the_fault(fed, fault):
    path = fed.folder / "trust.toml"
    fed.edit_trust(principal("clerk", acts_for=["manager"], webhooks=["https://a.example"], login="u"))
    fed.edit_trust({"organisations": {"acme": {"login": LOGIN}}})
    members = rtoml.load(path)
    del members["principals"]["accountant"], members["principals"]["clerk"]["login"], members["engines"]["jbpm"]
    merge(members, principal("clerk", acts_for=[], webhooks=[], secret_hash=[], keys=[], login="v"))
    merge(members, principal("ruote-engine", acts_for=[]))
    merge(members, billing(owners=["globex-manager"], actions=["get"]))
    merge(members, {"engines": {"ruote": {"operators": []}}})
    path.write_text(rtoml.dumps(members))
    meant = grants(load_trust(path))

    path.write_text(path.read_text() + fault)

    assert grants(salvage_trust(path).trust) == meant


def grants(trust):
    """Everything that a trust allows, one fact at a time."""
    found = {("provider", name, provider) for name, provider in trust.logins.items()}
    for name, one in trust.principals.items():
        bearer = [] if one.require_dpop else [*one.secret_hashes, *([one.login] if one.login else [])]
        held = [*(key.thumbprint for key in one.keys), *bearer, *one.acts_for, *one.webhooks]
        found |= {("principal", name, one.organisation, what) for what in ("", *held)}
    for name, engine in trust.engines.items():
        found |= {("engine", name, what) for what in (*engine.operators, *(key.kid for key in engine.sealing_keys))}
        for title, workflow in engine.workflows.items():
            found |= {("workflow", name, title, what) for what in (*workflow.owners, *workflow.actions)}
    return found


@settings(max_examples=150, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.data())
def test_damage_that_shows_as_a_fault_never_grants_more(fed, data):
    whole, path = fed.folder / "whole.toml", fed.folder / "trust.toml"
    if not whole.exists():
        fed.edit_trust(principal("clerk", login="u", require_dpop=True) | {"organisations": {"acme": {"login": LOGIN}}})
        whole.write_text(path.read_text())
    text = whole.read_text()
    near = st.integers(-30, 30).map(text.index("require_dpop").__add__)
    at = data.draw(near | st.integers(0, len(text) - 1))
    path.write_text(text[:at] + data.draw(st.sampled_from(["", *'[]"=.,x\n\r', "\n[", '\n["a"]\n'])) + text[at + 1 :])

    try:
        salvaged = salvage_trust(path)
    except InputError:
        return
    # A name that has become another is what the file now says.
    meant = grants(load_trust(whole))
    known = {part for fact in meant for part in fact}
    assert not salvaged.faults or not [fact for fact in grants(salvaged.trust) - meant if set(fact) <= known]


RESTRICTIONS = [
    "require_dpop = true",
    "require_dpo = true",
    'require_dpop = "please"',
    "require_dpop = ture",
    "require_dpop true",
    "require_dpop = true\nrequire_dpop = false",
    "[require_dpop = true",
    '["left over"]\nrequire_dpop = true',
    "# why\rrequire_dpop = true",
    "[principal.clerk]\nrequire_dpop = true",
    "[principals.clerk]\nrequire_dpop = true",
    "[principals.clerk\nrequire_dpop = true",
    "[principals.clerk.options]\nrequire_dpop = true",
    "disabled = true",
]


async def test_a_damaged_restriction_never_lets_a_secret_in(fed, site):
    voucher, good = fed.issue("clerk"), site.path.read_text()
    last = f'secret_hash = "{hash_secret(fed.credentials("clerk").secret)}"'

    for line in RESTRICTIONS:
        site.path.write_text(good)
        assert await site.reason(voucher) is None
        site.replace(last, f"{last}\n{line}")
        assert (await site.reason(voucher), await site.serves_a_bystander()) == ("bad_credentials", True), line


@pytest.mark.parametrize("damage", [{"subject_clam": "oid"}, {"subject_claim": 5}, {"jwks_uri": "ftp://keys"}])
def test_a_damaged_login_provider_does_not_fall_back_on_its_defaults(fed, damage):
    fed.edit_trust({"organisations": {"acme": {"login": LOGIN | damage}, "globex": {"login": LOGIN}}})

    assert set(salvage_trust(fed.folder / "trust.toml").trust.logins) == {"globex"}


def test_a_login_that_two_claim_is_neithers(fed):
    fed.edit_trust({"organisations": {"acme": {"login": LOGIN}}})
    fed.edit_trust({"principals": {"clerk": {"login": "u"}, "manager": {"login": "u"}, "accountant": {"login": "v"}}})

    principals = salvage_trust(fed.folder / "trust.toml").trust.principals

    assert [principals[name].login for name in ("clerk", "manager", "accountant")] == [None, None, "v"]


async def test_one_bad_value_costs_that_value_alone(fed, site):
    own = hash_secret(fed.credentials("clerk").secret)
    fed.edit_trust(principal("clerk", secret_hash=["hunter2", own], webhooks=["ftp://x"], login=5))
    fed.edit_trust(principal("manager", keys=["lost.jwk", 5, MANAGERS_KEY]))

    assert [await site.reason(fed.issue("clerk", ["get"])), await site.is_current()] == [None, False]
    assert "hunter2" not in "".join(salvage_trust(site.path).faults)


@pytest.mark.parametrize("content", [None, "", '{"keys": [', "a set without it"])
async def test_a_key_ends_with_its_file(fed, site, content):
    voucher, path = fed.issue("clerk"), fed.folder / MANAGERS_KEY
    assert await site.reason(voucher) is None

    if content is None:
        path.unlink()
    elif content == "a set without it":
        path.write_text(json.dumps({"keys": [SigningKey.generate().to_jwk(), {"kty": "EC"}]}))
    else:
        path.write_text(content)

    assert await site.comes_to("bad_signature", voucher)
    assert await site.serves_a_bystander()


@pytest.mark.parametrize("around", ["<<<<<<< HEAD\n=======\n{}>>>>>>> old", "/*\n{}*/", "<!--\n{}-->", "// {}"])
async def test_a_key_ends_when_it_is_set_aside_within_its_file(fed, site, around):
    voucher, pem = fed.issue("clerk"), minting.foreign(fed.key("manager")).export_to_pem().decode()
    (path := fed.folder / MANAGERS_KEY).write_text(pem)
    fed.edit_trust({})
    assert await site.reason(voucher) is None

    path.write_text(around.format(pem))

    assert await site.comes_to("bad_signature", voucher)


@pytest.mark.parametrize("line", ["-------", "--- courier ---", "@@@", "\x1b", 'keys = ["principals/*.jwk]'])
async def test_a_stray_line_costs_its_own_table_alone(fed, site, line):
    voucher = fed.issue("clerk")

    site.replace("[principals.manager]", f"[principals.manager]\n{line}")

    assert [await site.reason(voucher), await site.serves_a_bystander()] == ["bad_signature", True]


@pytest.mark.parametrize(("before", "after"), [("BEGIN COMMENT", "END COMMENT"), ("~~~ left in May", "~~~")])
def test_the_tables_between_two_lines_that_are_no_toml_are_lost(fed, before, after):
    path = fed.folder / "trust.toml"
    tables = "".join(f'[principals.{name}]\norganisation = "acme"\n' for name in "abcde")
    for name, line in (("b", before), ("e", after)):
        tables = tables.replace(f"[principals.{name}]", f"{line}\n[principals.{name}]")
    path.write_text(f"{path.read_text()}\n{tables}")

    assert set(salvage_trust(path).trust.principals) & {*"abcde", "manager"} == {"e", "manager"}


async def test_a_retired_sealing_key_opens_nothing_though_its_successor_is_not_held(fed, site):
    child = fed.delegate(fed.issue("accountant"), "clerk")
    assert await site.reason(child) is None
    write_key_pair(SealingKey.generate(), fed.folder / "new.jwk", fed.folder / "new.pub.jwk")

    fed.edit_trust({"engines": {"ruote": {"sealing_keys": ["new.pub.jwk"]}}})

    assert await site.reason(child) == "unavailable"
    assert await site.serves_a_bystander()
    with pytest.raises(Denied, match="unavailable"):
        await site.sidecar.sealing_keys()


@pytest.mark.parametrize("which", ["sealing", "signer"])
async def test_a_removal_holds_beside_a_faulty_private_key(fed, site, which):
    config = fed.settings("unused", "engines/ruote/sidecar.toml", SidecarConfig, {})
    voucher = fed.issue("clerk")

    (config.sealing_keys[0] if which == "sealing" else config.signer.key).write_text("{")
    fed.edit_trust(principal("manager", keys=[]))

    assert await site.reason(voucher) == "bad_signature"
    assert [await site.serves_a_bystander(), await site.is_current()] == [True, False]


def around_the_manager(before, after):
    return lambda text: text.replace("[principals.manager]", f"{before}\n[principals.manager]").replace(
        "[engines.ruote]", f"[principals.last]\n{after}\n[engines.ruote]"
    )


UNKNOWABLE = {
    "missing": None,
    "empty": lambda text: "",
    "half written": lambda text: text[: text.index("[engines") - 9],
    "no engine": lambda text: text.replace("engines.ruote", "engines.other"),
    "a later version": lambda text: text.replace("version = 1", "version = 2"),
    "a damaged version": lambda text: text.replace("version = 1", "version = 2,"),
    "a merge conflict": around_the_manager("<<<<<<< HEAD", "=======\n>>>>>>> removal"),
    "a block comment": around_the_manager("/*", "*/"),
    "a template's comment": around_the_manager("{# left in May", "#}"),
    "a comment that ends in what TOML passes over": around_the_manager("(* left in May", "# *)"),
    "a long string": around_the_manager('"""', '"""'),
}


@pytest.mark.parametrize("damage", UNKNOWABLE.values(), ids=UNKNOWABLE)
async def test_if_nothing_can_be_known_nothing_is_allowed_until_the_file_is_back(fed, site, damage):
    voucher, good = fed.issue("clerk"), site.path.read_text()
    assert await site.reason(voucher) is None

    site.path.write_text(damage(good)) if damage else site.path.unlink()

    assert [await site.reason(voucher), await site.is_current()] == ["unavailable", False]
    assert fed.audit()[-1]["reason"] == "unavailable"
    with pytest.raises(InputError, match=r"trust\.toml"):
        await fed.start_sidecar(name="another")
    site.path.write_text(good)
    assert [await site.reason(voucher), await site.is_current()] == [None, True]


async def test_a_byte_of_another_code_page_in_a_comment_locks_nobody_out(fed, site):
    voucher = fed.issue("clerk")
    site.replace(f'"{MANAGERS_KEY}"', "")

    site.path.write_bytes(site.path.read_bytes() + "# removed by José\n".encode("latin-1"))

    assert [await site.reason(voucher), await site.serves_a_bystander()] == ["bad_signature", True]


@pytest.mark.parametrize("error", [OSError(errno.EMFILE, "Too many open files"), MemoryError()])
async def test_a_reading_that_fails_by_chance_denies_and_is_tried_again(fed, site, monkeypatch, error):
    voucher, real = fed.issue("clerk"), os.open

    def failing(path, *arguments, **options):
        if str(path).endswith("trust.toml"):
            raise error
        return real(path, *arguments, **options)

    site.path.touch()
    with monkeypatch.context() as patch:
        patch.setattr(os, "open", failing)
        assert await site.reason(voucher) == "unavailable"

    assert await site.comes_to(None, voucher)


async def test_an_observer_outlasts_a_fault_but_not_a_removal(fed, site):
    fed.edit_trust(principal("clerk", webhooks=[url := "https://clerk.example/hook"]))
    clerk, good, stub = fed.credentials("clerk"), site.path.read_text(), site.sidecar.stub
    asked = pb.SubscribeRequest(
        credentials=pb.Credentials(principal="clerk", secret=clerk.secret),
        **{"voucher": fed.issue("clerk").token, "engine": "ruote", "workflow": "billing", "action": "inspect"},
        **{"url": url, "resource": "one"},
    )
    again = pb.VerifySubscriptionRequest(ticket=(await stub.Subscribe(asked)).ticket, url=url, resource="one")

    site.replace("[principals.clerk]", "[principals.clerk]\noops")
    with pytest.raises(Denied, match="unavailable"):
        await site.sidecar.verify_subscription(again)
    site.path.write_text(good)
    assert (await site.sidecar.verify_subscription(again)).tenant == "acme"
    fed.edit_trust(principal("clerk", webhooks=[]))
    with pytest.raises(Denied, match="wrong_target"):
        await site.sidecar.verify_subscription(again)


@pytest.mark.parametrize("content", [None, "oops\n", "# {old}\n"])
async def test_a_gateways_hash_ends_with_its_line_whatever_else_the_file_holds(live, content):
    site, path = await Site(live).start(), live.folder / "engines/ruote/gateway-hashes"
    await live.start_gateway()
    gateway = live.closing(
        GatewayClient(f"http://{live.addresses['gateway']}", Credentials("clerk", key=live.key("clerk")))
    )

    async def is_refused():
        try:
            async for _ in gateway.activations(live.issue("clerk")):
                pass
        except Denied as denial:
            return denial.reason == "unavailable"
        return False

    assert not await is_refused()

    path.write_text(content.format(old=path.read_text().strip())) if content else path.unlink()

    assert await eventually(is_refused)
    assert not await site.is_current("the gateways' hashes")


def test_the_hashes_between_two_lines_that_hold_none_are_lost(fed):
    config = fed.settings("unused", "engines/ruote/sidecar.toml", SidecarConfig, {})
    a, b, c, d = map(hash_secret, "abcd")
    config.gateway_secret_hashes.write_text("\n".join([a, "BEGIN OLD", b, "END OLD", c, "# the new one", d]))

    assert read_gateway_hashes(config).value == {a, c, d}


@pytest.mark.parametrize(("other", "kept"), [("my-secret", True), ("<<<<<<< HEAD", False), ("{#", False)])
def test_the_other_gateways_hashes_stay_unless_the_damage_may_cover_them(fed, other, kept):
    config = fed.settings("unused", "engines/ruote/sidecar.toml", SidecarConfig, {})
    config.gateway_secret_hashes.write_text(f"{other}\n{hash_secret('x')}\n")

    read = read_gateway_hashes(config)

    assert read.value == ({hash_secret("x")} if kept else set())
    assert ["line 1" in fault and other not in fault for fault in read.faults] == [True]
