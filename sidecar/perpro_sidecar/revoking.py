"""Who may revoke what."""

from perpro import InputError, Reason, Verifier
from perpro._core.chain import Fault
from perpro._core.claims import is_name
from perpro._core.errors import quote
from perpro._core.link import Link
from perpro._core.verifier import check_engine, check_signature, follow_chain, read_leaf
from perpro_sidecar.audit import Case
from perpro_sidecar.revocation_list import RevocationList


class Revoking:
    def __init__(self, verifier: Verifier, revocations: RevocationList) -> None:
        self._verifier = verifier
        self._revocations = revocations

    async def by_token(self, case: Case, token: str) -> None:
        link = read_leaf(token, self._verifier.limits)
        leaf = link.unverified
        check_engine(leaf, self._verifier.engine)  # recorded here, it would not hold where the voucher is used
        self._check_may_revoke(case, link)
        # The expiry says when the record may go. A doctored copy must not be able to bring that forward.
        issuer = self._verifier.trust.principals.get(leaf.issuer)
        expires_at = leaf.expires_at if issuer and link.is_signed_by(issuer.keys) else None
        case.facts.update(issuer=leaf.issuer, revoked=leaf.id)
        await self._revocations.revoke(leaf.issuer, leaf.id, expires_at, by=case.caller, now=case.now)

    async def by_id(self, case: Case, issuer: str, voucher_id: str) -> None:
        if issuer != case.caller and not self._is_operator(case.caller):
            message = "By its id, you can revoke only a voucher that you issued. Send the voucher itself."
            raise Fault(Reason.WRONG_SUBJECT, message)
        if not is_name(voucher_id):
            raise InputError("the id is not one that a voucher can have")
        if issuer not in self._verifier.trust.principals:
            raise InputError(f"there is no principal {quote(issuer)}")
        case.facts.update(issuer=issuer, revoked=voucher_id)
        await self._revocations.revoke(issuer, voucher_id, None, by=case.caller, now=case.now)

    def _check_may_revoke(self, case: Case, link: Link) -> None:
        """Check as much as it takes to know the caller's standing. A voucher need not be valid to be revoked."""
        verifier, leaf = self._verifier, link.unverified
        if case.caller == leaf.issuer or self._is_operator(case.caller):
            case.trail.append(leaf)
        elif case.caller == leaf.subject:
            case.trail.append(leaf)
            check_signature(link, verifier.trust)
        elif all(above.unverified.issuer != case.caller for above in follow_chain(verifier, link, case.trail)):
            raise Fault(
                Reason.WRONG_SUBJECT,
                "Only the voucher's subject, an issuer in its chain or an operator can revoke it. Ask one of them.",
            )

    def _is_operator(self, principal: str) -> bool:
        return principal in self._verifier.trust.engines[self._verifier.engine].operators
