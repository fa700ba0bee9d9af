"""Vouchers, dates, names and files as they reach the command line."""

import base64
import json
import shlex
import textwrap
import time
import unicodedata
from datetime import datetime

import pytest

from perpro import load_trust
from perpro_cli.terminal.pasted_arguments import joined_pastes
from tests import minting

ISSUE = "issue --as principals/manager --to clerk --engine ruote --workflow billing --actions start"
JOSE = "josé.müller@example.com"
DECOMPOSED = unicodedata.normalize("NFD", JOSE)

PASTED = {
    "in quotes": '"{}"'.format,
    "in typographic quotes": "\u201c{}\u201d".format,
    "in backticks": "```\n{}\n```".format,
    "after a scheme": "Bearer {}".format,
    "as a header": "Authorization: dpop {}\r\n".format,
    "as curl's header": "'Voucher: {}'".format,
    "a line of JSON": '  "voucher": "{}",'.format,
    "in a letter": lambda token: f"Hello.\n\nHere is your token\n{textwrap.fill(token, 72)}\n\nRegards\nThe manager",
    "in a sentence": "Here it is: {}.".format,
    "with curl's flag": "-H 'Voucher: {}' \\".format,
    "quoted lines, joined": lambda token: "> " + " > ".join(textwrap.wrap(token, 60)),
    "wrapped": lambda token: textwrap.fill(token, 72).replace("\n", "\r\n"),
    "wrapped and quoted": lambda token: textwrap.indent(textwrap.fill(token, 30), "> > "),
    "quoted-printable": lambda token: textwrap.fill(token, 75).replace("\n", "=\r\n"),
    "with unseen breaks": lambda token: "\u200b".join(textwrap.wrap(token, 40)),
    "as --json printed it": lambda token: json.dumps({"voucher": token, "claims": {}}, indent=2),
}


@pytest.mark.parametrize("how", PASTED)
async def test_a_voucher_is_read_as_it_was_pasted(fed, run, how):
    voucher = fed.delegate(fed.issue("accountant"), "clerk")
    text = PASTED[how](voucher.token)
    (fed.folder / "saved").write_text(text + "\r\n", encoding="utf-16")

    shown = [await run(f"show {source} --json", stdin=text) for source in ("saved", "-", shlex.quote(f" {text}"))]

    assert [json.loads(result.stdout)["claims"]["jti"] for result in shown] == [voucher.unverified.id] * 3


async def test_a_pasted_voucher_that_is_cut_off_is_not_repeated(fed, run):
    token = fed.issue().token[:200]

    assert (await run.json(f"show {token}", 2))["message"].startswith("the pasted voucher: not a voucher")


async def test_two_vouchers_in_one_paste_are_not_taken_for_one(fed, run):
    first, second = fed.issue().token, fed.issue().token

    assert "holds 2 vouchers" in (await run("show -", 2, stdin=f"{first}\n{second}")).stderr
    assert joined_pastes(["show", "Authorization:", "DPoP", first, "--json"]) == ["show", first, "--json"]


@pytest.fixture
def in_brussels(monkeypatch):
    monkeypatch.setenv("TZ", "CET-1CEST,M3.5.0,M10.5.0/3")
    time.tzset()
    yield
    monkeypatch.undo()
    time.tzset()


@pytest.mark.usefixtures("in_brussels")
@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ("2099-01-03", "2099-01-03 22:59:59"),
        ("2099-07-03 09:00", "2099-07-03 07:00:00"),
        ("2099-01-03T09:00:30.5z", "2099-01-03 09:00:30"),
        ("2099-01-03 09:00 UTC", "2099-01-03 09:00:00"),
        ("2099-01-03T09:00-0500", "2099-01-03 14:00:00"),
        ("2099-01-03 09:00 Asia/Tokyo", "2099-01-03 00:00:00"),
        ("2099-01-03 9:00", "2099-01-03 08:00:00"),
        ("@4071110400", "2099-01-03 08:00:00"),
    ],
)
async def test_a_date_is_understood_and_said_back(run, given, meant):
    result = await run(f"{ISSUE} --until '{given}' --not-before 2098-01-01 --json")

    claims = json.loads(result.stdout)["claims"]
    assert (claims["exp"], claims["nbf"]) == tuple(
        datetime.fromisoformat(f"{at}Z").timestamp() for at in (meant, "2097-12-31 23:00")
    )
    assert f"{meant} UTC" in result.stderr
    assert "2098-01-01 00:00:00 +0100 in this machine's zone" in result.stderr


@pytest.mark.usefixtures("in_brussels")
@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ("01/02/2099", "the day or the month first"),
        ("4071110400000", "milliseconds"),
        ("2099-02-30", "not a time that exists"),
        ("2099-01-03 09:00 CST", "zone that is unknown or unclear"),
        ("2099-10-25 02:30", "when the clocks change"),
        ("2020-01-01", "would have ended"),
        ("209901031700", "write a date with its dashes"),
        ("2099-01-03 5pm", "is not a time"),
        ("2099-01-03T09:00+01:75", "is not a time"),
        ("soon", "is not a time"),
    ],
)
async def test_an_unclear_date_is_refused(run, given, cause):
    assert cause in (await run.json(f"{ISSUE} --until '{given}'", 2))["message"]


