"""Proofs of possession, as RFC 9449 has them. The voucher stands where that has an access token."""

import hashlib
import secrets
from urllib.parse import unquote, urlsplit

from perpro._core.encoding import b64encode
from perpro._core.errors import InputError, quote
from perpro._core.keys import SigningKey
from perpro._core.statements import Statement, sign_statement

TYP = "dpop+jwt"
WINDOW = 60
"""Seconds by which a proof's `iat` may differ from the sidecar's clock."""
REMEMBERED_FOR = 5 * WINDOW

_DEFAULT_PORTS = {"http": 80, "https": 443}


def make_proof(key: SigningKey, method: str, url: str, token: str, now: float) -> str:
    claims = {
        "jti": secrets.token_urlsafe(16),
        "htm": method,
        "htu": url.partition("?")[0],
        "iat": int(now),
        "ath": _hash(token),
    }
    return sign_statement({"typ": TYP, "jwk": key._jose.as_dict()}, claims, key)


def proof_id(proof: Statement) -> str:
    """What a replay has in common with the original. The key is part of it, so nobody can use up another's."""
    return _hash(f"{key_named_by(proof).thumbprint} {proof.text('jti')}")


def key_named_by(proof: Statement) -> SigningKey:
    """Good only for finding the registered key. That is what the signature is checked with."""
    members = proof.header.get("jwk")
    if not isinstance(members, dict) or "d" in members:
        raise InputError("its 'jwk' must be a public key")
    return SigningKey.from_jwk(members)


def check_proof(proof: Statement, key: SigningKey, method: str, url: str, token: str, now: float) -> None:
    """All but the replay check, which needs a memory."""
    if not proof.is_signed_by([key]):
        raise InputError("its signature does not hold")
    if proof.text("htm") != method or _normal(proof.text("htu")) != _normal(url):
        raise InputError(f"it must be made for {quote(method)} and {url[:200]!r}")
    if proof.text("ath") != _hash(token):
        raise InputError("its 'ath' is not the hash of the token in the Authorization header")
    if abs(skew := proof.time("iat") - now) > WINDOW:
        raise InputError(f"its 'iat' is {abs(skew):.0f} s {'ahead of' if skew > 0 else 'behind'} the sidecar's clock")


def _normal(url: str) -> tuple[object, ...]:
    try:
        parts = urlsplit(url)
        port = parts.port or _DEFAULT_PORTS.get(parts.scheme)
    except ValueError:
        raise InputError("its 'htu' is not a URL") from None
    return parts.scheme, parts.username, parts.hostname, port, [unquote(s) for s in (parts.path or "/").split("/")]


def _hash(text: str) -> str:
    return b64encode(hashlib.sha256(text.encode()).digest())
