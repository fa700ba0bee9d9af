"""Who may revoke what."""

from itertools import chain

from perpro import Credentials, InputError, Reason
from perpro._core.chain import Fault
from perpro._core.errors import quote
from perpro._core.key_material import KID_LENGTH
from perpro._core.link import Link
from perpro._core.names import is_name
from perpro._core.principals import keys_at
from perpro._core.verifier import ChainVerifier, check_engine, check_signature, read_leaf
from perpro_sidecar.audit.call import Call
from perpro_sidecar.concurrency.crypto_queue import CryptoQueue
from perpro_sidecar.rights.chains import ChainOpener
from perpro_sidecar.store.revocation_list import RevocationList, Revoked


class Revoker:
    def __init__(self, verifier: ChainVerifier, revocations: RevocationList, crypto: CryptoQueue) -> None:
        self._verifier = verifier
        self._revocations = revocations
        self._chains = ChainOpener(verifier, crypto)

    async def by_token(self, call: Call, token: str) -> None:
        link = read_leaf(token, self._verifier.limits)
        leaf = link.unverified
        check_engine(leaf, self._verifier.engine)  # recorded here, it would not hold where the voucher is used
        await self._check_may_revoke(call, link)
        call.facts.update(issuer=leaf.issuer, revoked=leaf.id)
        revoked = Revoked(leaf.issuer, voucher_id=leaf.id, subject=leaf.subject)
        await self._revocations.revoke(revoked, by=call.caller, now=call.now)

    async def by_id(self, call: Call, issuer: str, voucher_id: str) -> None:
        self._check_speaks_for(call, issuer)
        if not is_name(voucher_id):
            raise InputError("the id is not one that a voucher can have")
        if self._verifier.trust.authenticate(Credentials(call.caller, voucher_id)):
            raise InputError("that is your secret, not a voucher's id")
        call.facts.update(issuer=issuer, revoked=voucher_id)
        # A space that was copied with the id would have it revoke nothing. But an id may also hold one.
        for spelling in filter(None, dict.fromkeys((voucher_id, voucher_id.strip()))):
            await self._revocations.revoke(Revoked(issuer, voucher_id=spelling), by=call.caller, now=call.now)

    async def all_issued(self, call: Call, issuer: str, subject: str | None, issuer_time: int | None) -> int:
        """Gives the latest `iat` that is cut off."""
        self._check_speaks_for(call, issuer)
        if subject is not None:
            self._check_enrolled(subject)
        # A voucher that works now may be dated up to a leeway ahead, unless its issuer's clock says otherwise.
        now = int(call.now)
        latest = now + self._verifier.limits.leeway
        issued_until = latest if issuer_time is None else min(max(issuer_time, now), latest)
        call.facts.update(issuer=issuer, subject=subject or "", issued_until=str(issued_until))
        revoked = Revoked(issuer, subject=subject, issued_until=issued_until)
        await self._revocations.revoke(revoked, by=call.caller, now=call.now)
        return issued_until

    def _check_speaks_for(self, call: Call, issuer: str) -> None:
        if issuer != call.caller and not self._is_operator(call.caller):
            message = "Without the voucher itself, you can revoke only what you issued. Send the voucher."
            raise Fault(Reason.WRONG_SUBJECT, message)
        self._check_enrolled(issuer)

    def _check_enrolled(self, name: str) -> None:
        """A misspelt name would revoke nothing, and look like success."""
        if name not in self._verifier.principals and self._verifier.principals.left_at(name) < 0:
            raise InputError(f"there is no principal {quote(name)}")

    async def _check_may_revoke(self, call: Call, link: Link) -> None:
        """Check as much as it takes to know the caller's standing. A voucher need not be valid to be revoked."""
        verifier, leaf = self._verifier, link.unverified
        if call.caller == leaf.issuer or self._is_operator(call.caller):
            call.note_links([leaf])
            self._check_undamaged(call, link)
        elif call.caller == leaf.subject:
            call.note_links([leaf])
            check_signature(link, verifier.principals)
        elif call.caller not in [above.claims.issuer for above in await self._chains.follow(call, link)]:
            raise Fault(
                Reason.WRONG_SUBJECT,
                "Only the voucher's subject, an issuer in its chain or an operator can revoke it. Ask one of them.",
            )

    def _check_undamaged(self, call: Call, link: Link) -> None:
        """A damaged copy may name another id or issuer. A voucher whose key has been removed can still be revoked."""
        principals = self._verifier.trust.principals
        issuer = self._verifier.principals.get(link.unverified.issuer)
        own = keys_at(issuer, 0) if issuer else ()
        if link.is_signed_by(own):
            return
        anyones = (key for principal in principals.values() for key in principal.keys)
        keys = own if call.caller == link.unverified.issuer else chain(own, anyones)
        if any(link.kid in (key.kid, key.thumbprint[:KID_LENGTH]) for key in keys) if link.kid else own:
            message = "The signature is wrong, so this copy may be damaged. Send another copy, or revoke by id."
            raise Fault(Reason.BAD_SIGNATURE, message, at=link.unverified)

    def _is_operator(self, principal: str) -> bool:
        return principal in self._verifier.trust.engines[self._verifier.engine].operators
