"""One link of a chain: a compact JWS, taken apart but not yet believed."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import Self

from perpro._core import direct, jose
from perpro._core.claims import Claims, claims_from_json, claims_to_json
from perpro._core.encoding import b64decode, b64encode, dump_json, parse_json_object
from perpro._core.errors import InputError, quote
from perpro._core.keys import SigningKey
from perpro._core.names import is_name

TYP = "voucher+jwt"
"""Marks format 1. A later format gets another `typ`, which this verifier refuses."""


@dataclass(slots=True)
class Link:
    header: bytes = field(repr=False)
    payload: bytes = field(repr=False)
    signature: bytes = field(repr=False)
    alg: str
    kid: str | None
    unverified: Claims
    """Its `parent` is empty, or None on a root, so that these claims can be kept without the bulk of the token."""
    sealed: str | None = field(repr=False)
    token: str = field(repr=False)

    @classmethod
    def parse(cls, token: str) -> Self:
        header, _, rest = token.partition(".")  # several times as quick as `split` on a long text
        payload, dot, signature = rest.partition(".")
        if not dot or "." in signature:
            raise InputError("it is not a compact JWS (three parts joined by dots)")
        return cls.from_parts(b64decode(header), b64decode(payload), b64decode(signature), token)

    @classmethod
    def from_parts(cls, header: bytes, payload: bytes, signature: bytes, token: str = "") -> Self:
        token = token or f"{b64encode(header)}.{b64encode(payload)}.{b64encode(signature)}"
        if (plain := direct.read_link(header, payload)) is not None:
            kid, claims, sealed = plain
            return cls(header, payload, signature, "Ed25519", kid, claims, sealed, token)
        members = parse_json_object(header)
        if jose.media_type(members.get("typ")) != TYP:
            raise InputError(f"its 'typ' is not '{TYP}'")
        if unknown := members.keys() - {"alg", "kid", "typ"}:
            raise InputError(f"the header member {quote(min(unknown))} is not allowed")
        if not is_name(members.get("alg")) or not isinstance(members.get("kid", ""), str):
            raise InputError("its 'alg' and 'kid' must be text")
        claims = claims_from_json(parse_json_object(payload))
        light = replace(claims, parent="") if claims.parent else claims
        return cls(header, payload, signature, members["alg"], members.get("kid"), light, claims.parent, token)

    @classmethod
    def sign(cls, claims: Claims, key: SigningKey) -> Self:
        """Sign `claims` as they are. Whether they stay within the parent's is the caller's concern."""
        header = dump_json({"alg": jose.algorithm_of(key), "kid": key.kid, "typ": TYP})
        members = claims_to_json(claims)
        claims_from_json(members)  # nothing is signed that a verifier could not read
        payload = dump_json(members)
        message = f"{b64encode(header)}.{b64encode(payload)}".encode()
        return cls.from_parts(header, payload, jose.sign(message, key))

    def is_signed_by(self, keys: Sequence[SigningKey]) -> bool:
        message = self.token.rpartition(".")[0].encode()
        return jose.is_signed(message, self.signature, self.alg, self.kid, keys)


def is_whole(token: str) -> bool:
    """Whether it has the shape of a signed JWT. If that is no voucher, the fault is not in how it was copied."""
    try:
        header, payload, signature = map(b64decode, token.split("."))
        return bool(parse_json_object(header) and parse_json_object(payload) and signature)
    except ValueError:
        return False


def digest_of(token: str) -> bytes:
    """Names a link's exact bytes, signature included. Never revoke by it: ECDSA signatures are malleable."""
    return sha256(token.encode(errors="replace")).digest()
