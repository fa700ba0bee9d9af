"""Format 1, written again on jwcrypto from docs/reference/voucher-format.md. It shares no code with perpro."""

import base64
import functools
import json
import secrets
import struct

from jwcrypto import jwe, jwk, jws

NOW = 1_800_000_000
HOUR = 3_600

_SIGNATURES = {"Ed25519": "EdDSA", "P-256": "ES256", "P-384": "ES384", "P-521": "ES512"}


def b64(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def unb64(text):
    return base64.urlsafe_b64decode(text + "=" * (-len(text) % 4))


def foreign(key, *, private=False):
    """One of perpro's keys as jwcrypto's."""
    return _loaded(json.dumps(key.to_jwk(private=private)))


@functools.lru_cache(256)
def _loaded(text):
    """jwcrypto checks a key on first use, which for RSA takes far longer than signing."""
    return jwk.JWK(**json.loads(text))


def claims(issuer, subject, **changes):
    """A link's claims. A change to `...` leaves that claim out."""
    members = {
        "jti": secrets.token_urlsafe(16),
        "iss": issuer,
        "sub": subject,
        "iat": NOW - HOUR,
        "exp": NOW + HOUR,
        "wei": "ruote",
        "wfi": "billing",
        "actions": ["start", "inspect"],
        **changes,
    }
    return {name: value for name, value in members.items() if value is not ...}


def sign(payload, key, **header):
    secret = foreign(key, private=True)
    members = {"alg": _SIGNATURES.get(secret.get("crv"), "RS256"), "kid": key.kid, "typ": "voucher+jwt", **header}
    token = jws.JWS(payload if isinstance(payload, bytes) else json.dumps(payload).encode())
    token.add_signature(secret, protected=json.dumps({k: v for k, v in members.items() if v is not ...}))
    return token.serialize(compact=True)


def encrypt(plaintext, key, **header):
    public = foreign(key)
    members = {"alg": "RSA-OAEP-256" if public["kty"] == "RSA" else "ECDH-ES", "enc": "A256GCM", "kid": key.kid}
    token = jwe.JWE(plaintext, protected=json.dumps({**members, **header}))
    token.add_recipient(public)
    return token.serialize(compact=True)


def nest(token, key):
    return encrypt(token.encode(), key, cty="JWT")


def pack(*fields, padding=b"\0"):
    packed = b"".join(struct.pack(">H", len(field)) + field for field in fields)
    return packed + padding * (64 - len(packed) % 64)


def fold(token, key):
    header, payload, signature = map(unb64, token.split("."))
    rest = json.loads(payload).get("parent")
    before, after = payload.split(rest.encode()) if rest else (payload, b"")
    return "~".join(filter(None, [encrypt(pack(header, before, after, signature), key), rest]))


def unseal(parent, key):
    """The parent's token, from either form."""
    first, _, rest = parent.partition("~")
    sealed = jwe.JWE()
    sealed.deserialize(first, foreign(key, private=True))
    if sealed.jose_header.get("cty") == "JWT":
        return sealed.payload.decode()
    data, fields = sealed.payload, []
    assert len(data) % 64 == 0
    for _ in range(4):
        (length,) = struct.unpack(">H", data[:2])
        fields.append(data[2 : 2 + length])
        data = data[2 + length :]
    assert data == bytes(len(data))
    header, before, after, signature = fields
    return ".".join(map(b64, (header, before + rest.encode() + after, signature)))


def read_signed(token, key):
    signed = jws.JWS()
    signed.allowed_algs = ["Ed25519", "ES256", "ES384", "ES512", "RS256", "RS512"]
    signed.deserialize(token, foreign(key))
    return signed.jose_header, json.loads(signed.payload)
