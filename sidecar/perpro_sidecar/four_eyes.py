"""Asking approvers, carrying their answers back, and allowing an approved request once."""

from collections.abc import Sequence
from dataclasses import asdict

from perpro import ApprovalRequest, Denied, InputError, Reason, Verifier
from perpro._clients.messages import read_approval_request
from perpro._core.approvals import MAX_APPROVALS, approvers_of, check_approval, seal_approval
from perpro._core.chain import Chain, Fault
from perpro._core.names import is_name
from perpro._core.request import Request
from perpro._core.verifier import check_request, unmet_approvals
from perpro._service.database import Database
from perpro._service.spent import Spent
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.aside import Aside
from perpro_sidecar.audit import Case
from perpro_sidecar.inbox import Inbox, Letter
from perpro_sidecar.tables import spent

_MAX_SHOWN = 100_000


class Approvals:
    def __init__(self, verifier: Verifier, aside: Aside, inbox: Inbox, database: Database, *, bound_only: bool) -> None:
        self._verifier = verifier
        self._aside = aside
        self._inbox = inbox
        self._spent = Spent(database, spent)
        self._bound_only = bound_only

    async def check(self, case: Case, chain: Chain, request: Request, request_id: str, tokens: Sequence[str]) -> None:
        """Step 8, for a request that may come with approvals."""
        if not request_id or not (needs := list(unmet_approvals(chain, request, ()))):
            check_request(chain, request)
            return
        if not is_name(request_id) or len(tokens) > MAX_APPROVALS:
            raise InputError(f"an approval id is short text, and {MAX_APPROVALS} approvals are the most")
        wanted = ApprovalRequest._of(request, chain.leaf, case.caller, request_id)
        approvers = await self._aside.run(case.caller, approvers_of, tokens, wanted, self._verifier, case.now)
        case.facts.update(approval_request=wanted.digest, approvers=", ".join(sorted(approvers)))
        try:
            check_request(chain, request, approvers)
        except Fault as fault:
            if fault.reason is Reason.APPROVAL_REQUIRED:
                await self._ask(case, chain, request, wanted, approvers)
                fault.message = "The request needs approval, and the approvers have been asked. Watch your inbox."
                fault.approval_request = wanted.digest
            raise
        # It is the request that is used up, and for good. Were it each approval, two approvers of one
        # request could be made to pay for it twice.
        if not await self._spent.spend(wanted.digest):
            raise _used_up()
        await self._inbox.withdraw(case.caller, {name for *_, names in needs for name in names}, _topic(wanted))

    async def answer(self, case: Case, letter: Letter, token: str | None) -> None:
        """Pass on an approval, or with no token a refusal."""
        wanted = read_approval_request(letter.item.approval_request)
        case.facts["approval_request"] = wanted.digest
        answer = pb.InboxItem(kind=pb.INBOX_ITEM_KIND_APPROVAL_DECLINED, engine=wanted.engine, answers=wanted.digest)
        answer.received_at = int(case.now)
        if token is not None:
            try:
                approver = await self._aside.run(case.caller, check_approval, token, wanted, self._verifier, case.now)
                if approver != case.caller:
                    raise InputError("it is someone else's")
            except InputError as error:
                raise Denied(Reason.APPROVAL_REQUIRED, f"The approval is refused: {error}. Sign it again.") from None
            answer.kind = pb.INBOX_ITEM_KIND_APPROVAL
            answer.approval = seal_approval(token, self._verifier.sealing_keys[0])
        # An approval can expire while the requester waits for another, and must then be asked for again.
        await self._inbox.answer(letter.item.id, Letter(case.caller, letter.sender, answer), final=False)

    async def _ask(self, case: Case, chain: Chain, request: Request, wanted: ApprovalRequest, done: set[str]) -> None:
        if await self._spent.has(wanted.digest):
            raise _used_up()
        enrolled, askers = self._verifier.trust.principals, {wanted.presenter, wanted.subject}
        unmet = [
            (caveat, {name for name in eligible - askers if name in enrolled})
            for _, caveat, eligible in unmet_approvals(chain, request, done)
        ]
        if any(len(eligible) < caveat.required for caveat, eligible in unmet):
            message = "Too few others can approve this request: no holder of the voucher can. Ask its issuer."
            raise Denied(Reason.APPROVAL_REQUIRED, message)
        item = pb.InboxItem(
            kind=pb.INBOX_ITEM_KIND_APPROVAL_REQUEST,
            engine=wanted.engine,
            received_at=int(case.now),
            approval_request=pb.ApprovalRequest(**asdict(wanted)),
        )
        if item.ByteSize() > _MAX_SHOWN:
            raise InputError(f"a request that needs approval can have {_MAX_SHOWN:,} bytes of values at most")
        for approver in sorted({name for _, eligible in unmet for name in eligible} - done):
            await self._inbox.put(Letter(case.caller, approver, item), _topic(wanted), ["approval", chain.leaf.issuer])


def _topic(request: ApprovalRequest) -> list[str]:
    return ["approval", request.digest]


def _used_up() -> Denied:
    message = "This approval is used up. If the request did not take effect, ask again under a new approval id."
    return Denied(Reason.APPROVAL_REQUIRED, message)
