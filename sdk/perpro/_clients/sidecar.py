"""The gRPC client."""

import asyncio
import json
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable, Iterable, Mapping
from contextlib import aclosing
from datetime import datetime, timedelta
from typing import Any, Self, TypeVar, cast

import grpc
from grpc_health.v1 import health_pb2, health_pb2_grpc

from perpro._clients.binding import check_understood, engines_asked, engines_of_vouchers
from perpro._clients.channel import open_channel
from perpro._clients.messages import (
    check_message,
    credentials_message,
    facts_message,
    read_decision,
    read_explanation,
    read_inbox_item,
    read_revocation,
    read_verdict,
)
from perpro._clients.pasted import token_in
from perpro._clients.resources import STREAM_SILENCE, Check, Explanation, InboxItem, Revocation
from perpro._clients.sifting import Listed, sifted
from perpro._core.caveats import Caveat, caveat_to_json
from perpro._core.credentials import Credentials
from perpro._core.decision import Decision
from perpro._core.errors import Denied, InputError, Reason, ServiceError, quote
from perpro._core.keys import SealingKey
from perpro._core.voucher import Voucher, token_of
from perpro._issuing import action_names, epoch_of, seconds_of, tell_if_ineffective
from perpro._service.tracing import trace_headers
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceStub

_Response = TypeVar("_Response")

_REFUSALS = {
    grpc.StatusCode.INVALID_ARGUMENT: (400, "bad_request"),
    grpc.StatusCode.NOT_FOUND: (404, "not_found"),
    grpc.StatusCode.FAILED_PRECONDITION: (409, "conflict"),
    grpc.StatusCode.RESOURCE_EXHAUSTED: (429, "limit_reached"),
}
_UINT32 = range(1 << 32)
_MOST_LEFT_OUT = 1_000  # of one list, which a sidecar could otherwise keep going for ever


