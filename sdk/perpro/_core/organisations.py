"""An organisation's name and keys, and the documents that it signs with them.

Each document's header carries the organisation's name, its current key, and one succession for every earlier key: a
statement in which that key names the next. So whoever has pinned any one of the keys can check a later document.
"""

import base64
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any, Self

from perpro._core import jose
from perpro._core.encoding import b64decode, parse_json_object
from perpro._core.errors import InputError, quote
from perpro._core.keys import SigningKey, material_of
from perpro._core.statements import Statement, sign_statement

MAX_SUCCESSIONS = 32

_SUCCESSION = "succession+jwt"
_LONGEST_HEADER = 32_768
_LONGEST_NAME = 128
_LABEL = r"[a-z0-9](?:[a-z0-9-]{0,61}[a-z0-9])?"
_NAME = re.compile(rf"{_LABEL}(?:\.{_LABEL})*")


def check_organisation_name(name: str) -> str:
    if len(name) > _LONGEST_NAME or not _NAME.fullmatch(name):
        raise InputError(
            f"{quote(name)} cannot name an organisation; write a DNS name in lower-case ASCII, like northwind.example, "
            f"of at most {_LONGEST_NAME} characters"
        )
    return name


def organisation_of(name: str) -> str:
    """The organisation that speaks for a member's or an engine's name. Empty for a name with no @."""
    _, at, organisation = name.rpartition("@")
    return organisation if at else ""


@dataclass(frozen=True, slots=True)
class KeyHistory:
    """Who signed a document."""

    name: str
    thumbprints: tuple[str, ...]
    """Oldest first. Each has named the next, and the last one signed."""
    successions: tuple[str, ...] = field(repr=False)

    @property
    def key(self) -> str:
        return self.thumbprints[-1]

    @property
    def fingerprint(self) -> str:
        return fingerprint_of(self.name, self.key)

    def descends_from(self, thumbprint: str) -> bool:
        return thumbprint in self.thumbprints


def fingerprint_of(name: str, thumbprint: str) -> str:
    """100 bits, to be read out by telephone."""
    text = base64.b32encode(sha256(f"perpro card\n{name}\n{thumbprint}".encode()).digest()).decode()
    return "-".join(text[start : start + 4] for start in range(0, 20, 4))


@dataclass(frozen=True, slots=True)
class OrganisationKey:
    """The private key, with all that its documents must carry."""

    name: str
    key: SigningKey
    successions: tuple[str, ...] = field(default=(), repr=False)

    def sign(self, typ: str, claims: Mapping[str, Any]) -> str:
        header = {"typ": typ, "iss": self.name, "jwk": _public_jwk(self.key), "successions": list(self.successions)}
        return sign_statement(header, claims, self.key)

    def succeeded_by(self, new: SigningKey) -> Self:
        if len(self.successions) >= MAX_SUCCESSIONS:
            raise InputError(f"an organisation's key can be replaced {MAX_SUCCESSIONS} times, and this one has been")
        header, claims = {"typ": _SUCCESSION, "jwk": _public_jwk(self.key)}, {"iss": self.name, "next": new.thumbprint}
        return type(self)(self.name, new, (*self.successions, sign_statement(header, claims, self.key)))


def read_signed(token: str, typ: str, largest: int) -> tuple[KeyHistory, bytes]:
    """Who signed, and the payload, which is not parsed yet. The caller must compare the signer with a pinned key."""
    if len(token) > largest:
        raise InputError(f"it has {len(token):,} bytes, and the limit is {largest:,}")
    parts = token.split(".")
    if len(parts) != 3 or len(parts[0]) > _LONGEST_HEADER:
        raise InputError("it is not a compact JWS (three parts joined by dots)")
    header = parse_json_object(b64decode(parts[0]))
    if header.get("typ") != typ:
        raise InputError(f"its 'typ' is {quote(str(header.get('typ')))}, and not '{typ}'")
    successions = header.get("successions")
    if header.keys() != {"alg", "typ", "iss", "jwk", "successions"} or not isinstance(header["iss"], str):
        raise InputError("its header must have 'alg', 'typ', 'iss', 'jwk' and 'successions', and nothing else")
    if not isinstance(successions, list) or len(successions) > MAX_SUCCESSIONS:
        raise InputError(f"its 'successions' must be a list of at most {MAX_SUCCESSIONS}")
    name, key = check_organisation_name(header["iss"]), _key_in(header)
    if not jose.is_signed(token.rpartition(".")[0].encode(), b64decode(parts[2]), str(header["alg"]), None, [key]):
        raise InputError("its signature does not hold, so it was changed or damaged after it was signed")
    thumbprints = [key.thumbprint]
    for succession in reversed(successions):
        thumbprints.append(_predecessor(str(succession), name, thumbprints[-1]))
    if len(set(thumbprints)) != len(thumbprints):
        raise InputError("its successions go back to a key that was replaced")
    return KeyHistory(name, tuple(reversed(thumbprints)), tuple(successions)), b64decode(parts[1])


def _predecessor(succession: str, name: str, thumbprint: str) -> str:
    statement = Statement.parse(succession, _SUCCESSION)
    key = _key_in(statement.header)
    if statement.unverified != {"iss": name, "next": thumbprint} or not statement.is_signed_by([key]):
        raise InputError("one of its keys was not named by the key before it")
    return key.thumbprint


def _key_in(header: Mapping[str, Any]) -> SigningKey:
    """Of one type, so that no document is slow to check."""
    members = header.get("jwk")
    if (
        not isinstance(members, dict)
        or (members.get("kty"), members.get("crv")) != ("OKP", "Ed25519")
        or "d" in members
    ):
        raise InputError("an organisation's key must be a public Ed25519 key")
    return SigningKey.from_jwk(members)


def _public_jwk(key: SigningKey) -> dict[str, Any]:
    return dict(material_of(key).jose.as_dict(private=False))
