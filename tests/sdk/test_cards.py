"""Cards, the successions in their headers, and the URLs that an admission allows."""

import json
from dataclasses import replace

import pytest

from perpro import InputError, SealingKey, SigningKey
from perpro._core.addresses import is_under
from perpro._core.organisations import MAX_SUCCESSIONS, OrganisationKey
from perpro._files.cards import TYP, CardEngine, load_card, read_card, sign_card
from perpro._files.payloads import bare_jwk
from tests.minting import b64, unb64

FIRST = OrganisationKey("printco.example", SigningKey.generate())
SECOND = FIRST.succeeded_by(SigningKey.generate())
THIRD = SECOND.succeeded_by(SigningKey.generate())
SEALING = SealingKey.generate()
ENGINE = {"sealing_keys": [bare_jwk(SEALING)]}


def card(key=FIRST, **changes):
    provider = {"gateway": "https://printco.example", "engines": {"print@printco.example": ENGINE}}
    return key.sign(TYP, {"version": 1, "serial": 1, **provider, **changes})


def edited(token, part, **changes):
    parts = token.split(".")
    parts[part] = b64(json.dumps(json.loads(unb64(parts[part])) | changes).encode())
    return ".".join(parts)


BAD = {
    "no JWS": ("hello", "not a compact JWS"),
    "too large": (card(note="x" * 140_000), "the limit is 131,072"),
    "another kind of document": (FIRST.sign("roster+jwt", {}), "'typ'"),
    "another gateway put in": (edited(card(), 1, gateway="https://evil.example"), "signature does not hold"),
    "another name put in": (edited(card(), 0, iss="evil.example"), "signature does not hold"),
    "no algorithm": (edited(card(), 0, alg="none"), "signature does not hold"),
    "an unknown header": (edited(card(), 0, crit=["x"]), "and nothing else"),
    "a name in capitals": (card(replace(FIRST, name="Printco.example")), "cannot name an organisation"),
    "a slow key": (card(replace(FIRST, key=SigningKey.generate("p256"))), "public Ed25519"),
    "a later version": (card(version=2), "upgrade"),
    "a gateway in the clear": (card(gateway="http://printco.example"), "https"),
    "engines and no gateway": (card(gateway=None), "both a gateway and engines"),
    "another's engine": (card(engines={"print@other.example": ENGINE}), "its own names alone"),
    "two names in one": (card(engines={"print@other.example@printco.example": ENGINE}), "its own names alone"),
    "a private key": (card(engines={"print": {"sealing_keys": [SEALING.to_jwk(private=True)]}}), "private key"),
    "a succession to someone else": (card(replace(SECOND, key=SigningKey.generate())), "not named by the key before"),
    "a succession under another name": (card(replace(SECOND, name="other.example")), "not named by the key before"),
    "successions out of order": (card(replace(THIRD, successions=THIRD.successions[::-1])), "not named by the key"),
    "a return to an old key": (card(SECOND.succeeded_by(FIRST.key)), "go back to a key"),
    "too many successions": (card(replace(SECOND, successions=SECOND.successions * 33)), "at most 32"),
    "a succession that is no text": (card(replace(SECOND, successions=({"a": 1},))), "."),
}


@pytest.mark.parametrize("name", BAD)
def test_a_bad_card_is_refused_with_its_cause(name):
    token, cause = BAD[name]

    with pytest.raises(InputError, match=cause):
        read_card(token)


def test_a_succession_must_be_signed_by_the_key_that_it_replaces():
    thief = OrganisationKey(FIRST.name, SigningKey.generate()).succeeded_by(SigningKey.generate())
    forged = edited(thief.successions[0], 0, jwk=bare_jwk(FIRST.key))

    with pytest.raises(InputError, match="not named by the key before"):
        read_card(card(replace(thief, successions=(forged,))))


def test_a_card_replaces_only_an_earlier_one_of_its_own_line():
    pinned, fork = sign_card(SECOND, 5), FIRST.succeeded_by(SigningKey.generate())
    later = [sign_card(SECOND, 6), sign_card(THIRD, 1)]
    others = [pinned, sign_card(FIRST, 9), sign_card(fork, 9), sign_card(OrganisationKey("b.example", SECOND.key), 9)]

    assert [one.replaces(pinned) for one in later + others] == [True] * 2 + [False] * 4


def test_a_key_can_be_replaced_as_often_as_a_card_can_say():
    key = replace(FIRST, name=".".join(["a" * 42] * 3))
    for _ in range(MAX_SUCCESSIONS):
        key = key.succeeded_by(SigningKey.generate())

    assert sign_card(key, 1).signer.descends_from(FIRST.key.thumbprint)
    with pytest.raises(InputError, match="32 times"):
        key.succeeded_by(SigningKey.generate())


def test_a_card_survives_mail_and_holds_no_private_key(tmp_path):
    made = sign_card(FIRST, 1, "https://printco.example/", {"print": CardEngine([SEALING])})
    (path := tmp_path / "card.jwt").write_text("\r\n ".join(made.token[n : n + 70] for n in range(0, 2_000, 70)))

    read = load_card(path)

    assert (read.signer, read.gateway, read.bare_engines) == (made.signer, "https://printco.example", ["print"])
    assert not read.engines["print"].sealing_keys[0].is_private


@pytest.mark.parametrize("rest", ["/hooks", "/hooks/", "/hooks/a/b?c=../d", ":443/hooks/a"])
def test_a_url_below_an_allowed_one_is_allowed(rest):
    assert is_under("https://A.example" + rest, ["https://b.example", "https://a.example/hooks/"])


@pytest.mark.parametrize(
    "url",
    [
        *(f"https://a.example/hooks{rest}" for rest in ("2", "/..", "/../x", "/%2e%2E/x", "/..%2fx", "/..;/x")),
        *(f"https://a.example/hooks{rest}" for rest in ("/%252e%252e/x", "/..\\x", "/..%5cx", "/.\t./x", "#x", "\n")),
        *(f"https://a.example{rest}/hooks" for rest in (".b.example", "@b.example", ":8443", ":0443", "/x", "?", "/")),
        "http://a.example/hooks",
        "https://a.example",
    ],
)
def test_a_url_that_only_looks_allowed_is_not(url):
    assert not is_under(url, ["https://a.example/hooks"])
