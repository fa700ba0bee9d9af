import asyncio

import pytest
from authlib.integrations.requests_client import OAuth2Session

from perpro import Condition, FourEyes, OnlyInstances


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


@pytest.fixture
def stock(live):
    """Authlib's own client, with a principal's name and secret as its client id and secret."""

    def call(name, what, token, secret):
        with OAuth2Session(name, secret or live.credentials(name).secret) as client:
            client.trust_env = False
            method = client.introspect_token if what == "introspect" else client.revoke_token
            url = f"http://{live.addresses['gateway']}/oauth/{what}"
            return method(url, token=getattr(token, "token", token), token_type_hint="voucher")

    return lambda name, what, token, secret=None: asyncio.to_thread(call, name, what, token, secret)


async def test_a_voucher_is_active_until_it_is_revoked_and_shows_no_ancestor(live, stock):
    voucher = live.delegate(live.issue("accountant"), "clerk", ["get", "inspect"])
    claims = voucher.unverified

    answer = await stock("operator", "introspect", voucher)

    wanted = {"active": True, "scope": "get inspect", "sub": "clerk", "aud": "ruote/billing", "exp": claims.expires_at}
    assert answer.json().items() >= wanted.items()
    assert [word for word in ("manager", "acme", claims.parent[:40]) if word in answer.text] == []
    assert "no-store" in answer.headers["Cache-Control"]
    assert (await stock("manager", "revoke", voucher)).status_code == 200
    assert (await stock("operator", "introspect", voucher)).json() == {"active": False}
    assert (await live.call("GET", "/activations", voucher)).json["reason"] == "revoked"


async def test_what_is_conditional_or_invalid_is_inactive_and_no_more_is_said(live, stock):
    live.edit_trust({"principals": {"globex-manager": {"require_dpop": True}}})
    await live.start_sidecar()
    tokens = [
        live.issue("clerk", caveats=[OnlyInstances(["a"])]),
        live.issue("clerk", caveats=[FourEyes(["abort"], ["manager"])]),
        live.delegate(live.issue("accountant", caveats=[Condition("amount", at_most=5)]), "clerk"),
        live.issue("globex-manager"),
        live.issue("clerk", issuer="clerk"),
        "not a voucher",
    ]

    answers = [(await stock("operator", "introspect", token)).json() for token in tokens]

    assert answers == [{"active": False}] * len(tokens)


@pytest.mark.parametrize("what", ["introspect", "revoke"])
async def test_the_caller_must_authenticate_and_name_a_token(live, stock, what):
    voucher, path = live.issue("clerk"), f"/oauth/{what}"

    wrong = [await stock("manager", what, token, "wrong") for token in (voucher, "rubbish")]
    anonymous = await live.call("POST", path, data={"token": voucher.token})
    empty = await live.call("POST", path, who="manager", data={"other": "x"})

    assert [(answer.status_code, answer.json()["error"]) for answer in wrong] == [(401, "invalid_client")] * 2
    assert (anonymous.status, empty.status, empty.json["error"]) == (401, 400, "invalid_request")
    assert (await live.client().introspect(voucher))["active"] is True


async def test_a_stranger_cannot_revoke_and_rubbish_is_no_error(live, stock):
    voucher = live.issue("clerk")

    stranger, rubbish = await stock("globex-manager", "revoke", voucher), await stock("manager", "revoke", "rubbish")

    assert (stranger.status_code, rubbish.status_code) == (400, 200)
    assert (await live.call("GET", "/activations", voucher)).status == 200


async def test_a_stopped_sidecar_is_an_error_and_not_a_revocation_or_an_answer(live, stock):
    await live.stop("ruote-sidecar")

    answers = [await stock("manager", what, live.issue("clerk")) for what in ("introspect", "revoke")]

    assert [answer.status_code for answer in answers] == [503, 503]
