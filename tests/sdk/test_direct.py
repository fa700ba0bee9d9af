"""The short way through the default suite, against the general way and joserfc. All chance is seeded."""

import base64
import json
import random
from unittest.mock import patch

import pytest
from joserfc import jws

import perpro
from perpro import InputError, SealingKey, SigningKey
from perpro._core import direct, jose
from perpro._core.encoding import b64decode, b64encode
from perpro._core.keys import material_of
from perpro._core.link import Link
from tests.minting import b64

KEY, SEALING = SigningKey.generate(), SealingKey.generate()
PIECES = [
    *'",:{}[]\\ \n\0~.=+/-_019eAQ',
    "é",
    '","',
    "\\u0041",
    ',"parent":"',
    '"}',
    ',"depth":0',
    ',"nbf":1',
    "a" * 256,
]


def damaged(text, chance):
    for _ in range(chance.choice([0, 1, 1, 1, 2])):
        at, piece = chance.randrange(len(text) + 1), chance.choice(PIECES)
        text = (
            text[:at] + chance.choice(["", piece, piece, text[max(at - 16, 0) : at]]) + text[at + chance.randrange(3) :]
        )
    return text


def outcome(read, *arguments):
    try:
        return read(*arguments)
    except InputError:
        return None


def links():
    target = {"engine": "ruote", "workflow": "billing", "valid_for": "1h"}
    root = perpro.issue(KEY, issuer="a b", subject="c,d", actions=["x", "y:z", ","], depth=3, **target)
    child = perpro.delegate(root, KEY, subject="e", sealing_key=SEALING, depth=0)
    return Link.parse(root.token), Link.parse(child.token)


def test_a_link_is_read_as_a_json_parser_reads_it():
    chance, taken, samples = random.Random(1), 0, links()
    for _ in range(20_000):
        link = chance.choice(samples)
        header, payload = link.header.decode(), link.payload.decode()
        if link.sealed:
            payload = payload.replace(link.sealed, "a.b~c")  # or most damage would fall in there
        header, payload = (
            (damaged(header, chance), payload) if chance.random() < 0.2 else (header, damaged(payload, chance))
        )
        parts = header.encode(), payload.encode(), b""
        if direct.read_link(*parts[:2]) is not None:
            taken += 1
            with patch.object(direct, "read_link", lambda *_: None):
                general = outcome(Link.from_parts, *parts)
            assert Link.from_parts(*parts) == general, payload

    assert 4_000 < taken < 16_000


@pytest.mark.parametrize("parent", ["", ',"parent":"a.b~c"'])
@pytest.mark.parametrize(
    ("caveats", "fits"),
    [
        ('[{"type":"instances","ids":["é","\\u0041"]}, {"a":1.5}]', True),
        ("[]", True),
        (f'[{{"a":{"[" * 61}{"]" * 61}}}]', True),
        (f'[{{"a":{"[" * 62}{"]" * 62}}}]', False),
        (f"[{','.join(['{}'] * 257)}]", False),
        ('[{"a":1,"a":2}]', False),
        ('[{}],"caveats":[]', False),
        ('[{}],"actions":["abort"]', False),
        ("[{}],[]", False),
        ("[{}]],[[]", False),
        ('[{"a":"\\ud800"}]', False),
        ("[1]", False),
    ],
)
def test_caveats_hide_no_claim_and_are_read_as_the_general_way_reads_them(caveats, fits, parent):
    link = links()[0]
    parts = link.header, link.payload[:-1] + f',"caveats":{caveats}{parent}}}'.encode(), b""
    with patch.object(direct, "read_link", lambda *_: None):
        general = outcome(Link.from_parts, *parts)

    assert outcome(Link.from_parts, *parts) == general
    assert (direct.read_link(*parts[:2]) is not None) == (general is not None) == fits


@pytest.mark.parametrize(("actions", "fits"), [(256, True), (257, False)])
def test_the_short_way_has_the_limit_on_actions(actions, fits):
    link = links()[0]
    payload = link.payload.replace(b'["x","y:z",","]', json.dumps(["a"] * actions, separators=(",", ":")).encode())

    assert (outcome(Link.from_parts, link.header, payload, b"") is not None) == fits


def test_a_seal_opens_only_as_joserfc_opens_it():
    chance, opened, other = random.Random(2), 0, SealingKey.generate()
    for _ in range(3_000):
        segments = jose.encrypt(plaintext := chance.randbytes(chance.randrange(40)), SEALING).split(".")
        whole, at = ".".join(segments), chance.randrange(5)
        if at == 0 and chance.random() < 0.5:
            segments[0] = b64(damaged(b64decode(segments[0]).decode(), chance).encode())
        else:
            segments[at] = damaged(segments[at], chance)
        seal = ".".join(segments)

        found, general = (
            direct.decrypt(seal, [material_of(other).x25519, material_of(SEALING).x25519]),
            outcome(jose.decrypt, seal, [SEALING]),
        )

        assert found == (general and general[1]) == (plaintext if seal == whole else None)
        opened += found is not None
    assert opened > 300


def test_an_ephemeral_key_of_low_order_opens_nothing():
    header, *rest = jose.encrypt(b"text", SEALING).split(".")
    x = json.loads(b64decode(header))["epk"]["x"]
    weak = b64(b64decode(header).replace(x.encode(), b64(bytes(32)).encode()))

    assert direct.decrypt(".".join([weak, *rest]), [material_of(SEALING).x25519]) is None


def test_a_signature_holds_only_where_joserfc_says_so():
    chance, held = random.Random(3), 0
    theirs, order = (
        jws.JWSRegistry(algorithms=["Ed25519"]).get_alg("Ed25519"),
        2**252 + 27742317777372353535851937790883648493,
    )
    for _ in range(2_000):
        signature = jose.sign(message := chance.randbytes(chance.randrange(1, 99)), KEY)
        flipped = (int.from_bytes(signature) ^ 1 << chance.randrange(512)).to_bytes(64)
        stretched = signature[:32] + (int.from_bytes(signature[32:], "little") + order).to_bytes(32, "little")
        signature, message = chance.choice(
            [
                (signature, message),
                (signature, message[1:]),
                (flipped, message),
                (stretched, message),
                (signature + message[:1], message[1:]),
                (signature[:-1], signature[-1:] + message),
            ]
        )

        found = direct.is_signed(message, signature, material_of(KEY).ed25519)

        assert found == theirs.verify(message, signature, material_of(KEY).jose)
        held += found
    assert 200 < held < 500


def test_base64url_is_read_only_as_it_would_be_written():
    chance = random.Random(4)
    for _ in range(20_000):
        data = chance.randbytes(chance.choice([0, 1, 2, 3, 4, 5, 70, 71]))
        assert b64encode(data) == b64(data)
        text = damaged(b64(data), chance)
        try:
            lenient = base64.urlsafe_b64decode(text + "===")
        except ValueError:
            lenient = None

        assert outcome(b64decode, text) == (lenient if lenient is not None and b64(lenient) == text else None), text


@pytest.mark.parametrize("left_out", [(), ("kid",), ("kid", "use")])
def test_a_plain_public_key_is_the_key_that_joserfc_reads(left_out):
    members = {name: value for name, value in KEY.to_jwk().items() if name not in left_out}

    key = SigningKey.from_jwk(members)

    assert "_jose" not in vars(key)
    assert (key.thumbprint, key.to_jwk(), key.is_private) == (material_of(KEY).jose.thumbprint(), KEY.to_jwk(), False)
    with pytest.raises(InputError, match="it is a signing key"):
        SealingKey.from_jwk(members)
