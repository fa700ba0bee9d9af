"""Carrying a renewal request to an issuer, and the answer back. The sidecar extends nothing itself."""

from perpro import Reason, Verifier, Voucher
from perpro._clients.messages import read_renewal, renewal_message
from perpro._core.chain import Chain, Fault
from perpro._core.durations import describe_duration
from perpro._core.renewal import check_no_renewal_revoked, check_renewal, route_renewal
from perpro._core.verifier import (
    check_begun,
    check_engine,
    check_not_revoked,
    check_presenter,
    known_caveats,
    open_chain,
    read_leaf,
)
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.aside import Aside
from perpro_sidecar.audit import Case
from perpro_sidecar.delegation import Delegations
from perpro_sidecar.inbox import Inbox, Letter
from perpro_sidecar.revocation_list import RevocationList


class Renewals:
    def __init__(
        self,
        verifier: Verifier,
        revocations: RevocationList,
        aside: Aside,
        inbox: Inbox,
        delegations: Delegations,
        window: int,
    ) -> None:
        self._verifier = verifier
        self._revocations = revocations
        self._aside = aside
        self._inbox = inbox
        self._delegations = delegations
        self._window = window

    async def ask(self, case: Case, token: str) -> None:
        chain = await self._renewable(case, token, case.caller)
        request = await self._aside.run(case.caller, route_renewal, self._verifier, token, chain, case.now)
        case.facts["routed_to"] = request.issuer
        item = pb.InboxItem(
            kind=pb.INBOX_ITEM_KIND_RENEWAL_REQUEST,
            engine=request.engine,
            received_at=int(case.now),
            request=renewal_message(request),
        )
        # With the parent in the topic, a request that now needs a higher link is not taken for a repeat.
        topic = ["renewal", chain.links[0].digest.hex(), request.parent.unverified.id if request.parent else ""]
        await self._inbox.put(
            Letter(case.caller, request.issuer, item, expiring=token), topic, ["renewal", chain.leaf.issuer]
        )

    async def approve(self, case: Case, letter: Letter, token: str) -> None:
        try:
            case.facts["renews"] = (await self._renewable(case, letter.expiring, letter.sender)).leaf.id
        except Fault:  # revoked while the request waited, say. Nobody can grant it now, and the holder should know
            await self._answer(case, letter, pb.InboxItem(kind=pb.INBOX_ITEM_KIND_RENEWAL_DECLINED))
            raise
        case.trail.clear()
        check_renewal(read_renewal(letter.item.request), await self._delegations.check_new(case, token))
        await self._answer(case, letter, pb.InboxItem(kind=pb.INBOX_ITEM_KIND_VOUCHER, voucher=token))

    async def decline(self, case: Case, letter: Letter) -> None:
        case.facts["declines"] = Voucher(letter.expiring).unverified.id
        await self._answer(case, letter, pb.InboxItem(kind=pb.INBOX_ITEM_KIND_RENEWAL_DECLINED))

    async def _renewable(self, case: Case, token: str, requester: str) -> Chain:
        """Every check that a request gets, but that the voucher may have expired within the window."""
        verifier = self._verifier
        leaf = read_leaf(token, verifier.limits)
        check_presenter(leaf.unverified, requester, verifier.trust)
        check_engine(leaf.unverified, verifier.engine)
        chain = await self._aside.run(case.caller, open_chain, verifier, leaf, case.trail)
        check_not_revoked(chain, await self._revocations.current())
        check_no_renewal_revoked(chain, case.now, await self._revocations.current(), verifier._people)
        check_begun(chain, case.now, verifier.limits)
        known_caveats(chain)
        if case.now > chain.leaf.expires_at + self._window:
            window = describe_duration(self._window)
            message = f"The voucher expired over {window} ago, too long to renew. A new one must be issued."
            raise Fault(Reason.EXPIRED, message, at=chain.leaf, note="it is past the renewal window")
        return chain

    async def _answer(self, case: Case, request: Letter, answer: pb.InboxItem) -> None:
        answer.engine = request.item.engine
        answer.received_at = int(case.now)
        old = Voucher(request.expiring).unverified
        answer.renews, answer.renews_issuer = old.id, old.issuer
        await self._inbox.answer(
            request.item.id, Letter(case.caller, request.sender, answer), final=bool(answer.voucher)
        )
