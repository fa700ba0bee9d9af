"""Who exists, which keys are theirs, and who owns which workflow."""

import hmac
import string
from collections.abc import Mapping
from dataclasses import dataclass, field
from types import MappingProxyType

from perpro._core.credentials import Credentials, hash_secret
from perpro._core.keys import SealingKey, SigningKey
from perpro._core.organisations import KeyHistory

_ADDRESS_CLAIMS = ("email", "upn")
_LOWER_ASCII = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


@dataclass(frozen=True, kw_only=True, slots=True)
class Principal:
    organisation: str
    keys: tuple[SigningKey, ...] = ()
    secret_hashes: tuple[str, ...] = field(default=(), repr=False)
    acts_for: frozenset[str] = frozenset()
    webhooks: frozenset[str] = frozenset()
    require_dpop: bool = False
    login: str | None = None


@dataclass(frozen=True, kw_only=True, slots=True)
class LoginProvider:
    """An organisation's OpenID provider."""

    issuer: str
    audience: str
    subject_claim: str = "sub"
    jwks_uri: str | None = None
    accept_id_tokens: bool = False
    assume_email_verified: bool = False
    allowed_urls: tuple[str, ...] | None = None
    """Set if a roster named it. Its keys are then fetched from under these URLs alone."""

    def spelling_of(self, login: str) -> str:
        """An address is the same in any case. Only in ASCII, or the Kelvin sign would pass for a k."""
        return login.translate(_LOWER_ASCII) if self.subject_claim in _ADDRESS_CLAIMS else login


@dataclass(frozen=True, kw_only=True, slots=True)
class Workflow:
    owners: frozenset[str]
    actions: frozenset[str]


@dataclass(frozen=True, kw_only=True, slots=True)
class Engine:
    sealing_keys: tuple[SealingKey, ...]
    workflows: Mapping[str, Workflow]
    operators: frozenset[str] = frozenset()

    def __post_init__(self) -> None:
        _freeze(self, "workflows")


@dataclass(frozen=True, kw_only=True, slots=True)
class Admission:
    """How far a provider trusts an organisation that lists its own members."""

    id: str
    """New each time that the organisation is admitted, so that a roster from before an expulsion does not count."""
    key: str
    """The thumbprint of the organisation's pinned key."""
    tenant: str
    workflows: frozenset[tuple[str, str]] = frozenset()
    """The engines and workflows for which its members may be owners."""
    urls: tuple[str, ...] = ()
    """Its webhooks and its login's keys must be under one of these."""


@dataclass(frozen=True, slots=True)
class Trust:
    """The contents of a trust file. `load_trust` makes one."""

    principals: Mapping[str, Principal]
    engines: Mapping[str, Engine]
    logins: Mapping[str, LoginProvider] = field(default_factory=dict)
    """By organisation."""
    admitted: Mapping[str, Admission] = field(default_factory=dict)
    """By organisation. Their members are in rosters, which only a sidecar has."""
    provider: KeyHistory | None = None
    """Whose trust file this is."""

    def __post_init__(self) -> None:
        _freeze(self, "principals", "engines", "logins", "admitted")

    def authenticate(self, credentials: Credentials) -> bool:
        """Whether the secret is the principal's, and enough. An unknown name costs the same work as a wrong secret."""
        return accepts_secret(self.principals.get(credentials.principal), credentials.secret)


def accepts_secret(principal: Principal | None, secret: str) -> bool:
    expected = principal.secret_hashes if principal and not principal.require_dpop else ()
    given, matches = hash_secret(secret), False
    for one in expected or ("-" * len(given),):
        matches |= hmac.compare_digest(given, one)
    return matches


def _freeze(record: object, *tables: str) -> None:
    """A verifier remembers what it has checked against a `Trust`, which must therefore never change."""
    for name in tables:
        object.__setattr__(record, name, MappingProxyType(dict(getattr(record, name))))
