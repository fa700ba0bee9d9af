"""One link of a chain: a compact JWS, taken apart but not yet believed."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Self

from perpro._core import jose
from perpro._core.claims import Claims, claims_from_json, claims_to_json, is_name
from perpro._core.encoding import b64decode, b64encode, dump_json, parse_json_object
from perpro._core.errors import InputError, quote
from perpro._core.keys import SigningKey

TYP = "voucher+jwt"
"""Marks format 1. A later format gets another `typ`, which this verifier refuses."""


@dataclass(frozen=True, slots=True)
class Link:
    header: bytes = field(repr=False)
    payload: bytes = field(repr=False)
    signature: bytes = field(repr=False)
    alg: str
    kid: str | None
    unverified: Claims

    @classmethod
    def parse(cls, token: str) -> Self:
        segments = token.split(".")
        if len(segments) != 3:
            raise InputError("it is not a compact JWS (three parts joined by dots)")
        return cls.from_parts(*map(b64decode, segments))

    @classmethod
    def from_parts(cls, header: bytes, payload: bytes, signature: bytes) -> Self:
        members = parse_json_object(header)
        if members.get("typ") != TYP:
            raise InputError(f"its 'typ' is not '{TYP}'")
        if unknown := members.keys() - {"alg", "kid", "typ"}:
            raise InputError(f"the header member {quote(min(unknown))} is not allowed")
        if not is_name(members.get("alg")) or not isinstance(members.get("kid", ""), str):
            raise InputError("its 'alg' and 'kid' must be text")
        claims = claims_from_json(parse_json_object(payload))
        return cls(header, payload, signature, members["alg"], members.get("kid"), claims)

    @classmethod
    def sign(cls, claims: Claims, key: SigningKey) -> Self:
        """Sign `claims` as they are. Whether they stay within the parent's is the caller's concern."""
        header = dump_json({"alg": jose.algorithm_of(key), "kid": key.kid, "typ": TYP})
        members = claims_to_json(claims)
        claims_from_json(members)  # nothing is signed that a verifier could not read
        payload = dump_json(members)
        return cls.from_parts(header, payload, jose.sign(_signing_input(header, payload), key))

    @property
    def token(self) -> str:
        return ".".join(map(b64encode, (self.header, self.payload, self.signature)))

    def is_signed_by(self, keys: Iterable[SigningKey]) -> bool:
        message = _signing_input(self.header, self.payload)
        return jose.is_signed(message, self.signature, self.alg, self.kid, keys)


def _signing_input(header: bytes, payload: bytes) -> bytes:
    return f"{b64encode(header)}.{b64encode(payload)}".encode("ascii")
