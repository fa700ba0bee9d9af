"""Proofs of possession, as RFC 9449 has them. The voucher stands where that has an access token.

A bound proof also has `req`, a digest of the rest of its request, and over gRPC `aud`, the engine that it is for.
"""

import hashlib
import ipaddress
import re
import secrets
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import unquote, unquote_to_bytes, urlsplit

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
_SURELY_A_URL = re.compile(r"https?://[a-z0-9.-]+(?::[1-5]?[0-9]{1,4})?/")


class ProofError(InputError):
    """A fault that the next proof would have too, so that "make a new one" is no remedy."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause)
        self.remedy = remedy


def refusal_of(error: InputError) -> str:
    """What to tell the sender of a proof that has failed a check."""
    remedy = error.remedy if isinstance(error, ProofError) else "Correct the program that makes it."
    return f"The DPoP proof is refused: {error}. {remedy}"


def read_proof(jwt: str) -> Statement:
    if not jwt:
        raise ProofError("none came with the request", "Send it in the DPoP header, and let any proxy pass that on.")
    return Statement.parse(jwt, TYP)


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
    """Anyone's, until a registered key is found to have its thumbprint."""
    members = proof.header.get("jwk")
    if not isinstance(members, dict) or "d" in members:
        raise InputError("its 'jwk' must be a public key")
    try:
        return SigningKey.from_jwk(members)
    except InputError as error:
        raise InputError(f"its 'jwk' cannot be used: {error}") from None


def check_proof(proof: Statement, key: SigningKey, method: str, url: str, token_hash: str) -> None:
    """What RFC 9449 asks, but for the checks that need a clock or a memory."""
    check_algorithm(proof, key)
    if not proof.is_signed_by([key]):
        raise InputError("its signature does not hold")
    if proof.text("htm") != method or not _names(proof.text("htu"), url):
        raise ProofError(
            f"it must be made for {quote(method)} and {url[:200]!r}",
            "Make one for each request. If you called another URL, have the operator set public_url to that.",
        )
    check_token(proof, token_hash)


def check_algorithm(proof: Statement, key: SigningKey) -> None:
    if (alg := proof.header.get("alg")) not in (algorithms := material_of(key).algorithms):
        raise ProofError(f"its 'alg' is {quote(str(alg))}", f"With this key, use {' or '.join(algorithms)}.")


def check_token(proof: Statement, token_hash: str) -> None:
    if proof.text("ath") != token_hash:
        raise InputError(WRONG_TOKEN)


def check_fresh(proof: Statement, now: float, whose_clock: str) -> None:
    if abs(skew := proof.time("iat") - now) > WINDOW:
        side = "ahead of" if skew > 0 else "behind"
        raise ProofError(
            f"its 'iat' is {abs(skew):.0f} s {side} the {whose_clock}'s clock",
            "Check your computer's clock, and make each proof just before you send it.",
        )


def check_digest(proof: Statement, digest: str) -> None:
    if proof.unverified.get("req", digest) != digest:
        raise ProofError(
            "its 'req' is not the digest of the request as it arrived",
            "Make one for each request, and see that no proxy changes the query or the body.",
        )


def check_audience(proof: Statement, engine: str) -> None:
    if proof.unverified.get("aud", engine) not in (engine, [engine]):  # with more, it could be used once at each
        raise ProofError(
            f"it was made for another engine: its 'aud' must be {quote(engine)} here",
            "Check the engine's name and the sidecar's address.",
        )


class _Place(NamedTuple):
    origin: tuple[object, ...]
    segments: list[bytes]


def _names(htu: str, url: str) -> bool:
    """Equal as RFC 3986 has it. But a `..` in the request is not resolved, since its server may route on it."""
    if htu == url and _SURELY_A_URL.match(url):
        return True
    named, asked = _place_of(htu), _place_of(url)
    return named.origin == asked.origin and asked.segments in (named.segments, _without_dots(named.segments))


def _place_of(url: str) -> _Place:
    try:
        parts = urlsplit(url)
        port = _DEFAULT_PORTS.get(parts.scheme) if parts.port is None else parts.port
        path = (parts.path or "/").encode(errors="surrogateescape")
    except ValueError:
        raise InputError("its 'htu' is not a URL") from None
    origin = (parts.scheme, parts.username, _host_of(parts.hostname or ""), port)
    return _Place(origin, [unquote_to_bytes(segment) for segment in path.split(b"/")])


def _host_of(written: str) -> str:
    if ":" in (host := unquote(written).lower()):
        with suppress(ValueError):
            return str(ipaddress.IPv6Address(host))
    return host


def _without_dots(segments: list[bytes]) -> list[bytes]:
    kept = segments[:1]
    for segment in segments[1:]:
        if segment not in (b".", b".."):
            kept.append(segment)
        elif segment == b".." and len(kept) > 1:
            kept.pop()
    return [*kept, b""] if segments[-1] in (b".", b"..") else kept


def hash_of(data: str | bytes) -> str:
    return b64encode(hashlib.sha256(data.encode() if isinstance(data, str) else data).digest())
