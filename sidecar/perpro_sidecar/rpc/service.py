"""The gRPC handlers. They translate; every one that decides does so through the `Decider`."""

import asyncio
import functools
import json
import math
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import AsyncExitStack, aclosing, suppress
from dataclasses import dataclass

import grpc

from perpro import Denied, InputError, Reason, ServiceError
from perpro._clients.pasted import token_in
from perpro._core.chain import Chain
from perpro._core.names import composed
from perpro._core.verifier import check_granted, check_request, check_target
from perpro._service.database import DatabaseError
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.call import Call
from perpro_sidecar.identity.organisations import Organisations
from perpro_sidecar.rights.approvals import Approvals
from perpro_sidecar.rights.delegation import Delegations
from perpro_sidecar.rights.directory import Directory
from perpro_sidecar.rights.holdings import Holdings
from perpro_sidecar.rights.reissue import LostVouchers
from perpro_sidecar.rights.renewal import Renewals
from perpro_sidecar.rights.revocation import Revoker
from perpro_sidecar.rights.tickets import Ticket, Tickets
from perpro_sidecar.rights.totals import Unreached, check_reached
from perpro_sidecar.rights.verification import allowing_response, granted_links, read_request
from perpro_sidecar.rpc.decider import Context, Source
from perpro_sidecar.rpc.proxied import ProxiedRequests
from perpro_sidecar.rpc.record_calls import RecordCalls
from perpro_sidecar.rpc.service_requests import ServiceRequests
from perpro_sidecar.store.inbox import Inbox, no_such_request
from perpro_sidecar.store.revocation_list import RevocationList
from perpro_sidecar.store.sightings import Sightings

_DEFAULT_PAGE, _MAX_PAGE = 50, 200
_MAX_BATCH = 100


