"""Between the library's types and the gRPC messages."""

import json
from collections.abc import Mapping
from dataclasses import fields, replace
from decimal import Decimal
from typing import Any

from perpro._clients.binding import Forwarded, call_proof
from perpro._clients.records import Balance
from perpro._clients.resources import Check, Explanation, InboxItem, Revocation
from perpro._core.approvals import ApprovalRequest
from perpro._core.credentials import Credentials
from perpro._core.decision import Decision
from perpro._core.encoding import dump_exact, parse_json
from perpro._core.errors import Denied, InputError, RateLimited, Reason
from perpro._core.renewal import RenewalRequest
from perpro._core.voucher import Voucher, claimed_target, token_of
from perpro.v1 import voucher_service_pb2 as pb

_REASON_NUMBERS = {reason: pb.Reason.Value(f"REASON_{reason.name}") for reason in Reason}
_REASONS = {number: reason for reason, number in _REASON_NUMBERS.items()}
_KINDS: dict[int, Any] = {
    pb.INBOX_ITEM_KIND_VOUCHER: "voucher",
    pb.INBOX_ITEM_KIND_RENEWAL_REQUEST: "renewal_request",
    pb.INBOX_ITEM_KIND_RENEWAL_DECLINED: "renewal_declined",
    pb.INBOX_ITEM_KIND_APPROVAL_REQUEST: "approval_request",
    pb.INBOX_ITEM_KIND_APPROVAL: "approval",
    pb.INBOX_ITEM_KIND_APPROVAL_DECLINED: "approval_declined",
}


def credentials_message(
    credentials: Credentials, call: str, gateway_secret: str = "", *, request: Any = None, engine: str = ""
) -> pb.Credentials:
    """A proof is bound to `request` and `engine`, where they are given."""
    name = credentials.principal
    if isinstance(credentials, Forwarded):
        return credentials.message_for(engine, gateway_secret)
    if proof := call_proof(credentials, call, request, engine):
        return pb.Credentials(principal=name, proof=proof)
    if credentials.access_token:
        return pb.Credentials(principal=name, access_token=credentials.access_token)
    return pb.Credentials(principal=name, secret=credentials.secret)


def facts_message(instance: str | None, variables: Mapping[str, Any] | None) -> pb.Facts:
    return pb.Facts(instance=instance or "", variables=dump_exact(variables) if variables else "")


def check_message(check: Check) -> pb.Check:
    token = token_of(check.voucher)
    engine, workflow = claimed_target(token)
    return pb.Check(
        voucher=token,
        engine=engine if check.engine is None else check.engine,
        workflow=workflow if check.workflow is None else check.workflow,
        action=check.action,
        facts=facts_message(check.instance, check.variables),
    )


def reason_number(reason: Reason) -> pb.Reason.ValueType:
    return _REASON_NUMBERS[reason]


def denial_message(denial: Denied, decision_id: str) -> pb.Decision:
    return pb.Decision(
        allowed=False,
        reason=reason_number(denial.reason),
        message=denial.message,
        id=decision_id,
        approval_request=denial.approval_request or "",
        retry_after=denial.retry_after if isinstance(denial, RateLimited) else 0,
    )


def read_decision(message: pb.Decision) -> Decision:
    if message.allowed:
        return Decision(allowed=True, id=message.id)
    return Decision(
        allowed=False,
        reason=_REASONS.get(message.reason, Reason.UNAVAILABLE),
        message=message.message or "The sidecar gave no decision. Try again.",
        id=message.id or None,
        approval_request=message.approval_request or None,
    )


def require_allowed(message: pb.Decision) -> None:
    if message.allowed:
        return
    try:
        read_decision(message).require()
    except Denied as denial:
        if message.retry_after:
            raise RateLimited(*denial.args, retry_after=message.retry_after) from None
        raise


def read_verdict(response: pb.VerifyResponse) -> Decision:
    if not (decision := read_decision(response.decision)):
        return decision
    return replace(
        decision,
        presenter=response.presenter,
        subject=response.subject,
        tenant=response.tenant,
        links=tuple(link.rel for link in response.links),
        links_needing_approval=tuple(link.rel for link in response.links if link.needs_approval),
        instances=tuple(response.instances.ids) if response.HasField("instances") else None,
    )


def read_explanation(response: pb.ExplainResponse) -> Explanation:
    return Explanation(
        allowed=response.reason == pb.REASON_UNSPECIFIED,
        reason=_REASONS.get(response.reason),
        step=response.step or None,
        note=response.note,
        links=[json.loads(link) for link in response.links],
        at=response.at if response.HasField("at") else None,
    )


def read_balance(message: pb.Balance) -> Balance:
    return Balance(
        caveat=parse_json(message.caveat),
        used=Decimal(message.used),
        left=Decimal(message.left),
        resets_at=message.resets_at if message.HasField("resets_at") else None,
        then_needs_approval=message.then_needs_approval,
    )


def read_approval_request(message: pb.ApprovalRequest) -> ApprovalRequest:
    return ApprovalRequest(**{member.name: getattr(message, member.name) for member in fields(ApprovalRequest)})


def renewal_message(request: RenewalRequest) -> pb.RenewalRequest:
    return pb.RenewalRequest(
        issuer=request.issuer,
        subject=request.subject,
        engine=request.engine,
        workflow=request.workflow,
        actions=request.actions,
        expires_at=request.expires_at,
        lineage=request.lineage,
        granted_at=request.granted_at,
        depth=request.depth,
        via=request.via,
        caveats=json.dumps(request.caveats),
        skipped_caveats=json.dumps(request.skipped_caveats),
        parent=request.parent.token if request.parent else "",
    )


def read_renewal(message: pb.RenewalRequest) -> RenewalRequest:
    return RenewalRequest(
        issuer=message.issuer,
        subject=message.subject,
        engine=message.engine,
        workflow=message.workflow,
        actions=tuple(message.actions),
        expires_at=message.expires_at,
        lineage=message.lineage,
        granted_at=message.granted_at,
        depth=message.depth if message.HasField("depth") else None,
        via=tuple(message.via),
        caveats=_read_caveats(message.caveats),
        skipped_caveats=_read_caveats(message.skipped_caveats),
        parent=Voucher(message.parent) if message.parent else None,
    )


def _read_caveats(text: str) -> tuple[Mapping[str, Any], ...]:
    caveats = parse_json(text or "[]")
    if not isinstance(caveats, list) or not all(isinstance(caveat, dict) for caveat in caveats):
        raise InputError("caveats are a list of objects")
    return tuple(caveats)


def read_inbox_item(message: pb.InboxItem) -> InboxItem | None:
    """None for a kind that only a later release knows."""
    if message.kind not in _KINDS:
        return None
    return InboxItem(
        id=message.id,
        kind=_KINDS[message.kind],
        engine=message.engine,
        received_at=message.received_at,
        voucher=Voucher(message.voucher) if message.voucher else None,
        renews=message.renews or None,
        renews_issuer=message.renews_issuer or None,
        approval_request=read_approval_request(message.approval_request)
        if message.HasField("approval_request")
        else None,
        approval=message.approval or None,
        answers=message.answers or None,
        request=read_renewal(message.request) if message.HasField("request") else None,
    )


def read_revocation(message: pb.Revocation) -> Revocation:
    return Revocation(
        id=message.id,
        engine=message.engine,
        revoked_at=message.revoked_at,
        issuer=message.issuer,
        voucher_id=message.voucher_id or None,
        subject=message.subject or None,
        issued_until=message.issued_until if message.HasField("issued_until") else None,
    )
