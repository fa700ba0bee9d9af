"""The gRPC handlers. They translate; every one that decides does so through the `Decider`."""

import asyncio
import functools
import json
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import AsyncExitStack, aclosing, suppress
from dataclasses import dataclass

from perpro import Denied, InputError, Reason, ServiceError, Verifier
from perpro._clients.pasted import token_in
from perpro._core.chain import Chain
from perpro._core.names import composed
from perpro._core.request import Request
from perpro._core.verifier import check_request, check_target
from perpro._service.database import DatabaseError
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceServicer
from perpro_sidecar.audit import Case
from perpro_sidecar.deciding import Context, Decider
from perpro_sidecar.delegation import Delegations
from perpro_sidecar.directory import Directory
from perpro_sidecar.envoy.authorization import Authorization
from perpro_sidecar.four_eyes import Approvals
from perpro_sidecar.inbox import Inbox, no_such_request
from perpro_sidecar.presenting import Presenting, granted_links, listable_instances, read_request
from perpro_sidecar.renewals import Renewals
from perpro_sidecar.revocation_list import RevocationList
from perpro_sidecar.revoking import Revoking
from perpro_sidecar.tickets import Ticket, Tickets

_DEFAULT_PAGE, _MAX_PAGE = 50, 200
_MAX_BATCH = 100


