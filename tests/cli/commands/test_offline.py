from pathlib import Path

import pytest

import perpro
from tests import minting

ISSUE = (
    "issue --as principals/manager --to accountant --engine ruote --workflow billing --actions start,inspect --for 14d"
)
DELEGATE = "delegate root.voucher --as principals/accountant --to clerk"
VERIFY = "verify --trust trust.toml --sealing-key engines/ruote/sealing.jwk --engine ruote --workflow billing"


@pytest.fixture
async def chain(run):
    await run(f"{ISSUE} -o root.voucher")
    await run(f"{DELEGATE} --actions inspect --for 2h -o leaf.voucher")


async def test_a_holder_sees_a_table_with_no_ancestor_in_it(run, chain):
    table = (await run("show leaf.voucher")).stdout
    claims = (await run.json("show leaf.voucher"))["claims"]

    assert all(text in table for text in ("accountant", "clerk", "billing on ruote", "inspect", "Expires", "sealed"))
    assert "manager" not in table
    assert claims["exp"] - claims["iat"] == 7_200


async def test_the_operator_sees_the_chain_as_a_tree(run, chain):
    tree = (await run(f"{VERIFY} leaf.voucher --action inspect")).stdout
    result = await run.json(f"{VERIFY} leaf.voucher --action inspect")

    assert (
        tree.index("manager → accountant: start, inspect")
        < tree.index("accountant → clerk: inspect")
        < tree.index("Allowed")
    )
    assert (result["allowed"], result["reason"], len(result["chain"])) == (True, None, 2)


async def test_a_denial_exits_1_and_says_what_to_do(run, chain):
    text = (await run(f"{VERIFY} leaf.voucher --action start", status=1)).stdout
    result = await run.json(f"{VERIFY} leaf.voucher --action start", status=1)

    assert "Denied (action_not_granted)" in text
    assert "Ask 'accountant' for one that does." in text
    assert (result["allowed"], result["reason"]) == (False, "action_not_granted")


async def test_the_link_at_fault_is_marked(fed, run):
    Path("bad.voucher").write_text(fed.delegate(fed.issue("accountant", issuer="clerk"), "clerk").token)

    assert (
        "✗ the trust file does not make clerk an owner" in (await run(f"{VERIFY} bad.voucher --action get", 1)).stdout
    )


@pytest.mark.parametrize("content", ["", "nonsense", "a.b.c", "é"])
async def test_a_file_that_is_no_voucher_is_denied_by_verify_and_an_error_elsewhere(run, content):
    Path("x").write_text(content)

    assert (await run.json(f"{VERIFY} x --action get", status=1))["reason"] == "malformed"
    assert "x: not a voucher" in (await run("show x", status=2)).stderr


async def test_with_no_file_named_the_token_alone_is_the_output(run):
    token = (await run(ISSUE)).stdout

    assert perpro.Voucher(token.strip()).unverified.subject == "accountant"
    assert "accountant" in (await run("show -", stdin=token.encode("utf-16"))).stdout


async def test_clamping_is_told_and_widening_is_denied(run, chain):
    assert "ends with its parent" in (await run(f"{DELEGATE} --for 30d")).stderr
    assert (await run.json(f"{DELEGATE} --actions abort", status=1))["reason"] == "rights_exceeded"
    assert (await run.json(f"{DELEGATE} --as principals/clerk", status=1))["reason"] == "wrong_subject"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (ISSUE.replace("14d", "14"), "'14' is not a duration"),
        (ISSUE.replace("principals/manager", "nobody"), "is not a principal's folder"),
        (f"{ISSUE} --send", "did not answer"),
        ("show nothing.voucher", "nothing.voucher: cannot be read"),
        (f"{VERIFY.replace('sealing.jwk', 'sealing.pub.jwk')} trust.toml --action get", "holds a public key"),
        ("revoke --as principals/manager", "name a voucher file; or --id and --engine; or --all"),
        ("revoke --as principals/manager --to clerk", "name a voucher file"),
        ("revoke --as principals/manager --all trust.toml", "name a voucher file"),
        ("init new --postgres mysql://x", "--postgres takes a URL"),
        ("enrol x --trust trust.toml --organisation acme --webhook ftp://x", "whole http or https URL"),
        ("init .", "is not an empty folder"),
        ("sidecar --config gateway.toml", "gateway.toml: engine: is missing"),
        ("enrol clerk --trust trust.toml --organisation acme", "enrolled already"),
        ("enrol ../x --trust trust.toml --organisation acme", "cannot name a folder"),
        ("enrol a:b --trust trust.toml --organisation acme", "cannot hold a colon"),
        ("enrol x --trust trust.toml --organisation acme --gateway nowhere", "write a URL"),
    ],
    ids=lambda value: value[-30:],
)
async def test_a_usage_error_exits_2_names_the_cause_and_changes_nothing(fed, run, line, cause):
    before = {path: path.read_bytes() for path in fed.folder.rglob("*") if path.is_file()}

    assert cause in (await run(line, status=2)).stderr
    assert {path: path.read_bytes() for path in fed.folder.rglob("*") if path.is_file()} == before


async def test_private_files_are_0600_and_never_overwritten(fed, run, chain):
    await run("keygen new.jwk --sealing --suite p384")
    patterns = (
        "*.voucher",
        "new.jwk",
        "principals/*/key.jwk",
        "principals/*/secret",
        "engines/*/sealing.jwk",
        "engines/*/password",
    )
    private = {path: path.read_text() for pattern in patterns for path in fed.folder.glob(pattern)}

    for line in (f"{ISSUE} -o root.voucher", "keygen new.jwk", "keygen principals/clerk/key.jwk"):
        assert "already exists" in (await run(line, status=2)).stderr

    assert len(private) == 22
    assert {path: path.read_text() for path in private} == private
    assert {path.stat().st_mode & 0o777 for path in private} == {0o600}
    assert perpro.load_sealing_key("new.pub.jwk").to_jwk()["crv"] == "P-384"


async def test_enrolling_with_ones_own_key_keeps_it_away_from_the_operator(fed, run, chain):
    await run("keygen mine.jwk")

    await run("enrol zoë@example.com --trust trust.toml --organisation acme --public-key mine.pub.jwk --acts-for clerk")

    trust = perpro.load_trust("trust.toml")
    assert trust.authenticate(fed.credentials("zoë@example.com"))
    assert trust.principals["zoë@example.com"].keys[0].kid == perpro.load_signing_key("mine.jwk").kid
    assert not Path("principals/zoë@example.com/key.jwk").exists()
    assert Path("trust.toml").read_text().startswith("# Who exists")


async def test_names_are_text_not_markup(fed, run):
    name = "[bold red]x[/] :smile: [/oops]"
    Path("x").write_text(minting.sign(minting.claims(name, name, wfi=name), fed.key("manager")))

    assert (await run("show x")).stdout.count(name) == 3
    assert (await run(f"{VERIFY} x --action get", status=1)).stdout.count(name) == 3
