"""The revocations that a verifier is told about."""

import re
from collections.abc import Iterable
from operator import attrgetter

from perpro._core.claims import Claims, lineage_of
from perpro._core.names import composed

_RENEWAL_SUFFIX = re.compile(r"~[^\t\n]*+(?!\n)")  # of an id, and not of an issuer's name
_ISSUER_FIELD = re.compile(r"(?<![^\t])[^\t\n]++(?=\n)")
_ISSUER = attrgetter("issuer")


class Revocations:
    """Revoked links, by issuer and id. Never by a hash of the token: ECDSA signatures are malleable.

    A voucher and its renewals fall together. Otherwise revoking one could be undone by renewing another.
    """

    def __init__(self, revoked: Iterable[tuple[str, str]] = ()) -> None:
        self._index = RevocationIndex()
        for issuer, voucher_id in revoked:
            self.add(issuer, voucher_id)

    def add(self, issuer: str, voucher_id: str) -> None:
        self._index.add(issuer, voucher_id)

    def has(self, issuer: str, voucher_id: str) -> bool:
        return self._index.has(issuer, voucher_id)

    def add_all(self, issuer: str, *, issued_until: int, subject: str | None = None) -> None:
        """Revoke every link by `issuer` with an `iat` up to `issued_until`, for one subject or for anyone."""
        self._index.add_all(issuer, issued_until=issued_until, subject=subject)

    def __contains__(self, claims: Claims) -> bool:
        return self._index.cuts_off(claims) or self.has(claims.issuer, claims.id)


class RevocationIndex:
    """The tables behind `Revocations`, with the further questions that the verifier and a sidecar ask."""

    def __init__(self) -> None:
        self._ids: set[str] = set()
        self._given_up: set[str] = set()
        """Those that their own holder revoked. That ends them alike, but not what others were given in their place."""
        self._cutoffs: dict[str, dict[str | None, int]] = {}

    def add(self, issuer: str, voucher_id: str, *, given_up: bool = False) -> None:
        (self._given_up if given_up else self._ids).add(revocation_key(composed(issuer), voucher_id))

    def add_joined(self, text: str, *, given_up: bool = False) -> None:
        """Many at once: an issuer, a line break and an id for each, with tabs between them."""
        if not text.isascii():
            text = _ISSUER_FIELD.sub(lambda issuer: composed(issuer[0]), text)
        (self._given_up if given_up else self._ids).update(_RENEWAL_SUFFIX.sub("", text).split("\t"))

    def add_all(self, issuer: str, *, issued_until: int, subject: str | None = None) -> None:
        cutoffs, subject = self._cutoffs.setdefault(composed(issuer), {}), subject and composed(subject)
        cutoffs[subject] = max(issued_until, cutoffs.get(subject, -1))

    def has(self, issuer: str, voucher_id: str) -> bool:
        key = revocation_key(composed(issuer), voucher_id)
        return key in self._ids or key in self._given_up

    def cuts_off(self, claims: Claims) -> bool:
        """Whether its issuer has revoked all that they issued until then."""
        cutoffs = self._cutoffs.get(claims.issuer)
        return cutoffs is not None and claims.issued_at <= max(cutoffs.get(None, -1), cutoffs.get(claims.subject, -1))

    def __contains__(self, claims: Claims) -> bool:
        return self.cuts_off(claims) or self.has(claims.issuer, claims.id)

    def all_revoked_to(self, issuer: str, subject: str) -> int:
        """The latest `iat` that is cut off for this subject by name, or -1."""
        return self._cutoffs.get(issuer, {}).get(subject, -1)

    def was_taken_back(self, claims: Claims) -> bool:
        """Whether it was revoked by anyone but its holder."""
        key = revocation_key(claims.issuer, claims.id)
        if key in self._given_up:
            return key in self._ids or self.cuts_off(claims)
        return claims in self

    def may_cover(self, keys: frozenset[str], links: Iterable[Claims]) -> bool:
        """False, as it nearly always is, only if none of the links is revoked. `keys` are theirs."""
        return not (
            self._ids.isdisjoint(keys)
            and self._given_up.isdisjoint(keys)
            and (not self._cutoffs or self._cutoffs.keys().isdisjoint(map(_ISSUER, links)))
        )


class _SubclassIndex(RevocationIndex):
    """A user's subclass of `Revocations` may know more than its tables do, so it is asked about every link."""

    def __init__(self, revocations: Revocations) -> None:
        super().__init__()
        self._revocations = revocations

    def __contains__(self, claims: Claims) -> bool:
        return claims in self._revocations

    def may_cover(self, keys: frozenset[str], links: Iterable[Claims]) -> bool:
        return True


def index_of(revocations: Revocations) -> RevocationIndex:
    """The one way from `Revocations` to its tables, which are no part of the public API."""
    return revocations._index if type(revocations) is Revocations else _SubclassIndex(revocations)  # noqa: SLF001


def revocation_key(issuer: str, voucher_id: str) -> str:
    """One text, which takes half the memory of a pair. No name holds a line break."""
    return f"{issuer}\n{lineage_of(voucher_id)}"
