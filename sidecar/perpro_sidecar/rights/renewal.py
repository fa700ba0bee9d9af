"""Carrying a renewal request to an issuer, and the answer back. The sidecar extends nothing itself."""

from perpro import Reason, Voucher
from perpro._clients.messages import read_renewal, renewal_message
from perpro._core.chain import Chain, Fault
from perpro._core.durations import describe_duration
from perpro._core.errors import quote
from perpro._core.renewal import check_no_renewal_revoked, check_renewal, route_renewal
from perpro._core.verifier import (
    ChainVerifier,
    check_begun,
    check_engine,
    check_not_revoked,
    check_presenter,
    known_caveats,
    read_leaf,
)
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.call import Call
from perpro_sidecar.concurrency.crypto_queue import CryptoQueue
from perpro_sidecar.rights.chains import ChainOpener
from perpro_sidecar.rights.delegation import Delegations
from perpro_sidecar.store.inbox import Inbox, InboxEntry
from perpro_sidecar.store.revocation_list import RevocationList


class Renewals:
    def __init__(
        self,
        verifier: ChainVerifier,
        revocations: RevocationList,
        crypto: CryptoQueue,
        inbox: Inbox,
        delegations: Delegations,
        window: int,
    ) -> None:
        self._verifier = verifier
        self._revocations = revocations
        self._crypto = crypto
        self._chains = ChainOpener(verifier, crypto)
        self._inbox = inbox
        self._delegations = delegations
        self._window = window

    async def ask(self, call: Call, token: str) -> None:
        chain = await self._renewable(call, token, call.caller)
        request = await self._crypto.run(call.caller, route_renewal, self._verifier, token, chain, call.now)
        call.facts["routed_to"] = request.issuer
        item = pb.InboxItem(
            kind=pb.INBOX_ITEM_KIND_RENEWAL_REQUEST,
            engine=request.engine,
            received_at=int(call.now),
            request=renewal_message(request),
        )
        # With the parent in the topic, a request that now needs a higher link is not taken for a repeat.
        topic = ["renewal", chain.links[0].digest.hex(), request.parent.unverified.id if request.parent else ""]
        await self._inbox.put(
            InboxEntry(call.caller, request.issuer, item, expiring=token), topic, ["renewal", chain.leaf.issuer]
        )

    async def approve(self, call: Call, entry: InboxEntry, token: str) -> None:
        try:
            call.facts["renews"] = (await self._renewable(call, entry.expiring, entry.sender)).leaf.id
        except Fault:  # revoked while the request waited, say. Nobody can grant it now, and the holder should know
            await self._answer(call, entry, pb.InboxItem(kind=pb.INBOX_ITEM_KIND_RENEWAL_DECLINED))
            raise
        call.note_links(())  # from here on, the record is of the new voucher
        check_renewal(read_renewal(entry.item.request), new := await self._delegations.check_new(call, token))
        await self._delegations.note_sent(call, token, new.leaf)
        await self._answer(call, entry, pb.InboxItem(kind=pb.INBOX_ITEM_KIND_VOUCHER, voucher=token))
        self._delegations.sightings.note(new, token, call.now, used=False)

    async def decline(self, call: Call, entry: InboxEntry) -> None:
        call.facts["declines"] = Voucher(entry.expiring).unverified.id
        await self._answer(call, entry, pb.InboxItem(kind=pb.INBOX_ITEM_KIND_RENEWAL_DECLINED))

    async def _renewable(self, call: Call, token: str, requester: str) -> Chain:
        """Every check that a request gets, but that the voucher may have expired within the window."""
        verifier = self._verifier
        leaf = read_leaf(token, verifier.limits)
        check_presenter(leaf.unverified, requester, verifier.principals)
        check_engine(leaf.unverified, verifier.engine)
        chain = await self._chains.open(call, leaf)
        check_not_revoked(chain, await self._revocations.current())
        check_no_renewal_revoked(chain, call.now, await self._revocations.current(), verifier.people)
        check_begun(chain, call.now, verifier.limits)
        known_caveats(chain)
        if call.now > chain.leaf.expires_at + self._window:
            ago, window = describe_duration(call.now - chain.leaf.expires_at), describe_duration(self._window)
            message = (
                f"The voucher expired {ago} ago, and can be renewed for only {window} after it expires. "
                f"Ask {quote(chain.leaf.issuer)} for a new one."
            )
            raise Fault(Reason.EXPIRED, message, at=chain.leaf, note="it is past the renewal window")
        return chain

    async def _answer(self, call: Call, request: InboxEntry, answer: pb.InboxItem) -> None:
        answer.engine = request.item.engine
        answer.received_at = int(call.now)
        old = Voucher(request.expiring).unverified
        answer.renews, answer.renews_issuer = old.id, old.issuer
        await self._inbox.answer(
            request.item.id, InboxEntry(call.caller, request.sender, answer), final=bool(answer.voucher)
        )
