"""One engine's sidecar, with the calls that only a gateway makes."""

from collections.abc import AsyncGenerator, Sequence
from dataclasses import dataclass

import grpc

from perpro import Check, Credentials, Decision, Denied, InboxItem, PerproError, Reason, SidecarClient
from perpro._clients.messages import check_message, read_decision, read_verdict, require_allowed
from perpro._service.grpc_threads import patient_threads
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
    origins: tuple[str, ...]
    """The marks that a start gives its activation. To any other request, one that lacks any of them does not exist."""
    is_repeat: bool
    """The start has drawn nothing on its totals, and so must start nothing."""


class KeepsNoRecords(PerproError):
    """The sidecar is of an earlier release."""


class UnknownGateway(Denied):
    """The sidecar does not have the hash of this gateway's secret."""


def authorisation_in(response: pb.VerifyResponse) -> Authorisation:
    """Raises `Denied` unless the response allows."""
    require_allowed(response.decision)
    links = list(response.links)  # each reading of the field makes its items anew
    return Authorisation(
        presenter=response.presenter,
        subject=response.subject,
        tenant=response.tenant,
        links=frozenset([link.rel for link in links]),
        links_needing_approval=frozenset([link.rel for link in links if link.needs_approval]),
        instances=tuple(response.instances.ids) if response.HasField("instances") else None,
        approved_changes=response.approved_changes,
        origins=tuple(response.origins),
        is_repeat=response.is_repeat,
    )


class Sidecar(SidecarClient):
    """Each call raises `Denied` unless the sidecar allows it."""

    def __init__(
        self, address: str, *, engine: str, timeout: float = 5.0, tls: grpc.ChannelCredentials | None = None
    ) -> None:
        with patient_threads():
            super().__init__(address, engine=engine, timeout=timeout, tls=tls)

    @property
    def has_secret(self) -> bool:
        return bool(self._secret)

    @property
    def _secret(self) -> str:
        return self._connection.gateway_secret or ""

    def use_secret(self, gateway_secret: str) -> None:
        self._connection.gateway_secret = gateway_secret

    def reconnect(self, tls: grpc.ChannelCredentials | None) -> None:
        self._connection.reconnect(tls)

    async def decide(self, credentials: Credentials, request: pb.VerifyRequest) -> pb.VerifyResponse:
        """The response, whatever its decision. See `authorisation_in`."""
        return await self._connection.call(self._connection.streamed_verify, request, credentials)

    async def try_out(
        self, credentials: Credentials, checks: Sequence[Check], origins: Sequence[Sequence[str]]
    ) -> list[Decision]:
        """`verify_batch` for requests that nobody will act on. Totals are judged, and not drawn on."""
        request = pb.BatchVerifyRequest(checks=map(check_message, checks), dry_run=True)
        for check, marks in zip(request.checks, origins, strict=True):
            check.facts.instance_origins.extend(marks)
        response = await self._connection.require(self._stub.BatchVerify, request, credentials)
        if len(response.results) != len(checks):
            raise Denied(Reason.UNAVAILABLE, "The sidecar did not decide each check once. Tell its operator.")
        return [read_verdict(result) for result in response.results]

    async def give_back(self, draw_id: str) -> bool:
        return await self._connection.give_back(draw_id)

    async def open_record_key(self, wrapped: str, receipt_key: str, since: int) -> pb.OpenRecordKeyResponse:
        request = pb.OpenRecordKeyRequest(
            gateway_secret=self._secret, wrapped=wrapped, receipt_key=receipt_key, records_since=since
        )
        timeout = self._connection.timeout
        try:
            response: pb.OpenRecordKeyResponse = await self._stub.OpenRecordKey(request, timeout=timeout)
        except grpc.aio.AioRpcError as error:
            if error.code() is grpc.StatusCode.UNIMPLEMENTED:
                raise KeepsNoRecords from None
            raise self._connection.failure_of(error) from None
        if "gateway_secret_hashes" in response.decision.message:  # its reason is that of a sidecar that is busy
            raise UnknownGateway(Reason.UNAVAILABLE, response.decision.message, response.decision.id or None)
        require_allowed(response.decision)
        return response

    async def open_witnesses(
        self, credentials: Credentials, token: str, activation_id: str, items: Sequence[pb.SealedWitness]
    ) -> Sequence[str]:
        request = pb.OpenWitnessesRequest(
            voucher=token, gateway_secret=self._secret, instance=activation_id, items=items
        )
        return (await self._connection.require(self._stub.OpenWitnesses, request, credentials)).items

    async def past_roster(self, label: str) -> str:
        """Empty if it is no longer kept."""
        request = pb.GetPastRosterRequest(gateway_secret=self._secret, label=label)
        return (await self._connection.require(self._stub.GetPastRoster, request)).roster

    async def check_credentials(self, credentials: Credentials) -> str | None:
        """Have a request with no voucher denied and recorded. Gives the decision's id, if the credentials are good."""
        response = await self.decide(credentials, pb.VerifyRequest())
        if read_decision(response.decision).reason in (Reason.BAD_CREDENTIALS, Reason.UNAVAILABLE):
            require_allowed(response.decision)
        return response.decision.id or None

    async def check_key(self, thumbprint: str) -> None:
        """Whether the key may be registered. A sidecar of the first release cannot rule that out."""
        request = pb.CheckKeyRequest(gateway_secret=self._secret, thumbprint=thumbprint)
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

    def inbox_batches(self, credentials: Credentials) -> AsyncGenerator[list[InboxItem]]:
        return self._connection.inbox_batches(credentials)

    async def subscribe(self, credentials: Credentials, request: pb.SubscribeRequest) -> pb.SubscribeResponse:
        return await self._connection.require(self._stub.Subscribe, request, credentials)

    async def verify_subscription(self, request: pb.VerifySubscriptionRequest) -> pb.VerifySubscriptionResponse:
        return await self._connection.require(self._stub.VerifySubscription, request)
