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
        self._cutoffs: dict[str, dict[str | None, int]] = {}
        for issuer, voucher_id in revoked:
            self.add(issuer, voucher_id)

    def add(self, issuer: str, voucher_id: str) -> None:
        self._ids.add(revocation_key(composed(issuer), voucher_id))

    def has(self, issuer: str, voucher_id: str) -> bool:
        return revocation_key(composed(issuer), voucher_id) in self._ids

    def add_all(self, issuer: str, *, issued_until: int, subject: str | None = None) -> None:
        """Revoke every link by `issuer` with an `iat` up to `issued_until`, for one subject or for anyone."""
        cutoffs, subject = self._cutoffs.setdefault(composed(issuer), {}), subject and composed(subject)
        cutoffs[subject] = max(issued_until, cutoffs.get(subject, -1))

    def __contains__(self, claims: Claims) -> bool:
        cutoffs = self._cutoffs.get(claims.issuer)
        if cutoffs and claims.issued_at <= max(cutoffs.get(None, -1), cutoffs.get(claims.subject, -1)):
            return True
        return self.has(claims.issuer, claims.id)

    def _add_joined(self, text: str) -> None:
        """Many at once: an issuer, a line break and an id for each, with tabs between them."""
        if not text.isascii():
            text = _ISSUER_FIELD.sub(lambda issuer: composed(issuer[0]), text)
        self._ids.update(_RENEWAL_SUFFIX.sub("", text).split("\t"))

    def _may_cover(self, keys: frozenset[str], links: Iterable[Claims]) -> bool:
        """False, as it nearly always is, only if none of the links is revoked. `keys` are theirs."""
        if type(self) is not Revocations:  # a subclass may know more than these tables do
            return True
        return not self._ids.isdisjoint(keys) or not self._cutoffs.keys().isdisjoint(map(_ISSUER, links))


def revocation_key(issuer: str, voucher_id: str) -> str:
    """One text, which takes half the memory of a pair. No name holds a line break."""
    return f"{issuer}\n{lineage_of(voucher_id)}"
