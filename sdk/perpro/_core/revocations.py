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
        self._ids: set[str] = set()
        self._given_up: set[str] = set()
        """Those that their own holder revoked. That ends them alike, but not what others were given in their place."""
        self._cutoffs: dict[str, dict[str | None, int]] = {}
        for issuer, voucher_id in revoked:
            self.add(issuer, voucher_id)

    def add(self, issuer: str, voucher_id: str) -> None:
        self._ids.add(revocation_key(composed(issuer), voucher_id))

    def has(self, issuer: str, voucher_id: str) -> bool:
        key = revocation_key(composed(issuer), voucher_id)
        return key in self._ids or key in self._given_up

    def add_all(self, issuer: str, *, issued_until: int, subject: str | None = None) -> None:
        """Revoke every link by `issuer` with an `iat` up to `issued_until`, for one subject or for anyone."""
        cutoffs, subject = self._cutoffs.setdefault(composed(issuer), {}), subject and composed(subject)
        cutoffs[subject] = max(issued_until, cutoffs.get(subject, -1))

    def __contains__(self, claims: Claims) -> bool:
        return self._cuts_off(claims.issuer, claims.subject, claims.issued_at) or self.has(claims.issuer, claims.id)

    def _cuts_off(self, issuer: str, subject: str, issued_at: int) -> bool:
        cutoffs = self._cutoffs.get(issuer)
        return cutoffs is not None and issued_at <= max(cutoffs.get(None, -1), cutoffs.get(subject, -1))

    def _all_revoked_to(self, issuer: str, subject: str) -> int:
        """The latest `iat` that is cut off for this subject by name, or -1."""
        return self._cutoffs.get(issuer, {}).get(subject, -1)

    def _was_taken_back(self, claims: Claims) -> bool:
        """Whether it was revoked by anyone but its holder."""
        key = revocation_key(claims.issuer, claims.id)
        if key in self._given_up:
            return key in self._ids or self._cuts_off(claims.issuer, claims.subject, claims.issued_at)
        return claims in self

    def _give_up(self, issuer: str, voucher_id: str) -> None:
        self._given_up.add(revocation_key(composed(issuer), voucher_id))

    def _add_joined(self, text: str, *, given_up: bool = False) -> None:
        """Many at once: an issuer, a line break and an id for each, with tabs between them."""
        if not text.isascii():
            text = _ISSUER_FIELD.sub(lambda issuer: composed(issuer[0]), text)
        (self._given_up if given_up else self._ids).update(_RENEWAL_SUFFIX.sub("", text).split("\t"))

    def _may_cover(self, keys: frozenset[str], links: Iterable[Claims]) -> bool:
        """False, as it nearly always is, only if none of the links is revoked. `keys` are theirs."""
        if type(self) is not Revocations:  # a subclass may know more than these tables do
            return True
        return not (
            self._ids.isdisjoint(keys)
            and self._given_up.isdisjoint(keys)
            and self._cutoffs.keys().isdisjoint(map(_ISSUER, links))
        )


def revocation_key(issuer: str, voucher_id: str) -> str:
    """One text, which takes half the memory of a pair. No name holds a line break."""
    return f"{issuer}\n{lineage_of(voucher_id)}"
