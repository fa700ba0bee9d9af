"""The gRPC handlers. They translate; every one that decides does so through the `Decider`."""

import json
from collections.abc import AsyncIterator, Iterable
from contextlib import aclosing, suppress
from dataclasses import dataclass

from perpro import Denied, InputError, Reason, ServiceError, Verifier
from perpro._core.chain import Chain
from perpro._core.verifier import check_caveats, check_engine, check_request, check_target, check_voucher
from perpro._service.database import DatabaseError
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceServicer
from perpro_sidecar.audit import Case
from perpro_sidecar.deciding import Context, Decider
from perpro_sidecar.delegation import Delegations
from perpro_sidecar.inbox import Inbox
from perpro_sidecar.renewals import Renewals
from perpro_sidecar.revocation_list import RevocationList
from perpro_sidecar.revoking import Revoking
from perpro_sidecar.tickets import Ticket, Tickets

_DEFAULT_PAGE, _MAX_PAGE = 50, 200


@dataclass(frozen=True, kw_only=True)
class VoucherService(VoucherServiceServicer):
    verifier: Verifier
    revocations: RevocationList
    inbox: Inbox
    delegations: Delegations
    renewals: Renewals
    revoking: Revoking
    tickets: Tickets
    decider: Decider

    async def Verify(self, request: pb.VerifyRequest, context: Context) -> pb.VerifyResponse:
        async def verify(case: Case) -> pb.VerifyResponse:
            case.facts.update(engine=request.engine, workflow=request.workflow, action=request.action)
            chain = self._presented(case, request.voucher)
            check_request(chain, request.engine, request.workflow, request.action)
            links = _granted(request.links, chain)
            return pb.VerifyResponse(subject=chain.leaf.subject, tenant=chain.tenant, links=links)

        return await self.decider.for_caller(pb.VerifyResponse, request.credentials, context, verify)

    async def FilterLinks(self, request: pb.FilterLinksRequest, context: Context) -> pb.FilterLinksResponse:
        async def filter_links(case: Case) -> pb.FilterLinksResponse:
            case.facts.update(engine=request.engine, workflow=request.workflow)
            chain = self._presented(case, request.voucher)
            check_target(chain, request.engine, request.workflow)
            check_caveats(chain)
            return pb.FilterLinksResponse(links=_granted(request.links, chain))

        return await self.decider.for_caller(pb.FilterLinksResponse, request.credentials, context, filter_links)

    async def Delegate(self, request: pb.DelegateRequest, context: Context) -> pb.DelegateResponse:
        async def delegate(case: Case) -> pb.DelegateResponse:
            if not request.HasField("draft"):
                await self.delegations.deliver(case, request.voucher)
                return pb.DelegateResponse(delivered=True)
            voucher = self.delegations.sign(case, request.draft)
            if ours := voucher.unverified.engine == self.verifier.engine:
                await self.delegations.deliver(case, voucher.token)
            return pb.DelegateResponse(voucher=voucher.token, delivered=ours)

        return await self.decider.for_caller(pb.DelegateResponse, request.credentials, context, delegate)

    async def Renew(self, request: pb.RenewRequest, context: Context) -> pb.RenewResponse:
        async def renew(case: Case) -> None:
            await self.renewals.ask(case, request.voucher)

        return await self.decider.for_caller(pb.RenewResponse, request.credentials, context, renew)

    async def AnswerRenewal(self, request: pb.AnswerRenewalRequest, context: Context) -> pb.AnswerRenewalResponse:
        async def answer(case: Case) -> None:
            if request.decline:
                await self.renewals.decline(case, _id(request.item_id))
            else:
                await self.renewals.approve(case, _id(request.item_id), request.voucher)

        return await self.decider.for_caller(pb.AnswerRenewalResponse, request.credentials, context, answer)

    async def Revoke(self, request: pb.RevokeRequest, context: Context) -> pb.RevokeResponse:
        async def revoke(case: Case) -> None:
            if request.HasField("id"):
                await self.revoking.by_id(case, request.id.issuer or case.caller, request.id.id)
            else:
                await self.revoking.by_token(case, request.voucher)

        return await self.decider.for_caller(pb.RevokeResponse, request.credentials, context, revoke)

    async def RevokeAll(self, request: pb.RevokeAllRequest, context: Context) -> pb.RevokeAllResponse:
        async def revoke_all(case: Case) -> pb.RevokeAllResponse:
            issuer_time = request.issuer_time if request.HasField("issuer_time") else None
            issuer, subject = request.issuer or case.caller, request.subject or None
            return pb.RevokeAllResponse(issued_until=await self.revoking.all_issued(case, issuer, subject, issuer_time))

        return await self.decider.for_caller(pb.RevokeAllResponse, request.credentials, context, revoke_all)

    async def ListRevocations(self, request: pb.ListRevocationsRequest, context: Context) -> pb.ListRevocationsResponse:
        async def list_revocations(case: Case) -> pb.ListRevocationsResponse:
            items, more = await self.revocations.made_by(case.caller, _id(request.after), _page_size(request.limit))
            return pb.ListRevocationsResponse(items=items, more=more)

        return await self.decider.for_caller(pb.ListRevocationsResponse, request.credentials, context, list_revocations)

    async def ListInbox(self, request: pb.ListInboxRequest, context: Context) -> pb.ListInboxResponse:
        async def list_inbox(case: Case) -> pb.ListInboxResponse:
            items, more = await self.inbox.page(case.caller, _id(request.after), _page_size(request.limit))
            return pb.ListInboxResponse(items=items, more=more)

        return await self.decider.for_caller(pb.ListInboxResponse, request.credentials, context, list_inbox)

    async def WatchInbox(self, request: pb.WatchInboxRequest, context: Context) -> AsyncIterator[pb.WatchInboxResponse]:
        async with aclosing(self.inbox.watch(request.credentials.principal)) as batches:

            async def open_stream(case: Case) -> pb.WatchInboxResponse:
                return pb.WatchInboxResponse(items=await anext(batches, []))

            first = await self.decider.for_caller(pb.WatchInboxResponse, request.credentials, context, open_stream)
            yield first
            if first.decision.allowed:
                with suppress(DatabaseError):  # the stream ends, and the client opens another
                    async for items in batches:
                        yield pb.WatchInboxResponse(decision=first.decision, items=items)

    async def Acknowledge(self, request: pb.AcknowledgeRequest, context: Context) -> pb.AcknowledgeResponse:
        async def acknowledge(case: Case) -> None:
            await self.inbox.remove(case.caller, _id(request.item_id))

        return await self.decider.for_caller(pb.AcknowledgeResponse, request.credentials, context, acknowledge)

    async def Subscribe(self, request: pb.SubscribeRequest, context: Context) -> pb.SubscribeResponse:
        async def subscribe(case: Case) -> pb.SubscribeResponse:
            asked = ("voucher", "engine", "workflow", "action", "url", "resource")
            ticket = Ticket(presenter=case.caller, **{name: getattr(request, name) for name in asked})
            self._subscribed(case, ticket)
            if not self._may_post_to(ticket):
                message = "The trust file does not list this URL for you. Ask the operator to add it to your webhooks."
                raise ServiceError(409, "conflict", message)
            return pb.SubscribeResponse(ticket=self.tickets.wrap(ticket), secret=ticket.secret)

        return await self.decider.for_caller(pb.SubscribeResponse, request.credentials, context, subscribe)

    async def VerifySubscription(
        self, request: pb.VerifySubscriptionRequest, context: Context
    ) -> pb.VerifySubscriptionResponse:
        async def verify(case: Case) -> pb.VerifySubscriptionResponse:
            ticket = self.tickets.unwrap(request.ticket)
            if ticket is None or (ticket.url, ticket.resource) != (request.url, request.resource):
                raise Denied(Reason.BAD_CREDENTIALS, "The ticket is not this sidecar's, for this use. Subscribe again.")
            case.caller = ticket.presenter
            chain = self._subscribed(case, ticket)
            if not self._may_post_to(ticket):
                raise Denied(Reason.WRONG_TARGET, "The trust file no longer lists the URL. Subscribe with another.")
            return pb.VerifySubscriptionResponse(secret=ticket.secret, tenant=chain.tenant)

        return await self.decider.for_anyone(pb.VerifySubscriptionResponse, context, verify)

    async def GetSealingKeys(self, request: pb.GetSealingKeysRequest, context: Context) -> pb.GetSealingKeysResponse:
        keys = self.verifier.trust.engines[self.verifier.engine].sealing_keys
        jwks = json.dumps({"keys": [key.to_jwk() for key in keys]})
        return pb.GetSealingKeysResponse(engine=self.verifier.engine, jwks=jwks)

    def _subscribed(self, case: Case, ticket: Ticket) -> Chain:
        case.facts.update(
            engine=ticket.engine, workflow=ticket.workflow, action=ticket.action, resource=ticket.resource
        )
        chain = self._presented(case, ticket.voucher)
        check_request(chain, ticket.engine, ticket.workflow, ticket.action)
        return chain

    def _may_post_to(self, ticket: Ticket) -> bool:
        return ticket.url in self.verifier.trust.principals[ticket.presenter].webhooks

    def _presented(self, case: Case, token: str) -> Chain:
        chain = check_voucher(self.verifier, token, case.caller, case.now, self.revocations.current(), case.trail)
        # Engines may share a sealing key, but this sidecar knows the revocations of its own alone.
        check_engine(chain.leaf, self.verifier.engine)
        return chain


def _granted(links: Iterable[pb.Link], chain: Chain) -> list[pb.Link]:
    return [link for link in links if link.action in chain.leaf.actions]


def _page_size(limit: int) -> int:
    return min(limit or _DEFAULT_PAGE, _MAX_PAGE)


def _id(text: str) -> str:
    if "\0" in text:  # PostgreSQL would fail on it, which would pass for an outage
        raise InputError("an id cannot hold a NUL character")
    return text