@dataclass(frozen=True, kw_only=True)
class VoucherService(VoucherServiceServicer):
    verifier: Verifier
    revocations: RevocationList
    presenting: Presenting
    approvals: Approvals
    inbox: Inbox
    delegations: Delegations
    renewals: Renewals
    revoking: Revoking
    tickets: Tickets
    directory: Directory
    decider: Decider
    envoy: Authorization | None

    async def Verify(self, request: pb.VerifyRequest, context: Context) -> pb.VerifyResponse:
        async def verify(case: Case) -> pb.VerifyResponse:
            asked, chain = read_request(case, request), await self.presenting.chain(case, request.voucher)
            changes = await self.approvals.check(case, chain, asked, request.approval_id, request.approvals)
            return _allowed(case, chain, asked, request.links, changes)

        return await self.decider.for_caller(pb.VerifyResponse, request, context, verify)

    async def BatchVerify(self, request: pb.BatchVerifyRequest, context: Context) -> pb.BatchVerifyResponse:
        async def verify(batch: Case, check: pb.Check, case: Case) -> pb.VerifyResponse:
            case.caller, case.bound = batch.caller, batch.bound
            asked, chain = read_request(case, check), await self.presenting.chain(case, check.voucher)
            return _allowed(case, chain, asked, (), await self.approvals.check(case, chain, asked))

        async def verify_all(batch: Case) -> pb.BatchVerifyResponse:
            if len(request.checks) > _MAX_BATCH:
                raise InputError(f"a batch has {_MAX_BATCH} checks at most")
            response = pb.BatchVerifyResponse()
            for check in request.checks:
                await asyncio.sleep(0)  # other callers get their turn between the checks
                one = functools.partial(verify, batch, check)
                response.results.append(await self.decider.for_anyone(pb.VerifyResponse, context, one))
            return response

        return await self.decider.for_caller(pb.BatchVerifyResponse, request, context, verify_all)

    async def Explain(self, request: pb.ExplainRequest, context: Context) -> pb.ExplainResponse:
        async def explain(case: Case) -> pb.ExplainResponse:
            return await self.presenting.explain(case, request.check, composed(request.presenter), self.approvals)

        return await self.decider.for_caller(pb.ExplainResponse, request, context, explain)

    async def Introspect(self, request: pb.IntrospectRequest, context: Context) -> pb.IntrospectResponse:
        async def introspect(case: Case) -> pb.IntrospectResponse:
            return pb.IntrospectResponse(active=await self.presenting.is_unconditional(case, request.voucher))

        return await self.decider.for_caller(pb.IntrospectResponse, request, context, introspect)

    async def FilterLinks(self, request: pb.FilterLinksRequest, context: Context) -> pb.FilterLinksResponse:
        async def filter_links(case: Case) -> pb.FilterLinksResponse:
            case.facts.update(engine=request.engine, workflow=request.workflow)
            chain = await self.presenting.chain(case, request.voucher)
            check_target(chain, request.engine, request.workflow)
            return pb.FilterLinksResponse(links=granted_links(request.links, chain, None, listing=False))

        return await self.decider.for_caller(pb.FilterLinksResponse, request, context, filter_links)

    async def Delegate(self, request: pb.DelegateRequest, context: Context) -> pb.DelegateResponse:
        async def delegate(case: Case) -> pb.DelegateResponse:
            if not request.HasField("draft"):
                await self.delegations.deliver(case, request.voucher)
                return pb.DelegateResponse(delivered=True)
            voucher = await self.delegations.sign(case, request.draft)
            if ours := voucher.unverified.engine == self.verifier.engine:
                await self.delegations.deliver(case, voucher.token)
            return pb.DelegateResponse(voucher=voucher.token, delivered=ours)

        return await self.decider.for_caller(pb.DelegateResponse, request, context, delegate)

    async def Renew(self, request: pb.RenewRequest, context: Context) -> pb.RenewResponse:
        async def renew(case: Case) -> None:
            await self.renewals.ask(case, request.voucher)

        return await self.decider.for_caller(pb.RenewResponse, request, context, renew)

    async def Answer(self, request: pb.AnswerRequest, context: Context) -> pb.AnswerResponse:
        async def answer(case: Case) -> None:
            letter = await self.inbox.get(case.caller, _id(request.item_id))
            if letter and letter.item.kind == pb.INBOX_ITEM_KIND_APPROVAL_REQUEST:
                await self.approvals.answer(case, letter, None if request.decline else request.token)
            elif letter is None or letter.item.kind != pb.INBOX_ITEM_KIND_RENEWAL_REQUEST:
                raise no_such_request()
            elif request.decline:
                await self.renewals.decline(case, letter)
            else:
                await self.renewals.approve(case, letter, request.token)

        return await self.decider.for_caller(pb.AnswerResponse, request, context, answer)

    async def Revoke(self, request: pb.RevokeRequest, context: Context) -> pb.RevokeResponse:
        async def revoke(case: Case) -> None:
            if request.HasField("id"):
                await self.revoking.by_id(case, composed(request.id.issuer) or case.caller, request.id.id)
            else:
                await self.revoking.by_token(case, token_in(request.voucher))

        return await self.decider.for_caller(pb.RevokeResponse, request, context, revoke)

    async def RevokeAll(self, request: pb.RevokeAllRequest, context: Context) -> pb.RevokeAllResponse:
        async def revoke_all(case: Case) -> pb.RevokeAllResponse:
            issuer_time = request.issuer_time if request.HasField("issuer_time") else None
            issuer, subject = composed(request.issuer) or case.caller, composed(request.subject) or None
            return pb.RevokeAllResponse(issued_until=await self.revoking.all_issued(case, issuer, subject, issuer_time))

        return await self.decider.for_caller(pb.RevokeAllResponse, request, context, revoke_all)

    async def ListRevocations(self, request: pb.ListRevocationsRequest, context: Context) -> pb.ListRevocationsResponse:
        async def list_revocations(case: Case) -> pb.ListRevocationsResponse:
            items, more = await self.revocations.made_by(case.caller, _id(request.after), _page_size(request.limit))
            return pb.ListRevocationsResponse(items=items, more=more)

        return await self.decider.for_caller(pb.ListRevocationsResponse, request, context, list_revocations)

    async def ListInbox(self, request: pb.ListInboxRequest, context: Context) -> pb.ListInboxResponse:
        async def list_inbox(case: Case) -> pb.ListInboxResponse:
            items, more = await self.inbox.page(case.caller, _id(request.after), _page_size(request.limit))
            return pb.ListInboxResponse(items=items, more=more)

        return await self.decider.for_caller(pb.ListInboxResponse, request, context, list_inbox)

    async def WatchInbox(
        self, request: pb.WatchInboxRequest, context: Context
    ) -> AsyncGenerator[pb.WatchInboxResponse]:
        async with AsyncExitStack() as stack:
            batches: AsyncIterator[list[pb.InboxItem]]

            async def open_stream(case: Case) -> pb.WatchInboxResponse:
                nonlocal batches
                batches = await stack.enter_async_context(aclosing(self.inbox.watch(case.caller)))
                return pb.WatchInboxResponse(items=await anext(batches, []))

            first = await self.decider.for_caller(pb.WatchInboxResponse, request, context, open_stream)
            yield first
            if first.decision.allowed:
                with suppress(DatabaseError):  # the stream ends, and the client opens another
                    async for items in batches:
                        yield pb.WatchInboxResponse(decision=first.decision, items=items)

    async def Acknowledge(self, request: pb.AcknowledgeRequest, context: Context) -> pb.AcknowledgeResponse:
        async def acknowledge(case: Case) -> None:
            await self.inbox.remove(case.caller, _id(request.item_id))

        return await self.decider.for_caller(pb.AcknowledgeResponse, request, context, acknowledge)

    async def Subscribe(self, request: pb.SubscribeRequest, context: Context) -> pb.SubscribeResponse:
        async def subscribe(case: Case) -> pb.SubscribeResponse:
            asked = ("voucher", "engine", "workflow", "action", "url", "resource")
            ticket = Ticket(presenter=case.caller, **{name: getattr(request, name) for name in asked})
            await self._subscribed(case, ticket)
            if not self._may_post_to(ticket):
                message = "The trust file does not list this URL for you. Ask the operator to add it to your webhooks."
                raise ServiceError(409, "conflict", message)
            return pb.SubscribeResponse(ticket=self.tickets.wrap(ticket), secret=ticket.secret)

        return await self.decider.for_caller(pb.SubscribeResponse, request, context, subscribe)

    async def VerifySubscription(
        self, request: pb.VerifySubscriptionRequest, context: Context
    ) -> pb.VerifySubscriptionResponse:
        async def verify(case: Case) -> pb.VerifySubscriptionResponse:
            ticket = self.tickets.unwrap(request.ticket)
            if ticket is None or (ticket.url, ticket.resource) != (request.url, request.resource):
                raise Denied(Reason.BAD_CREDENTIALS, "The ticket is not this sidecar's, for this use. Subscribe again.")
            case.caller = ticket.presenter
            chain = await self._subscribed(case, ticket)
            if not self._may_post_to(ticket):
                raise Denied(Reason.WRONG_TARGET, "The trust file no longer lists the URL. Subscribe with another.")
            return pb.VerifySubscriptionResponse(secret=ticket.secret, tenant=chain.tenant)

        return await self.decider.for_anyone(pb.VerifySubscriptionResponse, context, verify)

    async def GetEnrolment(self, request: pb.GetEnrolmentRequest, context: Context) -> pb.GetEnrolmentResponse:
        async def enrolment(case: Case) -> pb.GetEnrolmentResponse:
            return self.directory.enrolment_of(case.caller)

        return await self.decider.for_caller(pb.GetEnrolmentResponse, request, context, enrolment)

    async def CheckKey(self, request: pb.CheckKeyRequest, context: Context) -> pb.CheckKeyResponse:
        async def check_key(case: Case) -> None:
            self.decider.authenticator.check_key(request.gateway_secret, request.thumbprint)

        return await self.decider.for_anyone(pb.CheckKeyResponse, context, check_key)

    async def GetSealingKeys(self, request: pb.GetSealingKeysRequest, context: Context) -> pb.GetSealingKeysResponse:
        keys = self.verifier.trust.engines[self.verifier.engine].sealing_keys
        jwks = json.dumps({"keys": [key.to_jwk() for key in keys]})
        return pb.GetSealingKeysResponse(engine=self.verifier.engine, jwks=jwks)

    async def _subscribed(self, case: Case, ticket: Ticket) -> Chain:
        facts = pb.Facts(instance=ticket.resource)
        asked = read_request(
            case, pb.Check(engine=ticket.engine, workflow=ticket.workflow, action=ticket.action, facts=facts)
        )
        chain = await self.presenting.chain(case, ticket.voucher)
        check_request(chain, asked)
        return chain

    def _may_post_to(self, ticket: Ticket) -> bool:
        return ticket.url in self.verifier.trust.principals[ticket.presenter].webhooks


def _allowed(case: Case, chain: Chain, asked: Request, links: Sequence[pb.Link], changes: int) -> pb.VerifyResponse:
    return pb.VerifyResponse(
        presenter=case.caller,
        subject=chain.leaf.subject,
        tenant=chain.tenant,
        links=granted_links(links, chain, asked.instance, listing=asked.listing) if links else None,
        instances=listable_instances(chain) if asked.listing else None,
        approved_changes=changes,
    )


def _page_size(limit: int) -> int:
    return min(limit or _DEFAULT_PAGE, _MAX_PAGE)


def _id(text: str) -> str:
    if "\0" in text:  # PostgreSQL would fail on it, which would pass for an outage
        raise InputError("an id cannot hold a NUL character")
    return text
