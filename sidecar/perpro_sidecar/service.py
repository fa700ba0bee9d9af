"""The gRPC handlers. They translate; every one that decides goes through `_decide`."""

import json
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import grpc
import structlog

from perpro import Credentials, Denied, InputError, Reason, ServiceError, Verifier
from perpro._clients.messages import denial_message
from perpro._core.chain import Chain
from perpro._core.verifier import check_caveats, check_engine, check_request, check_target, check_voucher
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceServicer
from perpro_sidecar.audit import AuditLog, Case
from perpro_sidecar.delegation import Delegations
from perpro_sidecar.inbox import Inbox
from perpro_sidecar.renewals import Renewals
from perpro_sidecar.revocation_list import RevocationList
from perpro_sidecar.revoking import Revoking

Context = grpc.aio.ServicerContext[Any, Any]

_DEFAULT_PAGE, _MAX_PAGE = 50, 200
_STATUS_CODES = {
    400: grpc.StatusCode.INVALID_ARGUMENT,
    404: grpc.StatusCode.NOT_FOUND,
    429: grpc.StatusCode.RESOURCE_EXHAUSTED,
}

_log = structlog.get_logger()


class _Decided(Protocol):
    @property
    def decision(self) -> pb.Decision: ...


_Response = TypeVar("_Response", bound=_Decided)


