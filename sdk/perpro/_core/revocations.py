"""The revocations that a verifier is told about."""

from collections.abc import Iterable

from perpro._core.claims import Claims


class Revocations:
    """Revoked links, by issuer and id. Never by a hash of the token: ECDSA signatures are malleable."""

    def __init__(self, revoked: Iterable[tuple[str, str]] = ()) -> None:
        self._ids: dict[str, set[str]] = {}
        for issuer, voucher_id in revoked:
            self.add(issuer, voucher_id)

    def add(self, issuer: str, voucher_id: str) -> None:
        self._ids.setdefault(issuer, set()).add(voucher_id)

    def __contains__(self, claims: Claims) -> bool:
        return claims.id in self._ids.get(claims.issuer, ())
