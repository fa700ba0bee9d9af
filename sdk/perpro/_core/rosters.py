"""An organisation's members, as its roster lists them, and the newest roster of each organisation."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from perpro._core.keys import SigningKey
from perpro._core.organisations import KeyHistory
from perpro._core.trust import LoginProvider, Principal


@dataclass(frozen=True, kw_only=True, slots=True)
class Member(Principal):
    """What the roster says. `Principals` decides how much of it counts."""

    retired: tuple[tuple[SigningKey, int], ...] = ()
    """Keys that prove nothing any more, each with the latest `iat` for which its signature still counts."""
    owns: frozenset[tuple[str, str]] = frozenset()
    """Engines and workflows."""
    lost_at: int = -1
    """When a key of theirs was last reported lost."""
    stamp: bytes
    """A digest of their entry. What was checked under one stamp must be checked again under another."""

    @property
    def all_keys(self) -> list[SigningKey]:
        return [*self.keys, *(key for key, _ in self.retired)]


@dataclass(frozen=True, slots=True)
class Follows:
    """What the signer believes the provider to hold. It keeps an old copy of their folder from undoing a removal."""

    serial: int
    """The last one that the provider acknowledged."""
    ids: Collection[str]
    """That roster, and those that were sent since."""


@dataclass(frozen=True, kw_only=True, slots=True)
class Roster:
    signer: KeyHistory
    id: str
    serial: int
    provider: str
    provider_key: str
    follows: Follows | None
    members: Mapping[str, Member] = field(repr=False)
    left: Mapping[str, int] = field(repr=False)
    """Names that were removed, each with the latest `iat` that is cut off. A name may have been given out again."""
    login: LoginProvider | None
    providers: str = field(repr=False)
    """For the members, who alone can decrypt it: where else the organisation is connected."""
    by_key: Mapping[str, str] = field(repr=False)
    """Each member's name by thumbprint, retired keys included."""
    by_login: Mapping[str, str] = field(repr=False)
    """Each member's name by the login's `spelling_of`."""
    admission: str = ""
    """The id of the admission under which the provider accepted it."""


class Rosters:
    """One thread changes it, and any may read it."""

    def __init__(self) -> None:
        self.version = 0
        """Rises after each change."""
        self.by_organisation: Mapping[str, Roster] = {}
        """Replaced at each change, so whoever keeps it has the rosters as they were."""
        self._by_key: dict[str, tuple[str, ...]] = {}
        self._by_issuer: dict[str, tuple[str, ...]] = {}

    def put(self, organisation: str, roster: Roster | None) -> None:
        old = self.by_organisation.get(organisation)
        _reindex(self._by_key, organisation, *(set(one.by_key if one else ()) for one in (old, roster)))
        issuers = ({one.login.issuer} if one and one.login else set() for one in (old, roster))
        _reindex(self._by_issuer, organisation, *issuers)
        rosters = dict(self.by_organisation)
        if roster is None:
            rosters.pop(organisation, None)
        else:
            rosters[organisation] = roster
        self.by_organisation = rosters
        self.version += 1

    def listing_key(self, thumbprint: str) -> tuple[str, ...]:
        """Any organisation can list any public key, so there may be several."""
        return self._by_key.get(thumbprint, ())

    def using_issuer(self, issuer: str) -> tuple[str, ...]:
        return self._by_issuer.get(issuer, ())


def _reindex(index: dict[str, tuple[str, ...]], organisation: str, old: set[str], new: set[str]) -> None:
    for key in old - new:
        if others := tuple(one for one in index.pop(key) if one != organisation):
            index[key] = others
    for key in new - old:
        index[key] = (*index.get(key, ()), organisation)