@dataclass(frozen=True, kw_only=True)
class VoucherService(VoucherServiceServicer):
    verifier: Verifier
    revocations: RevocationList
    inbox: Inbox
    delegations: Delegations
    renewals: Renewals
    revoking: Revoking
    audit: AuditLog
    clock: Callable[[], float]

    async def Verify(self, request: pb.VerifyRequest, context: Context) -> pb.VerifyResponse:
        async def verify(case: Case) -> pb.VerifyResponse:
            case.facts.update(engine=request.engine, workflow=request.workflow, action=request.action)
            chain = self._presented(case, request.voucher)
            check_request(chain, request.engine, request.workflow, request.action)
            links = _granted(request.links, chain)
            return pb.VerifyResponse(subject=chain.leaf.subject, tenant=chain.tenant, links=links)

        return await self._decide(pb.VerifyResponse, request.credentials, context, verify)

    async def FilterLinks(self, request: pb.FilterLinksRequest, context: Context) -> pb.FilterLinksResponse:
        async def filter_links(case: Case) -> pb.FilterLinksResponse:
            case.facts.update(engine=request.engine, workflow=request.workflow)
            chain = self._presented(case, request.voucher)
            check_target(chain, request.engine, request.workflow)
            check_caveats(chain)
            return pb.FilterLinksResponse(links=_granted(request.links, chain))

        return await self._decide(pb.FilterLinksResponse, request.credentials, context, filter_links)

    async def Delegate(self, request: pb.DelegateRequest, context: Context) -> pb.DelegateResponse:
        async def delegate(case: Case) -> pb.DelegateResponse:
            if not request.HasField("draft"):
                await self.delegations.deliver(case, request.voucher)
                return pb.DelegateResponse(delivered=True)
            voucher = self.delegations.sign(case, request.draft)
            if ours := voucher.unverified.engine == self.verifier.engine:
                await self.delegations.deliver(case, voucher.token)
            return pb.DelegateResponse(voucher=voucher.token, delivered=ours)

        return await self._decide(pb.DelegateResponse, request.credentials, context, delegate)

    async def Renew(self, request: pb.RenewRequest, context: Context) -> pb.RenewResponse:
        async def renew(case: Case) -> None:
            await self.renewals.ask(case, request.voucher)

        return await self._decide(pb.RenewResponse, request.credentials, context, renew)

    async def AnswerRenewal(self, request: pb.AnswerRenewalRequest, context: Context) -> pb.AnswerRenewalResponse:
        async def answer(case: Case) -> None:
            if request.decline:
                await self.renewals.decline(case, request.item_id)
            else:
                await self.renewals.approve(case, request.item_id, request.voucher)

        return await self._decide(pb.AnswerRenewalResponse, request.credentials, context, answer)

    async def Revoke(self, request: pb.RevokeRequest, context: Context) -> pb.RevokeResponse:
        async def revoke(case: Case) -> None:
            if request.HasField("id"):
                await self.revoking.by_id(case, request.id.issuer or case.caller, request.id.id)
            else:
                await self.revoking.by_token(case, request.voucher)

        return await self._decide(pb.RevokeResponse, request.credentials, context, revoke)

    async def ListInbox(self, request: pb.ListInboxRequest, context: Context) -> pb.ListInboxResponse:
        async def list_inbox(case: Case) -> pb.ListInboxResponse:
            limit = min(request.limit or _DEFAULT_PAGE, _MAX_PAGE)
            items, more = await self.inbox.page(case.caller, request.after, limit)
            return pb.ListInboxResponse(items=items, more=more)

        return await self._decide(pb.ListInboxResponse, request.credentials, context, list_inbox)

    async def Acknowledge(self, request: pb.AcknowledgeRequest, context: Context) -> pb.AcknowledgeResponse:
        async def acknowledge(case: Case) -> None:
            await self.inbox.remove(case.caller, request.item_id)

        return await self._decide(pb.AcknowledgeResponse, request.credentials, context, acknowledge)

    async def GetSealingKeys(self, request: pb.GetSealingKeysRequest, context: Context) -> pb.GetSealingKeysResponse:
        keys = self.verifier.trust.engines[self.verifier.engine].sealing_keys
        jwks = json.dumps({"keys": [key.to_jwk() for key in keys]})
        return pb.GetSealingKeysResponse(engine=self.verifier.engine, jwks=jwks)

    def _presented(self, case: Case, token: str) -> Chain:
        chain = check_voucher(self.verifier, token, case.caller, case.now, self.revocations.current(), case.trail)
        # Engines may share a sealing key, but this sidecar knows the revocations of its own alone.
        check_engine(chain.leaf, self.verifier.engine)
        return chain

    async def _decide(
        self,
        response_type: type[_Response],
        credentials: pb.Credentials,
        context: Context,
        work: Callable[[Case], Awaitable[_Response | None]],
    ) -> _Response:
        """Authenticate, do the work, and record the outcome. Nothing else in the sidecar says "allowed"."""
        case = Case(rpc=response_type.__name__.removesuffix("Response"), now=self.clock())
        try:
            if not self.verifier.trust.authenticate(Credentials(credentials.principal, credentials.secret)):
                raise Denied(Reason.BAD_CREDENTIALS, "The name or the secret is wrong. Check both.")
            case.caller = credentials.principal
            response = await work(case) or response_type()
            self.audit.record(case, None)  # inside the try: what cannot be recorded is not allowed
        except Denied as denial:
            return self._deny(response_type, case, denial)
        except (InputError, ServiceError) as error:
            refusal = error if isinstance(error, ServiceError) else ServiceError(400, "bad_request", str(error))
            self._record_refusal(case, refusal.reason)
            await context.abort(_STATUS_CODES[refusal.status], refusal.message)
        except Exception as error:
            _log.error("a call failed", rpc=case.rpc, decision_id=case.id, exc_info=error)
            message = "The sidecar could not decide. Try again shortly."
            return self._deny(response_type, case, Denied(Reason.UNAVAILABLE, message))
        response.decision.CopyFrom(pb.Decision(allowed=True, id=case.id))
        return response

    def _deny(self, response_type: type[_Response], case: Case, denial: Denied) -> _Response:
        self._record_refusal(case, denial)
        response = response_type()
        response.decision.CopyFrom(denial_message(denial.reason, denial.message, case.id))
        return response

    def _record_refusal(self, case: Case, refusal: Denied | str) -> None:
        try:
            self.audit.record(case, refusal)
        except OSError as error:
            _log.error("the audit log cannot be written", decision_id=case.id, cause=error.strerror)


def _granted(links: Iterable[pb.Link], chain: Chain) -> list[pb.Link]:
    return [link for link in links if link.action in chain.leaf.actions]
