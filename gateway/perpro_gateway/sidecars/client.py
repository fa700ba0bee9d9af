"""One engine's sidecar, with the calls that only a gateway makes."""

from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass

import grpc

from perpro import Credentials, InboxItem, Reason, SidecarClient
from perpro._clients.messages import read_decision, require_allowed
from perpro._service.tracing import trace_headers
from perpro.v1 import voucher_service_pb2 as pb


@dataclass(frozen=True, kw_only=True, slots=True)
class Authorisation:
    """A sidecar's yes to one request."""

    presenter: str
    subject: str
    tenant: str
    """The organisation of the root's issuer. It tells of an ancestor, so no reply may show it."""
    links: frozenset[str]
    """The link relations that the voucher grants."""
    links_needing_approval: frozenset[str]
    instances: tuple[str, ...] | None
    """For a listing: the only instances that may be shown, or None for all."""
    approved_changes: int
    """How many approved changes of the activation the sidecar knew of."""


class Sidecar(SidecarClient):
    """Each call raises `Denied` unless the sidecar allows it."""

    def use_secret(self, gateway_secret: str) -> None:
        self._connection.gateway_secret = gateway_secret

    def reconnect(self, tls: grpc.ChannelCredentials | None) -> None:
        self._connection.reconnect(tls)

    async def authorise(self, credentials: Credentials, request: pb.VerifyRequest) -> Authorisation:
        response = await self._connection.require(self._stub.Verify, request, credentials)
        return Authorisation(
            presenter=response.presenter,
            subject=response.subject,
            tenant=response.tenant,
            links=frozenset(link.rel for link in response.links),
            links_needing_approval=frozenset(link.rel for link in response.links if link.needs_approval),
            instances=tuple(response.instances.ids) if response.HasField("instances") else None,
            approved_changes=response.approved_changes,
        )

    async def check_credentials(self, credentials: Credentials) -> str | None:
        """Have a request with no voucher denied and recorded. Gives the decision's id, if the credentials are good."""
        response = await self._connection.call(self._stub.Verify, pb.VerifyRequest(), credentials)
        if read_decision(response.decision).reason in (Reason.BAD_CREDENTIALS, Reason.UNAVAILABLE):
            require_allowed(response.decision)
        return response.decision.id or None

    async def check_key(self, thumbprint: str) -> None:
        """Whether the key may be registered. A sidecar of the first release cannot rule that out."""
        request = pb.CheckKeyRequest(gateway_secret=self._connection.gateway_secret or "", thumbprint=thumbprint)
        try:
            response = await self._stub.CheckKey(request, timeout=self._connection.timeout, metadata=trace_headers())
        except grpc.aio.AioRpcError as error:
            if error.code() is not grpc.StatusCode.UNIMPLEMENTED:
                raise self._connection.failure_of(error) from None
        else:
            require_allowed(response.decision)

    async def enrolment(self, credentials: Credentials) -> pb.GetEnrolmentResponse:
        return await self._connection.require(self._stub.GetEnrolment, pb.GetEnrolmentRequest(), credentials)

    async def publish_roster(self, request: pb.PublishRosterRequest) -> pb.RosterState:
        return (await self._connection.require(self._stub.PublishRoster, request)).state

    async def check_roster(self, organisation: str, roster_id: str) -> pb.RosterState:
        request = pb.CheckRosterRequest(organisation=organisation, id=roster_id)
        return (await self._connection.require(self._stub.CheckRoster, request)).state

    async def organisations(self, credentials: Credentials, after: str, limit: int) -> pb.ListOrganisationsResponse:
        request = pb.ListOrganisationsRequest(after=after, limit=limit)
        return await self._connection.require(self._stub.ListOrganisations, request, credentials)

    async def lost_vouchers(self, credentials: Credentials, after: str, limit: int) -> pb.ListLostVouchersResponse:
        request = pb.ListLostVouchersRequest(after=after, limit=limit)
        return await self._connection.require(self._stub.ListLostVouchers, request, credentials)

    async def holdings(self, credentials: Credentials, after: str, limit: int) -> pb.ListHoldingsResponse:
        request = pb.ListHoldingsRequest(after=after, limit=limit)
        return await self._connection.require(self._stub.ListHoldings, request, credentials)

    async def revoke_holding(self, credentials: Credentials, holding_id: str) -> None:
        await self._connection.require(self._stub.Revoke, pb.RevokeRequest(holding=holding_id), credentials)

    async def totals(self, credentials: Credentials, token: str) -> Sequence[pb.Balance]:
        request = pb.GetTotalsRequest(voucher=token)
        return (await self._connection.require(self._stub.GetTotals, request, credentials)).items

    def inbox_batches(self, credentials: Credentials) -> AsyncGenerator[list[InboxItem]]:
        return self._connection.inbox_batches(credentials)

    async def subscribe(self, credentials: Credentials, request: pb.SubscribeRequest) -> pb.SubscribeResponse:
        return await self._connection.require(self._stub.Subscribe, request, credentials)

    async def verify_subscription(self, request: pb.VerifySubscriptionRequest) -> pb.VerifySubscriptionResponse:
        return await self._connection.require(self._stub.VerifySubscription, request)
