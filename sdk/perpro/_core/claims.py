"""What one link of a chain says, and its JSON form."""

import math
import string
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from perpro._core.errors import InputError, quote
from perpro._core.names import MAX_NAME_LENGTH, composed, is_name

MAX_ACTIONS = 256
MAX_CAVEATS = 256
LAST_SECOND = 253_402_300_799  # the end of the year 9999

_REQUIRED = ("jti", "iss", "sub", "iat", "exp", "wei", "wfi", "actions")
_KNOWN = frozenset({*_REQUIRED, "nbf", "depth", "caveats", "parent"})

# Part of this text is spliced into a sealed ancestor's JSON before that ancestor's signature can be
# checked. Were a quote allowed in it, a holder could add keys there and learn from the errors.
_SEALED_TEXT = f"{string.ascii_letters}{string.digits}_.~-".encode()


@dataclass(frozen=True, kw_only=True, slots=True)
class Claims:
    """One link's claims. Times are whole seconds since the epoch."""

    id: str
    issuer: str
    subject: str
    engine: str
    workflow: str
    actions: tuple[str, ...]
    issued_at: int
    expires_at: int
    not_before: int | None = None
    depth: int | None = None
    """How many more delegations may follow; None sets no limit of its own."""
    caveats: tuple[Mapping[str, Any], ...] = ()
    parent: str | None = field(default=None, repr=False)
    """The sealed ancestors; None on a root."""


def is_sealed_text(text: bytes) -> bool:
    return bool(text) and not text.translate(None, _SEALED_TEXT)


def lineage_of(voucher_id: str) -> str:
    """What a voucher's id has in common with those of its renewals, which add a tilde and more."""
    return voucher_id.partition("~")[0]


def claims_to_json(claims: Claims) -> dict[str, Any]:
    members = {
        "jti": claims.id,
        "iss": claims.issuer,
        "sub": claims.subject,
        "iat": claims.issued_at,
        "exp": claims.expires_at,
        "nbf": claims.not_before,
        "wei": claims.engine,
        "wfi": claims.workflow,
        "actions": list(claims.actions),
        "depth": claims.depth,
        "caveats": list(claims.caveats) or None,
        "parent": claims.parent,
    }
    return {name: value for name, value in members.items() if value is not None}


def public_claims(claims: Claims) -> dict[str, Any]:
    """The claims under their names in the token, less the sealed ancestors."""
    return {name: value for name, value in claims_to_json(claims).items() if name != "parent"}


def claims_from_json(members: Mapping[str, Any]) -> Claims:
    if "aud" in members:
        raise InputError("it has the claim 'aud', and a voucher names its engine in 'wei' alone")
    if unknown := members.keys() - _KNOWN:
        raise InputError(f"the claim {quote(min(unknown))} is unknown, and might be a restriction")
    for name in _REQUIRED:
        if name not in members:
            raise InputError(f"the claim '{name}' is missing")
    return Claims(
        id=_name(members, "jti"),
        issuer=_principal(members, "iss"),
        subject=_principal(members, "sub"),
        engine=_name(members, "wei"),
        workflow=_name(members, "wfi"),
        actions=_actions(members["actions"]),
        issued_at=_time(members, "iat"),
        expires_at=_time(members, "exp"),
        not_before=_time(members, "nbf", math.ceil) if "nbf" in members else None,
        depth=_count(members, "depth") if "depth" in members else None,
        caveats=caveats_from_json(members.get("caveats", [])),
        parent=_parent(members["parent"]) if "parent" in members else None,
    )


def _name(members: Mapping[str, Any], claim: str) -> str:
    value: str = members[claim]
    if not is_name(value):
        raise InputError(f"'{claim}' must be printable text of 1 to {MAX_NAME_LENGTH} characters")
    return value


def _principal(members: Mapping[str, Any], claim: str) -> str:
    value = members[claim]
    return _name({claim: composed(value) if isinstance(value, str) else value}, claim)


def _count(members: Mapping[str, Any], claim: str) -> int:
    value = members[claim]
    if type(value) is not int or value < 0:  # isinstance would let true and false through
        raise InputError(f"'{claim}' must be a whole number, zero or more")
    return value


def _time(members: Mapping[str, Any], claim: str, rounded: Callable[[float], int] = math.floor) -> int:
    """RFC 7519 allows a fraction. Rounding never lengthens a link's life, nor dates it after a revocation."""
    if type(value := members[claim]) not in (int, float) or not value >= 0:
        raise InputError(f"'{claim}' must be a number of seconds since the epoch")
    if value > LAST_SECOND:
        raise InputError(f"'{claim}' looks like milliseconds, and must be seconds since the epoch")
    return rounded(value)


def _actions(value: object) -> tuple[str, ...]:
    if not isinstance(value, list) or len(value) > MAX_ACTIONS or not all(map(is_name, value)):
        raise InputError(f"'actions' must be a list of at most {MAX_ACTIONS} names")
    return tuple(value)


def caveats_from_json(value: object) -> tuple[Mapping[str, Any], ...]:
    if not isinstance(value, list) or len(value) > MAX_CAVEATS or not all(isinstance(c, dict) for c in value):
        raise InputError(f"'caveats' must be a list of at most {MAX_CAVEATS} objects")
    return tuple(value)


def _parent(value: object) -> str:
    if not isinstance(value, str) or not is_sealed_text(value.encode(errors="replace")):
        raise InputError("'parent' must be compact JWEs joined by '~'")
    return value
