"""The gRPC client."""

import json
from collections.abc import AsyncGenerator, Iterable, Mapping
from contextlib import aclosing
from datetime import datetime, timedelta
from typing import TYPE_CHECKING, Any, Self

import grpc

from perpro._clients.messages import (
    check_message,
    facts_message,
    read_balance,
    read_explanation,
    read_inbox_item,
    read_revocation,
    read_verdict,
)
from perpro._clients.pasted import token_in
from perpro._clients.records import Balance
from perpro._clients.resources import Check, Explanation, InboxItem, Revocation
from perpro._clients.sidecar_connection import SidecarConnection
from perpro._core.caveats import Caveat, caveat_to_json
from perpro._core.credentials import Credentials
from perpro._core.decision import Decision, decision_of
from perpro._core.errors import Denied, InputError, Reason, ServiceError
from perpro._core.keys import SealingKey
from perpro._core.voucher import Voucher, token_of
from perpro._issuing import action_names, epoch_of, seconds_of, tell_if_ineffective
from perpro.v1 import voucher_service_pb2 as pb

if TYPE_CHECKING:
    from perpro.v1.voucher_service_pb2_grpc import VoucherServiceAsyncStub

_UINT32 = range(1 << 32)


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
        self._connection = SidecarConnection(address, _unless_empty(engine, "engine") or None, timeout, tls)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._connection.close()

    async def is_ready(self) -> bool:
        return await self._connection.is_ready()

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
            return read_verdict(await self._connection.call(self._stub.Verify, request, credentials))
        except Denied as denial:
            return decision_of(denial)
        except ServiceError as error:
            return Decision(allowed=False, reason=Reason.UNAVAILABLE, message=error.message)

    async def verify_batch(self, credentials: Credentials, checks: Iterable[Check]) -> list[Decision]:
        """Decide up to 100 requests in one call. One that needs an approval or would draw on a total is denied."""
        request = pb.BatchVerifyRequest(checks=map(check_message, checks))
        response = await self._connection.require(self._stub.BatchVerify, request, credentials)
        if len(response.results) != len(request.checks):
            raise Denied(Reason.UNAVAILABLE, "The sidecar did not decide each check once. Tell its operator.")
        return [read_verdict(result) for result in response.results]

    async def explain(self, credentials: Credentials, check: Check, *, presenter: str | None = None) -> Explanation:
        """As an operator, see each link and what fails. The presenter is the voucher's subject unless given."""
        request = pb.ExplainRequest(check=check_message(check), presenter=presenter or "")
        response = await self._connection.require(self._stub.Explain, request, credentials)
        return read_explanation(response)

    async def introspect(self, credentials: Credentials, voucher: Voucher | str) -> bool:
        """Whether the voucher is good now, with no condition attached that its own claims do not show."""
        response = await self._connection.require(
            self._stub.Introspect, pb.IntrospectRequest(voucher=token_of(voucher)), credentials
        )
        return response.active

    async def totals(self, credentials: Credentials, voucher: Voucher | str) -> list[Balance]:
        """What is left of the totals in the voucher's own link. An ancestor's may run out sooner."""
        request = pb.GetTotalsRequest(voucher=token_of(voucher))
        response = await self._connection.require(self._stub.GetTotals, request, credentials)
        return list(map(read_balance, response.items))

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
        response = await self._connection.require(self._stub.FilterLinks, request, credentials)
        return tuple(link.rel for link in response.links)

    async def deliver(self, credentials: Credentials, voucher: Voucher | str) -> None:
        """Have a voucher that you signed checked, and put in its subject's inbox."""
        request = pb.DelegateRequest(voucher=token_of(voucher))
        await self._connection.require(self._stub.Delegate, request, credentials)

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
        response = await self._connection.require(self._stub.Delegate, request, credentials)
        return tell_if_ineffective(Voucher(response.voucher), Voucher(token_of(parent)))

    async def revoke(self, credentials: Credentials, voucher: Voucher | str) -> None:
        request = pb.RevokeRequest(voucher=token_in(token_of(voucher)))
        await self._connection.require(self._stub.Revoke, request, credentials)

    async def revoke_id(self, credentials: Credentials, voucher_id: str, *, issuer: str | None = None) -> None:
        """Revoke a voucher of which you have no copy: one that you issued or, as an operator, anyone's."""
        target = pb.VoucherId(issuer=issuer or "", id=voucher_id)
        request = pb.RevokeRequest(id=target)
        await self._connection.require(self._stub.Revoke, request, credentials)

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
        response = await self._connection.require(self._stub.RevokeAll, request, credentials)
        return response.issued_until

    async def revocations(self, credentials: Credentials, *, after: str = "") -> AsyncGenerator[Revocation]:
        """The revocations that you have made, oldest first, from the one behind the id `after`."""
        request = pb.ListRevocationsRequest(after=after, limit=200)
        async for item in self._connection.pages(self._stub.ListRevocations, request, credentials, read_revocation):
            yield item

    async def renew(self, credentials: Credentials, voucher: Voucher | str) -> None:
        """Ask for more time. The answer comes to your inbox."""
        request = pb.RenewRequest(voucher=token_of(voucher))
        await self._connection.require(self._stub.Renew, request, credentials)

    async def approve(self, credentials: Credentials, item_id: str, signed: Voucher | str) -> None:
        """Answer a request in your inbox with what `sign_renewal` or `sign_approval` made."""
        request = pb.AnswerRequest(item_id=item_id, token=token_of(signed))
        await self._connection.require(self._stub.Answer, request, credentials)

    async def decline(self, credentials: Credentials, item_id: str) -> None:
        request = pb.AnswerRequest(item_id=item_id, decline=True)
        await self._connection.require(self._stub.Answer, request, credentials)

    async def inbox(self, credentials: Credentials, *, after: str = "") -> AsyncGenerator[InboxItem]:
        """Your items, oldest first, from the one behind the id `after`. They stay until acknowledged."""
        request = pb.ListInboxRequest(after=after, limit=200)
        async for item in self._connection.pages(self._stub.ListInbox, request, credentials, read_inbox_item):
            yield item

    async def watch_inbox(self, credentials: Credentials) -> AsyncGenerator[InboxItem]:
        """What is in your inbox, and then each item as it arrives. It ends only by raising `Denied`."""
        async with aclosing(self._connection.inbox_batches(credentials)) as batches:
            async for batch in batches:
                for item in batch:
                    yield item

    async def acknowledge(self, credentials: Credentials, item_id: str) -> None:
        request = pb.AcknowledgeRequest(item_id=item_id)
        await self._connection.require(self._stub.Acknowledge, request, credentials)

    async def sealing_keys(self) -> list[SealingKey]:
        """The engine's public keys. Seal to the first."""
        response = await self._connection.call(self._stub.GetSealingKeys, pb.GetSealingKeysRequest())
        return [SealingKey.from_jwk(key) for key in json.loads(response.jwks)["keys"]]

    @property
    def _stub(self) -> "VoucherServiceAsyncStub":
        return self._connection.stub


def _unless_empty(name: str | None, what: str) -> str:
    if name == "":  # on the wire that means everyone, which an unset variable must not come to mean
        raise InputError(f"the {what} is empty")
    return name or ""


def _link_messages(links: Mapping[str, str], instance: str | None = None) -> list[pb.Link]:
    return [pb.Link(rel=rel, action=action, instance=instance or "") for rel, action in links.items()]
