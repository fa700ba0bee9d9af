"""Who exists, which keys are theirs, and who owns which workflow."""

import hmac
from collections.abc import Mapping
from dataclasses import dataclass, field

from perpro._core.credentials import Credentials, hash_secret
from perpro._core.keys import SealingKey, SigningKey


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


@dataclass(frozen=True, kw_only=True, slots=True)
class Workflow:
    owners: frozenset[str]
    actions: frozenset[str]


@dataclass(frozen=True, kw_only=True, slots=True)
class Engine:
    sealing_keys: tuple[SealingKey, ...]
    workflows: Mapping[str, Workflow]
    operators: frozenset[str] = frozenset()


@dataclass(frozen=True, slots=True)
class Trust:
    """The contents of a trust file. `load_trust` makes one."""

    principals: Mapping[str, Principal]
    engines: Mapping[str, Engine]
    logins: Mapping[str, LoginProvider] = field(default_factory=dict)
    """By organisation."""

    def authenticate(self, credentials: Credentials) -> bool:
        """Whether the secret is the principal's, and enough. An unknown name costs the same work as a wrong secret."""
        principal = self.principals.get(credentials.principal)
        expected = principal.secret_hashes if principal and not principal.require_dpop else ()
        given = hash_secret(credentials.secret)
        return any(hmac.compare_digest(given, one) for one in expected or ["-" * len(given)])