@dataclass(frozen=True, kw_only=True)
class VoucherService(RecordCalls):
    revocations: RevocationList
    approvals: Approvals
    inbox: Inbox
    delegations: Delegations
    renewals: Renewals
    revoker: Revoker
    tickets: Tickets
    directory: Directory
    organisations: Organisations
    lost_vouchers: LostVouchers
    sightings: Sightings
    holdings: Holdings
    service_requests: ServiceRequests
    proxied: ProxiedRequests | None

    async def Verify(self, request: pb.VerifyRequest, context: Source) -> pb.VerifyResponse:
        """For the single call, and for each request of a VerifyStream."""
        if request.HasField("http"):
            return await self._verify_for_service(request, context)
        watch = self.witnesses.watch(request) if request.record_key else None
        is_unreached = False

        async def verify(call: Call) -> pb.VerifyResponse:
            nonlocal is_unreached
            token = request.voucher
            asked, chain = read_request(call, request), await self.verification.chain(call, token)
            response = allowing_response(call, chain, asked, request.links)  # it may fail, so before anything is drawn
            try:
                allowed = await self.totals.allow(call, chain, asked, request)
            except Unreached:
                is_unreached = True
                raise
            if any(allowed):
                response.approved_changes, response.drew, response.is_repeat = allowed
            self.sightings.note(chain, token, call.now, used=True)
            return response

        work = verify if watch is None else functools.partial(watch.over, verify)
        response = await self.decider.for_caller(pb.VerifyResponse, request, context, work)
        if is_unreached:
            response.instance_unreached = True
        if watch is not None and watch.witness is not None:
            response.witness.CopyFrom(watch.witness)
        return response

    async def _verify_for_service(self, request: pb.VerifyRequest, context: Source) -> pb.VerifyResponse:
        async def verify(call: Call) -> pb.VerifyResponse:
            await self.service_requests.authenticate(call, request)
            return await self.service_requests.decide(call, request)

        return await self.decider.for_anyone(pb.VerifyResponse, context, verify)

    async def BatchVerify(self, request: pb.BatchVerifyRequest, context: Context) -> pb.BatchVerifyResponse:
        async def verify(batch: Call, check: pb.Check, call: Call) -> pb.VerifyResponse:
            call.caller, call.bound = batch.caller, batch.bound
            asked, chain = read_request(call, check), await self.verification.chain(call, check.voucher)
            if request.dry_run:
                asked.checks_origins = True
                check_granted(chain, asked)
                check_reached(chain, asked, check.facts)
                allowed = await self.totals.try_out(call, chain, asked, call.caller)
            else:
                allowed = await self.totals.allow_without_drawing(call, chain, asked, check.facts)
                self.sightings.note(chain, check.voucher, call.now, used=True)
            response = allowing_response(call, chain, asked, ())
            response.approved_changes = allowed.approved_changes
            return response

        async def verify_all(batch: Call) -> pb.BatchVerifyResponse:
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
        async def explain(call: Call) -> pb.ExplainResponse:
            return await self.verification.explain(call, request.check, composed(request.presenter), self.totals)

        return await self.decider.for_caller(pb.ExplainResponse, request, context, explain)

    async def Introspect(self, request: pb.IntrospectRequest, context: Context) -> pb.IntrospectResponse:
        async def introspect(call: Call) -> pb.IntrospectResponse:
            return pb.IntrospectResponse(active=await self.verification.is_unconditional(call, request.voucher))

        return await self.decider.for_caller(pb.IntrospectResponse, request, context, introspect)

    async def FilterLinks(self, request: pb.FilterLinksRequest, context: Context) -> pb.FilterLinksResponse:
        async def filter_links(call: Call) -> pb.FilterLinksResponse:
            call.facts.update(engine=request.engine, workflow=request.workflow)
            chain = await self.verification.chain(call, request.voucher)
            check_target(chain, request.engine, request.workflow)
            return pb.FilterLinksResponse(links=granted_links(request.links, chain))

        return await self.decider.for_caller(pb.FilterLinksResponse, request, context, filter_links)

    async def Delegate(self, request: pb.DelegateRequest, context: Context) -> pb.DelegateResponse:
        async def delegate(call: Call) -> pb.DelegateResponse:
            if not request.HasField("draft"):
                await self.delegations.deliver(call, request.voucher)
                return pb.DelegateResponse(delivered=True)
            voucher = await self.delegations.sign(call, request.draft)
            if ours := voucher.unverified.engine == self.verifier.engine:
                await self.delegations.deliver(call, voucher.token)
            return pb.DelegateResponse(voucher=voucher.token, delivered=ours)

        return await self.decider.for_caller(pb.DelegateResponse, request, context, delegate)

    async def Renew(self, request: pb.RenewRequest, context: Context) -> pb.RenewResponse:
        async def renew(call: Call) -> None:
            await self.renewals.ask(call, request.voucher)

        return await self.decider.for_caller(pb.RenewResponse, request, context, renew)

    async def Answer(self, request: pb.AnswerRequest, context: Context) -> pb.AnswerResponse:
        async def answer(call: Call) -> None:
            entry = await self.inbox.get(call.caller, _id(request.item_id))
            if entry and entry.item.kind == pb.INBOX_ITEM_KIND_APPROVAL_REQUEST:
                await self.approvals.answer(call, entry, None if request.decline else request.token)
            elif entry is None or entry.item.kind != pb.INBOX_ITEM_KIND_RENEWAL_REQUEST:
                raise no_such_request()
            elif request.decline:
                await self.renewals.decline(call, entry)
            else:
                await self.renewals.approve(call, entry, request.token)

        return await self.decider.for_caller(pb.AnswerResponse, request, context, answer)

    async def Revoke(self, request: pb.RevokeRequest, context: Context) -> pb.RevokeResponse:
        async def revoke(call: Call) -> None:
            if request.HasField("id"):
                await self.revoker.by_id(call, composed(request.id.issuer) or call.caller, request.id.id)
            elif request.HasField("holding"):
                await self.revoker.by_token(call, await self.holdings.token_of(call, _id(request.holding)))
            else:
                await self.revoker.by_token(call, token_in(request.voucher))

        return await self.decider.for_caller(pb.RevokeResponse, request, context, revoke)

    async def RevokeAll(self, request: pb.RevokeAllRequest, context: Context) -> pb.RevokeAllResponse:
        async def revoke_all(call: Call) -> pb.RevokeAllResponse:
            issuer_time = request.issuer_time if request.HasField("issuer_time") else None
            issuer, subject = composed(request.issuer) or call.caller, composed(request.subject) or None
            return pb.RevokeAllResponse(issued_until=await self.revoker.all_issued(call, issuer, subject, issuer_time))

        return await self.decider.for_caller(pb.RevokeAllResponse, request, context, revoke_all)

    async def ListRevocations(self, request: pb.ListRevocationsRequest, context: Context) -> pb.ListRevocationsResponse:
        async def list_revocations(call: Call) -> pb.ListRevocationsResponse:
            items, more = await self.revocations.made_by(call.caller, _id(request.after), _page_size(request.limit))
            return pb.ListRevocationsResponse(items=items, more=more)

        return await self.decider.for_caller(pb.ListRevocationsResponse, request, context, list_revocations)

    async def ListInbox(self, request: pb.ListInboxRequest, context: Context) -> pb.ListInboxResponse:
        async def list_inbox(call: Call) -> pb.ListInboxResponse:
            items, more = await self.inbox.page(call.caller, _id(request.after), _page_size(request.limit))
            return pb.ListInboxResponse(items=items, more=more)

        return await self.decider.for_caller(pb.ListInboxResponse, request, context, list_inbox)

    async def WatchInbox(
        self, request: pb.WatchInboxRequest, context: Context
    ) -> AsyncGenerator[pb.WatchInboxResponse]:
        async with AsyncExitStack() as stack:
            batches: AsyncIterator[list[pb.InboxItem]]
            caller, entry, login_ends = "", None, math.inf

            async def open_stream(call: Call) -> pb.WatchInboxResponse:
                nonlocal batches, caller, entry, login_ends
                login_ends = call.login_ends
                caller, entry = call.caller, self.verifier.principals.entry_of(call.caller)
                batches = await stack.enter_async_context(aclosing(self.inbox.watch(call.caller)))
                return pb.WatchInboxResponse(items=await anext(batches, []))

            first = await self.decider.for_caller(pb.WatchInboxResponse, request, context, open_stream)
            yield first
            if first.decision.allowed:
                with suppress(DatabaseError):  # the stream ends, and the client opens another
                    async for items in batches:
                        if self.verifier.principals.entry_of(caller) != entry or not entry:
                            return  # a roster has removed the caller, or maybe their key
                        if self.decider.clock() >= login_ends:
                            return
                        yield pb.WatchInboxResponse(decision=first.decision, items=items)

    async def Acknowledge(self, request: pb.AcknowledgeRequest, context: Context) -> pb.AcknowledgeResponse:
        async def acknowledge(call: Call) -> None:
            await self.inbox.remove(call.caller, _id(request.item_id))

        return await self.decider.for_caller(pb.AcknowledgeResponse, request, context, acknowledge)

    async def Subscribe(self, request: pb.SubscribeRequest, context: Context) -> pb.SubscribeResponse:
        async def subscribe(call: Call) -> pb.SubscribeResponse:
            asked = ("voucher", "engine", "workflow", "action", "url", "resource")
            ticket = Ticket(presenter=call.caller, **{name: getattr(request, name) for name in asked})
            await self._subscribed(call, ticket, request.checked_origins)
            if not self._may_post_to(ticket):
                message = (
                    "The trust file or roster does not list this URL for you. Ask to have it added to your webhooks."
                )
                raise ServiceError(409, "conflict", message)
            return pb.SubscribeResponse(ticket=self.tickets.wrap(ticket), secret=ticket.secret)

        return await self.decider.for_caller(pb.SubscribeResponse, request, context, subscribe)

    async def VerifySubscription(
        self, request: pb.VerifySubscriptionRequest, context: Context
    ) -> pb.VerifySubscriptionResponse:
        async def verify(call: Call) -> pb.VerifySubscriptionResponse:
            ticket = self.tickets.unwrap(request.ticket)
            if ticket is None or (ticket.url, ticket.resource) != (request.url, request.resource):
                raise Denied(Reason.BAD_CREDENTIALS, "The ticket is not this sidecar's, for this use. Subscribe again.")
            call.caller = ticket.presenter
            chain = await self._subscribed(call, ticket, checked_origins=True)  # when the ticket was made
            if not self._may_post_to(ticket):
                raise Denied(Reason.WRONG_TARGET, "The URL is no longer one of your webhooks. Subscribe with another.")
            self.sightings.note(chain, ticket.voucher, call.now, used=True)
            return pb.VerifySubscriptionResponse(secret=ticket.secret, tenant=chain.tenant)

        return await self.decider.for_anyone(pb.VerifySubscriptionResponse, context, verify)

    async def GetEnrolment(self, request: pb.GetEnrolmentRequest, context: Context) -> pb.GetEnrolmentResponse:
        async def enrolment(call: Call) -> pb.GetEnrolmentResponse:
            return self.directory.enrolment_of(call.caller)

        return await self.decider.for_caller(pb.GetEnrolmentResponse, request, context, enrolment)

    async def CheckKey(self, request: pb.CheckKeyRequest, context: Context) -> pb.CheckKeyResponse:
        async def check_key(call: Call) -> None:
            self.decider.authenticator.check_key(request.gateway_secret, request.thumbprint)

        return await self.decider.for_anyone(pb.CheckKeyResponse, context, check_key)

    async def PublishRoster(self, request: pb.PublishRosterRequest, context: Context) -> pb.PublishRosterResponse:
        async def publish(call: Call) -> pb.PublishRosterResponse:
            return pb.PublishRosterResponse(state=await self.organisations.publish(call, request))

        return await self.decider.for_anyone(pb.PublishRosterResponse, context, publish)

    async def CheckRoster(self, request: pb.CheckRosterRequest, context: Context) -> pb.CheckRosterResponse:
        async def check(call: Call) -> pb.CheckRosterResponse:
            return pb.CheckRosterResponse(state=await self.organisations.state(call, request.organisation, request.id))

        return await self.decider.for_anyone(pb.CheckRosterResponse, context, check)

    async def ListOrganisations(
        self, request: pb.ListOrganisationsRequest, context: Context
    ) -> pb.ListOrganisationsResponse:
        async def list_organisations(call: Call) -> pb.ListOrganisationsResponse:
            items, more = self.organisations.page(call, request.after, _page_size(request.limit))
            return pb.ListOrganisationsResponse(items=items, more=more)

        return await self.decider.for_caller(pb.ListOrganisationsResponse, request, context, list_organisations)

    async def ListLostVouchers(
        self, request: pb.ListLostVouchersRequest, context: Context
    ) -> pb.ListLostVouchersResponse:
        async def list_lost(call: Call) -> pb.ListLostVouchersResponse:
            items, more = await self.lost_vouchers.page(call, _id(request.after), _page_size(request.limit))
            return pb.ListLostVouchersResponse(items=items, more=more)

        return await self.decider.for_caller(pb.ListLostVouchersResponse, request, context, list_lost)

    async def ListHoldings(self, request: pb.ListHoldingsRequest, context: Context) -> pb.ListHoldingsResponse:
        async def list_holdings(call: Call) -> pb.ListHoldingsResponse:
            items, more = await self.holdings.page(call, _id(request.after), _page_size(request.limit))
            return pb.ListHoldingsResponse(items=items, more=more)

        return await self.decider.for_caller(pb.ListHoldingsResponse, request, context, list_holdings)

    async def GetSealingKeys(self, request: pb.GetSealingKeysRequest, context: Context) -> pb.GetSealingKeysResponse:
        if not self.verifier.sealing_keys:
            await context.abort(grpc.StatusCode.UNAVAILABLE, "The sidecar has no sealing key. Try again shortly.")
        keys = self.verifier.trust.engines[self.verifier.engine].sealing_keys
        jwks = json.dumps({"keys": [key.to_jwk() for key in keys]})
        return pb.GetSealingKeysResponse(engine=self.verifier.engine, jwks=jwks)

    async def _subscribed(self, call: Call, ticket: Ticket, checked_origins: bool) -> Chain:
        facts = pb.Facts(instance=ticket.resource, checks_origins=checked_origins)
        asked = read_request(
            call, pb.Check(engine=ticket.engine, workflow=ticket.workflow, action=ticket.action, facts=facts)
        )
        chain = await self.verification.chain(call, ticket.voucher)
        check_request(chain, asked)
        return chain

    def _may_post_to(self, ticket: Ticket) -> bool:
        return self.verifier.principals.may_post_to(ticket.presenter, ticket.url)


def _page_size(limit: int) -> int:
    return min(limit or _DEFAULT_PAGE, _MAX_PAGE)


def _id(text: str) -> str:
    if "\0" in text:  # PostgreSQL would fail on it, which would pass for an outage
        raise InputError("an id cannot hold a NUL character")
    return text