async def test_variables_and_a_secret_are_read_as_powershell_writes_them(online, run):
    home = online.folder / "principals/manager"
    (online.folder / "body.json").write_text(
        '{"engine": "ruote",\r\n"workflow": "billing", "variables": {"to": "Zoë"}}\r\n', "utf-16"
    )
    (online.folder / "held").write_text((voucher := online.issue()).token + "\r\n", "utf-8-sig")
    for path in (home / "secret", home / "principal.toml"):
        path.write_text(path.read_text().replace("\n", "\r\n"), "utf-16")
    (home / "key.jwk").unlink()

    started = await run.json("call POST /activations --as principals/manager --voucher held --data @body.json")

    assert (await online.client().inspect(voucher, started["id"])).variables == {"to": "Zoë"}
    assert (
        "@FILE"
        in (await run.json("call POST /activations --as principals/manager --data {engine:ruote}", 2))["message"]
    )


async def test_a_name_with_accents_is_one_name_everywhere(online, run):
    url = f"http://{online.addresses['gateway']}"
    await run(f"enrol {DECOMPOSED} --trust trust.toml --organisation acme --gateway {url}")
    await run(f"{ISSUE} --to {DECOMPOSED} --actions get --for 1h --send")
    secret = online.credentials(JOSE).secret
    (online.folder / "principals" / JOSE).rename(online.folder / "principals" / DECOMPOSED)  # as a Mac would copy it
    (online.folder / "trust.toml").touch()

    (item,) = (await run.json(f"inbox --as principals/{JOSE}"))["items"]
    now = int(time.time())
    foreign = minting.sign(
        minting.claims("manager", DECOMPOSED, iat=now, exp=now + 99, actions=["get"]), online.key("manager")
    )
    for token in (item["voucher"], foreign):
        for spelling in (JOSE.encode(), DECOMPOSED.encode(), JOSE.encode("latin-1")):
            basic = "Basic " + base64.b64encode(spelling + b":" + secret.encode()).decode()
            assert (
                await online.call("GET", "/activations", headers={"Authorization": basic, "Voucher": token})
            ).status == 200
    assert (online.audit()[-1]["caller"], online.audit()[-1]["chain"][0]["sub"]) == (JOSE, JOSE)

    await run(f"revoke --all --to {DECOMPOSED} --engine ruote --as principals/manager")
    assert (await online.call("GET", "/activations", headers={"Authorization": basic, "Voucher": foreign})).problem == (
        403,
        "revoked",
    )
    for twin, cause in ((JOSE, "enrolled already"), (JOSE.upper(), "differ only in case")):
        assert cause in (await run.json(f"enrol {twin} --trust trust.toml --organisation acme", 2))["message"]
    await run("secrets . --out mounted")
    assert JOSE in load_trust(online.folder / "mounted/perpro-trust/trust.toml").principals


@pytest.mark.parametrize(
    ("file", "old", "new", "suggested"),
    [
        ("gateway.toml", "listen", "listen_address", "listen_address: is not a known key; did you mean 'listen'?"),
        (
            "gateway.toml",
            "password_file",
            "passwordfile",
            "jbpm.passwordfile: is not a known key; did you mean 'password_file'?",
        ),
        ("engines/ruote/sidecar.toml", "leeway", "Leway", "limits.Leway: is not a known key; did you mean 'leeway'?"),
        ("trust.toml", "owners", "owner", "owner: is not a known key; did you mean 'owners'?"),
        ("trust.toml", "secret_hash", "secret", "secret: is not a known key; did you mean 'secret_hash'?"),
        ("trust.toml", '"acme"', '"Acme"', "organisation: 'Acme' and 'acme' differ only in case"),
        (
            "trust.toml",
            "principals.clerk",
            "principals.Manager",
            "principals: 'manager' and 'Manager' differ only in case",
        ),
    ],
)
async def test_a_slip_in_a_file_is_named_with_a_suggestion(fed, run, file, old, new, suggested):
    path = fed.folder / file
    path.write_text(path.read_text().replace(old, new, 1))

    assert suggested in (await run("check-config .", 2)).output


async def test_a_profiles_key_may_be_in_the_environment_and_without_a_key_the_secret_is_used(online, run, monkeypatch):
    home = online.folder / "principals/clerk"
    profile = (home / "principal.toml").read_text()
    (home / "principal.toml").write_text(f'key = "elsewhere.pem"\n{profile}')
    assert await run.json("inbox --as principals/clerk") == {"items": []}

    monkeypatch.setenv("CLERK_KEY", (home / "key.jwk").read_text())
    (home / "principal.toml").write_text(f'key = "env:CLERK_KEY"\n{profile}')
    (home / "secret").unlink()
    assert await run.json("inbox --as principals/clerk") == {"items": []}
