"""Every suite and both forms, against a second JOSE library, and the sizes that result."""

import functools
import itertools
import json
import time

import pytest

import perpro
from perpro import SealingKey, SigningKey, Voucher
from tests import minting
from tests.sdk.world import World

SUITES = {
    "default": ("Ed25519", "ECDH-ES"),
    "p256": ("ES256", "ECDH-ES"),
    "p384": ("ES384", "ECDH-ES"),
    "p521": ("ES512", "ECDH-ES"),
    "rsa2048": ("RS256", "RSA-OAEP-256"),
    "rsa4096": ("RS512", "RSA-OAEP-256"),
}
HOLDERS = ("manager", "accountant", "intern", "clerk")


@functools.cache
def world_of(suite):
    return World(dict.fromkeys(HOLDERS, SigningKey.generate(suite)), SealingKey.generate(suite))


def our_chain(world, holders=HOLDERS, nested=False):
    """Every link, root first."""
    rights = {"engine": "ruote", "workflow": "billing", "actions": ["start", "get", "inspect"], "valid_for": "1h"}
    links = [perpro.issue(world.keys[holders[0]], issuer=holders[0], subject=holders[1], **rights)]
    for issuer, subject in itertools.pairwise(holders[1:]):
        key, sealing_key = world.keys[issuer], world.sealing.public()
        links.append(perpro.delegate(links[-1], key, subject=subject, sealing_key=sealing_key, nested=nested))
    return links


@pytest.mark.parametrize("nested", [False, True], ids=["folded", "nested"])
@pytest.mark.parametrize("suite", SUITES)
def test_jwcrypto_reads_our_signatures_and_seals(suite, nested):
    world = world_of(suite)
    links = our_chain(world, nested=nested)

    for position, link in enumerate(links):
        header, claims = minting.read_signed(link.token, world.keys["manager"])
        assert header == {"alg": SUITES[suite][0], "kid": world.keys["manager"].kid, "typ": "voucher+jwt"}
        assert (claims["iss"], claims["sub"]) == HOLDERS[position : position + 2]
        if position:
            seal = json.loads(minting.unb64(claims["parent"].partition(".")[0]))
            assert (seal["alg"], seal["enc"], seal.get("cty")) == (
                SUITES[suite][1],
                "A256GCM",
                "JWT" if nested else None,
            )
            assert minting.unseal(claims["parent"], world.sealing) == links[position - 1].token
    assert world.decide(links[-1], now=time.time())


@pytest.mark.parametrize("seal", [minting.fold, minting.nest])
@pytest.mark.parametrize("suite", SUITES)
def test_we_accept_chains_that_jwcrypto_mints(suite, seal):
    world = world_of(suite)

    assert world.decide(world.chain(seal=seal)).allowed
    assert world.decide(world.chain(seal=seal, middle={"signer": "mallory"})).reason == "bad_signature"


def test_suites_mix_in_one_chain():
    keys = {
        name: world_of(suite).keys[name] for name, suite in zip(HOLDERS, ["rsa2048", "p521", "default"], strict=False)
    }
    world = World(keys, world_of("p384").sealing)

    assert world.decide(our_chain(world)[-1], now=time.time()).allowed


def test_an_rsa_key_marked_for_one_algorithm_accepts_no_other():
    key = world_of("rsa2048").keys["manager"]
    world = World({"manager": SigningKey.from_jwk({**key.to_jwk(private=True), "alg": "RS512"})})
    claims = minting.claims("manager", "clerk")

    assert world.decide(minting.sign(claims, key, alg="RS512")).allowed
    assert world.decide(minting.sign(claims, key, alg="RS256")).reason == "bad_signature"


def test_a_revocation_holds_against_a_malleated_ecdsa_signature():
    world = world_of("p256")
    order = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551
    message, _, signature = world.link("manager", "clerk", jti="x").rpartition(".")
    raw = minting.unb64(signature)
    twin = f"{message}.{minting.b64(raw[:32] + (order - int.from_bytes(raw[32:])).to_bytes(32))}"

    assert world.decide(twin).allowed
    assert world.decide(twin, revoked=[("manager", "x")]).reason == "revoked"


def test_we_can_delegate_from_a_voucher_that_escapes_characters_in_its_parent():
    world, now = World(), int(time.time())
    times = {"iat": now, "exp": now + 60}
    sealed = minting.fold(world.link("manager", "accountant", **times), world.sealing)
    payload = json.dumps(minting.claims("accountant", "intern", parent=sealed, **times)).replace(".", "\\u002e")
    parent = Voucher(minting.sign(payload.encode(), world.keys["accountant"]))

    child = perpro.delegate(parent, world.keys["intern"], subject="clerk", sealing_key=world.sealing)

    assert world.decide(child, now=now).allowed


def test_a_holder_sees_no_ancestor_in_the_token():
    token = our_chain(World())[-1].token
    payload = minting.unb64(token.split(".")[1])
    seals = b"".join(
        minting.unb64(part) for seal in json.loads(payload)["parent"].split("~") for part in seal.split(".")
    )

    assert b"intern" in payload
    assert not any(name in payload + seals for name in (b"manager", b"accountant"))


def test_a_default_voucher_stays_small():
    links = our_chain(World(), ["manager", *["accountant", "clerk"] * 4])

    assert len(links[5].token) <= 5_500
    assert len(f"Voucher: {links[7].token}\r\n") <= 8_190


def test_a_nested_chain_near_the_size_limit_still_verifies():
    world = World()
    leaf = our_chain(world, ["manager", *["clerk"] * 7], nested=True)[-1]

    assert len(leaf.token) > 32_768
    assert world.decide(leaf, now=time.time()).allowed
