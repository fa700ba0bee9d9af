"""Proofs of possession, as RFC 9449 has them. The voucher stands where that has an access token.

A bound proof also has `req`, a digest of the rest of its request, and over gRPC `aud`, the engine that it is for.
"""

import hashlib
import secrets
from urllib.parse import unquote, urlsplit

from perpro._core.encoding import b64encode
from perpro._core.errors import InputError, quote
from perpro._core.keys import SigningKey, material_of
from perpro._core.statements import Statement, sign_statement

TYP = "dpop+jwt"
WINDOW = 60
"""Seconds by which a proof's `iat` may differ from the sidecar's clock."""
REMEMBERED_FOR = 5 * WINDOW
WRONG_TOKEN = "its 'ath' is not the hash of the token in the Authorization header"  # noqa: S105
"""A gateway knows a sidecar of the first release by these words."""

_DEFAULT_PORTS = {"http": 80, "https": 443}


def make_proof(
    key: SigningKey, method: str, url: str, token: str, now: float, *, digest: str = "", audience: str = ""
) -> str:
    claims = {
        "jti": secrets.token_urlsafe(16),
        "htm": method,
        "htu": url.partition("?")[0],
        "iat": int(now),
        "ath": hash_of(token),
        **({"req": digest} if digest else {}),
        **({"aud": audience} if audience else {}),
    }
    return sign_statement({"typ": TYP, "jwk": material_of(key).jose.as_dict()}, claims, key)


def http_digest(query: bytes, idempotency_key: bytes, approval_id: bytes, body: bytes) -> str:
    """The `req` of an HTTP request. Only the body can hold a line break, so the parts cannot be shifted."""
    return hash_of(b"\n".join((query, idempotency_key, approval_id, body)))


def proof_id(proof: Statement) -> str:
    """What a replay has in common with the original. The key is part of it, so nobody can use up another's."""
    return hash_of(f"{key_named_by(proof).thumbprint} {proof.text('jti')}")


def key_named_by(proof: Statement) -> SigningKey:
    """Good only for finding the registered key. That is what the signature is checked with."""
    members = proof.header.get("jwk")
    if not isinstance(members, dict) or "d" in members:
        raise InputError("its 'jwk' must be a public key")
    return SigningKey.from_jwk(members)


def check_proof(proof: Statement, key: SigningKey, method: str, url: str, token_hash: str) -> None:
    """What RFC 9449 asks, but for the checks that need a clock or a memory."""
    if not proof.is_signed_by([key]):
        raise InputError("its signature does not hold")
    if proof.text("htm") != method or _normal(proof.text("htu")) != _normal(url):
        raise InputError(f"it must be made for {quote(method)} and {url[:200]!r}")
    check_token(proof, token_hash)


def check_token(proof: Statement, token_hash: str) -> None:
    if proof.text("ath") != token_hash:
        raise InputError(WRONG_TOKEN)


def check_fresh(proof: Statement, now: float, whose_clock: str) -> None:
    if abs(skew := proof.time("iat") - now) > WINDOW:
        side = "ahead of" if skew > 0 else "behind"
        raise InputError(f"its 'iat' is {abs(skew):.0f} s {side} the {whose_clock}'s clock")


def check_digest(proof: Statement, digest: str) -> None:
    if proof.unverified.get("req", digest) != digest:
        raise InputError("its 'req' is not the digest of the request as it arrived")


def check_audience(proof: Statement, engine: str) -> None:
    if proof.unverified.get("aud", engine) != engine:
        raise InputError(f"it was made for another engine: its 'aud' must be {quote(engine)} here")


def _normal(url: str) -> tuple[object, ...]:
    try:
        parts = urlsplit(url)
        port = parts.port or _DEFAULT_PORTS.get(parts.scheme)
    except ValueError:
        raise InputError("its 'htu' is not a URL") from None
    return parts.scheme, parts.username, parts.hostname, port, [unquote(s) for s in (parts.path or "/").split("/")]


def hash_of(data: str | bytes) -> str:
    return b64encode(hashlib.sha256(data.encode() if isinstance(data, str) else data).digest())
