"""The revocations that a verifier is told about."""

from collections.abc import Iterable

from perpro._core.claims import Claims, lineage_of


class Revocations:
    """Revoked links, by issuer and id. Never by a hash of the token: ECDSA signatures are malleable.

    A voucher and its renewals fall together. Otherwise revoking one could be undone by renewing another.
    """

    def __init__(self, revoked: Iterable[tuple[str, str]] = ()) -> None:
        self._ids: dict[str, set[str]] = {}
        self._cutoffs: dict[tuple[str, str | None], int] = {}
        for issuer, voucher_id in revoked:
            self.add(issuer, voucher_id)

    def add(self, issuer: str, voucher_id: str) -> None:
        self._ids.setdefault(issuer, set()).add(lineage_of(voucher_id))

    def has(self, issuer: str, voucher_id: str) -> bool:
        return lineage_of(voucher_id) in self._ids.get(issuer, ())

    def add_all(self, issuer: str, *, issued_until: int, subject: str | None = None) -> None:
        """Revoke every link by `issuer` with an `iat` up to `issued_until`, for one subject or for anyone."""
        self._cutoffs[issuer, subject] = max(issued_until, self._cutoffs.get((issuer, subject), -1))

    def __contains__(self, claims: Claims) -> bool:
        return (
            self.has(claims.issuer, claims.id)
            or claims.issued_at <= self._cutoffs.get((claims.issuer, None), -1)
            or claims.issued_at <= self._cutoffs.get((claims.issuer, claims.subject), -1)
        )