class SidecarClient:
    """Talks to one engine's sidecar. Make it inside the event loop that will use it.

    `verify` returns its decision. Every other call raises `Denied`, also when the sidecar is out of reach.
    """

    def __init__(
        self,
        address: str,
        *,
        engine: str | None = None,
        timeout: float = 5.0,
        tls: grpc.ChannelCredentials | None = None,
    ) -> None:
        """Without `tls`, the address must be on this machine. Commas separate those of replicas.

        Name the sidecar's `engine` unless you run it yourself. Every proof is then good there alone, no request or
        voucher for another engine is sent, and no item of another engine is believed.
        """
        self._engine = _unless_empty(engine, "engine") or None
        self._address = address
        self._channel = open_channel(address, tls)
        self._retiring: set[asyncio.Task[None]] = set()
        self._stub = VoucherServiceStub(self._channel)
        self._timeout = timeout
        self._gateway_secret: str | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await asyncio.gather(self._channel.close(), *self._retiring)

    async def is_ready(self) -> bool:
        check = health_pb2_grpc.HealthStub(self._channel).Check  # type: ignore[attr-defined]
        try:
            response = await self._call(check, health_pb2.HealthCheckRequest())
        except (Denied, ServiceError):
            return False
        return bool(response.status == health_pb2.HealthCheckResponse.SERVING)

    async def verify(
        self,
        credentials: Credentials,
        voucher: Voucher | str,
        *,
        engine: str,
        workflow: str,
        action: str,
        instance: str | None = None,
        variables: Mapping[str, Any] | None = None,
        links: Mapping[str, str] | None = None,
        approval_id: str | None = None,
        approvals: Iterable[str] = (),
    ) -> Decision:
        """Decide one request. `links` maps relations to the actions they need; see `Decision.links`.

        `approval_id` names this request for its approvers, and has those asked whose approval is lacking.
        """
        request = pb.VerifyRequest(
            voucher=token_of(voucher),
            engine=engine,
            workflow=workflow,
            action=action,
            facts=facts_message(instance, variables),
            links=_link_messages(links or {}),
            approval_id=approval_id or "",
            approvals=approvals,
        )
        try:
            return await self._verify(credentials, request)
        except Denied as denial:
            return Decision._from_denial(denial)
        except ServiceError as error:
            return Decision(allowed=False, reason=Reason.UNAVAILABLE, message=error.message)

    async def verify_batch(self, credentials: Credentials, checks: Iterable[Check]) -> list[Decision]:
        """Decide up to 100 requests in one call."""
        request = pb.BatchVerifyRequest(checks=map(check_message, checks))
        response = await self._call(self._stub.BatchVerify, request, credentials)
        read_decision(response.decision).require()
        if len(response.results) != len(request.checks):
            raise Denied(Reason.UNAVAILABLE, "The sidecar did not decide each check once. Tell its operator.")
        return [read_verdict(result) for result in response.results]

    async def explain(self, credentials: Credentials, check: Check, *, presenter: str | None = None) -> Explanation:
        """As an operator, see each link and what fails. The presenter is the voucher's subject unless given."""
        request = pb.ExplainRequest(check=check_message(check), presenter=presenter or "")
        response = await self._call(self._stub.Explain, request, credentials)
        read_decision(response.decision).require()
        return read_explanation(response)

    async def introspect(self, credentials: Credentials, voucher: Voucher | str) -> bool:
        """Whether the voucher is good now, with no condition attached that its own claims do not show."""
        response = await self._call(self._stub.Introspect, pb.IntrospectRequest(voucher=token_of(voucher)), credentials)
        read_decision(response.decision).require()
        return response.active

    async def filter_links(
        self,
        credentials: Credentials,
        voucher: Voucher | str,
        *,
        engine: str,
        workflow: str,
        links: Mapping[str, str],
        instance: str | None = None,
    ) -> tuple[str, ...]:
        """Those relations of `links` whose action the voucher grants."""
        request = pb.FilterLinksRequest(
            voucher=token_of(voucher),
            engine=engine,
            workflow=workflow,
            links=_link_messages(links, instance),
        )
        response = await self._call(self._stub.FilterLinks, request, credentials)
        read_decision(response.decision).require()
        return tuple(link.rel for link in response.links)

    async def deliver(self, credentials: Credentials, voucher: Voucher | str) -> None:
        """Have a voucher that you signed checked, and put in its subject's inbox."""
        request = pb.DelegateRequest(voucher=token_of(voucher))
        read_decision((await self._call(self._stub.Delegate, request, credentials)).decision).require()

    async def delegate(
        self,
        credentials: Credentials,
        parent: Voucher | str,
        *,
        subject: str,
        actions: Iterable[str] | None = None,
        valid_for: timedelta | str | None = None,
        not_before: datetime | None = None,
        depth: int | None = None,
        caveats: Iterable[Caveat] = (),
    ) -> Voucher:
        """As the engine beside this sidecar, have it sign a delegation, never outliving `parent`.

        A voucher for this sidecar's engine is delivered too. Deliver one for another engine there.
        """
        if depth is not None and depth not in _UINT32:
            raise InputError("depth must be a whole number, zero or more")
        draft = pb.Draft(
            parent=token_of(parent),
            subject=subject,
            actions=None if actions is None else action_names(actions),
            valid_for=None if valid_for is None else min(seconds_of(valid_for), _UINT32[-1]),
            not_before=epoch_of(not_before),
            depth=depth,
            caveats=json.dumps([caveat_to_json(caveat) for caveat in caveats]),
        )
        request = pb.DelegateRequest(draft=draft)
        response = await self._call(self._stub.Delegate, request, credentials)
        read_decision(response.decision).require()
        return tell_if_ineffective(Voucher(response.voucher), Voucher(token_of(parent)))

    async def revoke(self, credentials: Credentials, voucher: Voucher | str) -> None:
        request = pb.RevokeRequest(voucher=token_in(token_of(voucher)))
        read_decision((await self._call(self._stub.Revoke, request, credentials)).decision).require()

    async def revoke_id(self, credentials: Credentials, voucher_id: str, *, issuer: str | None = None) -> None:
        """Revoke a voucher of which you have no copy: one that you issued or, as an operator, anyone's."""
        target = pb.VoucherId(issuer=issuer or "", id=voucher_id)
        request = pb.RevokeRequest(id=target)
        read_decision((await self._call(self._stub.Revoke, request, credentials)).decision).require()

    async def revoke_all(
        self,
        credentials: Credentials,
        *,
        subject: str | None = None,
        issuer: str | None = None,
        issuer_time: int | None = None,
    ) -> int:
        """Revoke all that you have issued so far, or as an operator all that `issuer` has.

        Gives the latest `iat` that is cut off. That lies a whole leeway ahead, unless `issuer_time` tells
        the sidecar what the issuer's clock says now.
        """
        request = pb.RevokeAllRequest(
            issuer=_unless_empty(issuer, "issuer"),
            subject=_unless_empty(subject, "subject"),
            issuer_time=issuer_time,
        )
        response = await self._call(self._stub.RevokeAll, request, credentials)
        read_decision(response.decision).require()
        return response.issued_until

    async def revocations(self, credentials: Credentials, *, after: str = "") -> AsyncGenerator[Revocation]:
        """The revocations that you have made, oldest first, from the one behind the id `after`."""
        request = pb.ListRevocationsRequest(after=after, limit=200)
        async for item in self._pages(self._stub.ListRevocations, request, credentials, read_revocation):
            yield item

    async def renew(self, credentials: Credentials, voucher: Voucher | str) -> None:
        """Ask for more time. The answer comes to your inbox."""
        request = pb.RenewRequest(voucher=token_of(voucher))
        read_decision((await self._call(self._stub.Renew, request, credentials)).decision).require()

    async def approve(self, credentials: Credentials, item_id: str, signed: Voucher | str) -> None:
        """Answer a request in your inbox with what `sign_renewal` or `sign_approval` made."""
        request = pb.AnswerRequest(item_id=item_id, token=token_of(signed))
        read_decision((await self._call(self._stub.Answer, request, credentials)).decision).require()

    async def decline(self, credentials: Credentials, item_id: str) -> None:
        request = pb.AnswerRequest(item_id=item_id, decline=True)
        read_decision((await self._call(self._stub.Answer, request, credentials)).decision).require()

    async def inbox(self, credentials: Credentials, *, after: str = "") -> AsyncGenerator[InboxItem]:
        """Your items, oldest first, from the one behind the id `after`. They stay until acknowledged."""
        request = pb.ListInboxRequest(after=after, limit=200)
        async for item in self._pages(self._stub.ListInbox, request, credentials, read_inbox_item):
            yield item

    async def watch_inbox(self, credentials: Credentials) -> AsyncGenerator[InboxItem]:
        """What is in your inbox, and then each item as it arrives. It ends only by raising `Denied`."""
        async with aclosing(self._inbox_batches(credentials)) as batches:
            async for batch in batches:
                for item in batch:
                    yield item

    async def acknowledge(self, credentials: Credentials, item_id: str) -> None:
        request = pb.AcknowledgeRequest(item_id=item_id)
        read_decision((await self._call(self._stub.Acknowledge, request, credentials)).decision).require()

    async def sealing_keys(self) -> list[SealingKey]:
        """The engine's public keys. Seal to the first."""
        response = await self._call(self._stub.GetSealingKeys, pb.GetSealingKeysRequest())
        return [SealingKey.from_jwk(key) for key in json.loads(response.jwks)["keys"]]

    # For the gateway

    def _speak_as_gateway(self, secret: str) -> None:
        self._gateway_secret = secret

    def _reconnect(self, tls: grpc.ChannelCredentials | None) -> None:
        """Go on with other certificates. Calls in flight get their time to end."""
        old, self._channel = self._channel, open_channel(self._address, tls)
        self._stub = VoucherServiceStub(self._channel)
        self._retiring = {task for task in self._retiring if not task.done()}
        self._retiring.add(asyncio.create_task(old.close(self._timeout)))

    async def _inbox_batches(self, credentials: Credentials) -> AsyncGenerator[list[InboxItem]]:
        """The first comes at once. An empty one shows that the sidecar is still there."""
        self._prepare(request := pb.WatchInboxRequest(), credentials)
        call = self._stub.WatchInbox(request)
        patience = self._timeout
        try:
            while isinstance(message := await asyncio.wait_for(call.read(), patience), pb.WatchInboxResponse):
                check_understood(credentials, self._engine or "", message.decision)
                read_decision(message.decision).require()
                yield sifted(message.items, read_inbox_item, self._engine)
                patience = STREAM_SILENCE
        except (grpc.aio.AioRpcError, TimeoutError):
            pass
        finally:
            call.cancel()
        raise Denied(Reason.UNAVAILABLE, "The engine's sidecar has stopped sending. Open the stream again.")

    async def _verify(self, credentials: Credentials, request: pb.VerifyRequest) -> Decision:
        return read_verdict(await self._call(self._stub.Verify, request, credentials))

    async def _enrolment(self, credentials: Credentials) -> pb.GetEnrolmentResponse:
        response = await self._call(self._stub.GetEnrolment, pb.GetEnrolmentRequest(), credentials)
        read_decision(response.decision).require()
        return response

    async def _check_key(self, thumbprint: str) -> None:
        """Raise `Denied` unless the key may be registered. A sidecar of the first release cannot rule that out."""
        request = pb.CheckKeyRequest(gateway_secret=self._gateway_secret or "", thumbprint=thumbprint)
        try:
            response = await self._stub.CheckKey(request, timeout=self._timeout, metadata=trace_headers())
        except grpc.aio.AioRpcError as error:
            if error.code() is not grpc.StatusCode.UNIMPLEMENTED:
                raise _failure(error) from None
        else:
            read_decision(response.decision).require()

    async def _subscribe(self, credentials: Credentials, request: pb.SubscribeRequest) -> pb.SubscribeResponse:
        response = await self._call(self._stub.Subscribe, request, credentials)
        read_decision(response.decision).require()
        return response

    async def _verify_subscription(self, request: pb.VerifySubscriptionRequest) -> pb.VerifySubscriptionResponse:
        response = await self._call(self._stub.VerifySubscription, request)
        read_decision(response.decision).require()
        return response

    async def _pages(
        self,
        method: Callable[..., Awaitable[Any]],
        request: pb.ListInboxRequest | pb.ListRevocationsRequest,
        credentials: Credentials,
        read: Callable[[Any], Listed | None],
    ) -> AsyncIterator[Listed]:
        left_out = 0
        while left_out < _MOST_LEFT_OUT:
            page = await self._call(method, request, credentials)
            read_decision(page.decision).require()
            items = [item for item in sifted(page.items, read, self._engine) if item.id > request.after]
            for item in items:
                yield item
            if not (page.more and page.items and page.items[-1].id > request.after):
                return
            left_out += len(page.items) - len(items)
            request.after = page.items[-1].id

    async def _call(
        self, method: Callable[..., Awaitable[_Response]], request: Any, credentials: Credentials | None = None
    ) -> _Response:
        if credentials is not None:
            self._prepare(request, credentials)
        try:
            response = await method(request, timeout=self._timeout, metadata=trace_headers())
        except grpc.aio.AioRpcError as error:
            raise _failure(error) from None
        if credentials is not None:
            check_understood(credentials, self._engine or "", cast("Any", response).decision)
        return response

    def _prepare(self, request: Any, credentials: Credentials) -> None:
        """Refuse a request that belongs elsewhere, and add credentials for this one call."""
        engine, is_gateway = self._engine or "", self._gateway_secret is not None
        if engine and not is_gateway:  # a gateway has chosen this sidecar by the voucher, and wants its denial
            _require_engine(request, engine)
        elif not engine and credentials.key is not None:  # never the sidecar's own word for which engine it is
            named = engines_asked(request) or engines_of_vouchers(request)
            engine = named.pop() if len(named) == 1 else ""
        call, secret = type(request).__name__.removesuffix("Request"), self._gateway_secret or ""
        request.credentials.CopyFrom(credentials_message(credentials, call, secret, request=request, engine=engine))


def _require_engine(request: Any, engine: str) -> None:
    if others := (engines_asked(request) | engines_of_vouchers(request)) - {engine}:
        message = f"This is for the engine {quote(min(others))}, not {quote(engine)}. Send it to that engine."
        raise Denied(Reason.WRONG_TARGET, message)


def _failure(error: grpc.aio.AioRpcError) -> Denied | ServiceError:
    if error.code() in _REFUSALS:
        return ServiceError(*_REFUSALS[error.code()], error.details() or "")
    return Denied(Reason.UNAVAILABLE, f"The engine's sidecar did not answer ({error.code().name}). Try again shortly.")


def _unless_empty(name: str | None, what: str) -> str:
    if name == "":  # on the wire that means everyone, which an unset variable must not come to mean
        raise InputError(f"the {what} is empty")
    return name or ""


def _link_messages(links: Mapping[str, str], instance: str | None = None) -> list[pb.Link]:
    return [pb.Link(rel=rel, action=action, instance=instance or "") for rel, action in links.items()]
