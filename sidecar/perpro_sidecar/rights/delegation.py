"""Passing a new voucher to its subject."""

from dataclasses import replace

from perpro import Claims, InputError, Reason, Voucher
from perpro._core.caveats import caveat_from_json, caveat_to_json
from perpro._core.chain import Chain, Fault
from perpro._core.encoding import parse_json
from perpro._core.errors import quote
from perpro._core.link import digest_of
from perpro._core.names import composed
from perpro._core.rosters import Member
from perpro._core.verifier import (
    ChainVerifier,
    check_engine,
    check_not_expired,
    check_not_revoked,
    check_signature,
    known_caveats,
    read_leaf,
)
from perpro._issuing import attenuate, sign_child
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.call import Call
from perpro_sidecar.concurrency.crypto_queue import CryptoQueue
from perpro_sidecar.config import Signer
from perpro_sidecar.rights.chains import ChainOpener
from perpro_sidecar.store.inbox import Inbox, InboxEntry
from perpro_sidecar.store.revocation_list import RevocationList
from perpro_sidecar.store.sent_vouchers import SentVouchers
from perpro_sidecar.store.sightings import Sightings


class Delegations:
    def __init__(
        self,
        verifier: ChainVerifier,
        revocations: RevocationList,
        crypto: CryptoQueue,
        inbox: Inbox,
        sent: SentVouchers,
        sightings: Sightings,
        signer: Signer | None,
    ) -> None:
        self._verifier = verifier
        self._revocations = revocations
        self._crypto = crypto
        self._chains = ChainOpener(verifier, crypto)
        self._inbox = inbox
        self._sent = sent
        self.sightings = sightings
        self._signer = signer

    async def deliver(self, call: Call, token: str) -> None:
        leaf = (chain := await self.check_new(call, token)).leaf
        # What is issued again after a key was lost has the same id, and must not pass for a repeat.
        signed = [digest_of(token).hex()] if await self.note_sent(call, token, leaf) else []
        item = pb.InboxItem(
            kind=pb.INBOX_ITEM_KIND_VOUCHER, engine=leaf.engine, received_at=int(call.now), voucher=token
        )
        await self._inbox.put(
            InboxEntry(call.caller, leaf.subject, item), ["voucher", leaf.id, *signed], ["voucher", leaf.subject]
        )
        self.sightings.note(chain, token, call.now, used=False)

    async def note_sent(self, call: Call, token: str, leaf: Claims) -> bool:
        """Keep a record of it if the caller is a roster's member, and say whether that is so."""
        if is_member := isinstance(self._verifier.principals.get(call.caller), Member):
            await self._sent.note(token, leaf, call.now)
        return is_member

    async def check_new(self, call: Call, token: str) -> Chain:
        """Check a voucher that the caller has just issued. It may start later; it must not be over."""
        verifier = self._verifier
        leaf = read_leaf(token, verifier.limits)
        if leaf.unverified.issuer != call.caller:
            message = f"Only its issuer, {quote(leaf.unverified.issuer)}, can deliver this voucher. Ask them to."
            raise Fault(Reason.WRONG_SUBJECT, message)
        check_engine(leaf.unverified, verifier.engine)
        chain = await self._chains.open(call, leaf)
        check_not_revoked(chain, await self._revocations.current())
        check_not_expired(chain.leaf, call.now, verifier.limits)
        known_caveats(chain)
        if chain.leaf.subject not in verifier.principals:
            message = f"{quote(chain.leaf.subject)} is not enrolled. Check the name, or have them enrolled."
            raise Fault(Reason.WRONG_SUBJECT, message)
        return chain

    async def sign(self, call: Call, draft: pb.Draft) -> Voucher:
        """Sign with the engine's key, for the engine alone."""
        return await self._crypto.run(call.caller, self._sign, call, draft)

    def _sign(self, call: Call, draft: pb.Draft) -> Voucher:
        verifier = self._verifier
        if self._signer is None or call.caller != self._signer.principal:
            message = "This sidecar signs only for its own engine. Sign the voucher with your own key, and send that."
            raise Fault(Reason.WRONG_SUBJECT, message)
        parent = read_leaf(draft.parent, verifier.limits)
        held = parent.unverified
        if held.subject != call.caller:
            message = f"The parent was made out to {quote(held.subject)}. Delegate from a voucher of your own."
            raise Fault(Reason.WRONG_SUBJECT, message)
        check_signature(parent, verifier.principals)
        if held.engine not in verifier.trust.engines:
            message = (
                f"This sidecar has no sealing key for the engine {quote(held.engine)}. Ask its operator to add it."
            )
            raise Fault(Reason.WRONG_TARGET, message)
        now = int(call.now)
        claims = attenuate(
            held,
            now,
            composed(draft.subject),
            draft.actions or None,
            until=now + draft.valid_for if draft.HasField("valid_for") else held.expires_at,
            depth=draft.depth if draft.HasField("depth") else None,
        )
        caveats = parse_json(draft.caveats or "[]")
        if not isinstance(caveats, list):
            raise InputError("caveats is a JSON list")
        claims = replace(
            claims,
            not_before=draft.not_before if draft.HasField("not_before") else None,
            caveats=tuple(caveat_to_json(caveat_from_json(caveat)) for caveat in caveats),
        )
        sealing_key = verifier.trust.engines[held.engine].sealing_keys[0]
        voucher = sign_child(Voucher(draft.parent), claims, self._signer.key, sealing_key, verifier.limits)
        call.facts.update(signed=claims.id, subject=claims.subject, engine=claims.engine)
        return voucher
