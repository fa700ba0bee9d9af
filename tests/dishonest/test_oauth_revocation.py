"""No revocation is answered with success while its voucher works."""

import textwrap
from urllib.parse import urlencode

import pytest

from perpro import Condition, SigningKey, issue
from perpro.v1 import voucher_service_pb2 as pb
from tests import minting

COPIES = [
    "{}\n".format,
    " {}\r\n".format,
    "\ufeff{}\u200b".format,
    "Authorization: Bearer {}".format,
    '"{}"'.format,
    lambda token: "".join(f"> {line}\n" for line in textwrap.wrap(token, 72, break_on_hyphens=False)),
]


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


async def revoke(live, text, who="manager"):
    return await live.call("POST", "/oauth/revoke", who=who, data=urlencode({"token": text}))


async def outcome(live, voucher):
    return (await live.call("GET", "/activations", voucher)).json.get("reason", "works")


async def test_a_token_is_read_as_a_voucher_file_is_on_every_route(live):
    sidecar, manager = await live.start_sidecar(), live.credentials("manager")
    await live.start_gateway()
    credentials = pb.Credentials(principal="manager", secret=manager.secret)

    for copy in COPIES:
        vouchers = [live.issue("clerk", engine=engine) for engine in ("jbpm", "jbpm", "ruote")]
        oauth, rest, grpc = (copy(voucher.token) for voucher in vouchers)

        assert (await revoke(live, oauth)).status == 200
        assert (await live.call("POST", "/revocations", who="manager", json={"voucher": rest})).status == 201
        assert (await sidecar.stub.Revoke(pb.RevokeRequest(credentials=credentials, voucher=grpc))).decision.allowed
        assert [await outcome(live, voucher) for voucher in vouchers] == ["revoked"] * 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
async def test_the_bytes_of_a_windows_file_revoke_it(live, encoding):
    voucher = live.issue("clerk")

    answer = await revoke(live, f"{voucher.token}\r\n".encode(encoding))

    assert (answer.status, await outcome(live, voucher)) == (200, "revoked")


@pytest.mark.parametrize("end", ["\n", "\r\n"])
async def test_so_does_what_a_shell_leaves_of_one(live, end):
    voucher = live.issue("clerk")

    answer = await revoke(live, (voucher.token + end).encode("utf-16").replace(b"\0", b""))

    assert (answer.status, await outcome(live, voucher)) == (200, "revoked")


async def test_what_was_not_recorded_is_an_error_that_names_the_cause(live):
    await live.start_sidecar(limits={"voucher_size": 4_096})
    await live.start_gateway()
    target = {"issuer": "manager", "subject": "clerk", "engine": "ruote", "workflow": "billing", "actions": ["get"]}
    token = live.issue("clerk").token
    cases = [
        (issue(live.key("manager"), valid_for="1h", **target | {"engine": "print"}).token, "wrong_target"),
        (issue(SigningKey.generate(), valid_for="1h", **target).token, "bad_signature"),
        (live.issue("clerk", caveats=[Condition("x", equals="y" * 5_000)]).token, "too_large"),
        (minting.sign(minting.claims("manager", "clerk", later="claim"), live.key("manager")), "malformed"),
        (token[: len(token) // 2], "malformed"),
        (token[1:], "malformed"),
        (token + token, "malformed"),
        (f"{token}\n{live.issue('clerk').token}", "bad_request"),
    ]

    answers = [await revoke(live, text, who="clerk") for text, _ in cases]

    assert [answer.problem for answer in answers] == [(400, reason) for _, reason in cases]
    assert {answer.json["error"] for answer in answers} == {"invalid_grant", "invalid_request"}
    assert "Nothing was revoked. The voucher is for the engine 'print'" in answers[0].json["detail"]


def damaged(voucher, old, new):
    header, payload, signature = voucher.token.split(".")
    return ".".join([header, minting.b64(minting.unb64(payload).replace(old.encode(), new.encode(), 1)), signature])


async def test_a_damaged_copy_that_names_another_voucher_revokes_nothing_and_says_so(live):
    voucher = live.issue("clerk")
    other_id, other_issuer = damaged(voucher, voucher.unverified.id, "x"), damaged(voucher, "manager", "nanager")

    for who, text in (("manager", other_id), ("operator", other_id), ("operator", other_issuer)):
        assert (await revoke(live, text, who)).problem == (400, "bad_signature")
        answer = await live.call("POST", "/revocations", who=who, json={"voucher": text})
        assert (answer.json["reason"], "may be damaged" in answer.json["detail"]) == ("bad_signature", True)


@pytest.mark.parametrize("who", ["manager", "operator"])
async def test_a_voucher_whose_key_was_removed_is_revoked_for_when_the_key_comes_back(live, who):
    voucher, trust = live.issue("clerk"), live.folder / "trust.toml"
    before = trust.read_text()
    live.edit_trust({"principals": {"manager": {"keys": []}}})

    assert (await revoke(live, voucher.token, who)).status == 200

    trust.write_text(before)
    assert await outcome(live, voucher) == "revoked"


async def test_text_that_is_no_voucher_gets_the_success_that_the_rfc_asks_for(live):
    other_jwt = minting.sign({"sub": "clerk"}, live.key("manager"), typ="at+jwt")

    answers = [await revoke(live, text) for text in ("rubbish", "a" * 70_000, other_jwt, b"\xff\x00\xfe")]

    assert [answer.status for answer in answers] == [200] * 4
