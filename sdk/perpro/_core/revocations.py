"""The revocations that a verifier is told about."""

from collections.abc import Iterable

from perpro._core.claims import Claims, lineage_of


class Revocations:
    """Revoked links, by issuer and id. Never by a hash of the token: ECDSA signatures are malleable.

    A voucher and its renewals fall together. Otherwise revoking one could be undone by renewing another.
    """

    def __init__(self, revoked: Iterable[tuple[str, str]] = ()) -> None:
        self._ids: set[str] = set()  # one text for each, which takes half the memory of a pair
        self._cutoffs: dict[str, dict[str | None, int]] = {}
        for issuer, voucher_id in revoked:
            self.add(issuer, voucher_id)

    def add(self, issuer: str, voucher_id: str) -> None:
        self._ids.add(f"{issuer}\n{lineage_of(voucher_id)}")

    def has(self, issuer: str, voucher_id: str) -> bool:
        return f"{issuer}\n{lineage_of(voucher_id)}" in self._ids

    def add_all(self, issuer: str, *, issued_until: int, subject: str | None = None) -> None:
        """Revoke every link by `issuer` with an `iat` up to `issued_until`, for one subject or for anyone."""
        cutoffs = self._cutoffs.setdefault(issuer, {})
        cutoffs[subject] = max(issued_until, cutoffs.get(subject, -1))

    def __contains__(self, claims: Claims) -> bool:
        cutoffs = self._cutoffs.get(claims.issuer)
        if cutoffs and claims.issued_at <= max(cutoffs.get(None, -1), cutoffs.get(claims.subject, -1)):
            return True
        return self.has(claims.issuer, claims.id)
