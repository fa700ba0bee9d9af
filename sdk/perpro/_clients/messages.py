"""Between the library's types and the gRPC messages."""

from typing import Any

from perpro._clients.resources import InboxItem, Revocation
from perpro._core.credentials import Credentials
from perpro._core.decision import Decision
from perpro._core.errors import Reason
from perpro._core.renewal import RenewalRequest
from perpro._core.voucher import Voucher
from perpro.v1 import voucher_service_pb2 as pb

_REASON_NUMBERS = {reason: pb.Reason.Value(f"REASON_{reason.name}") for reason in Reason}
_REASONS = {number: reason for reason, number in _REASON_NUMBERS.items()}
_KINDS: dict[int, Any] = {
    pb.INBOX_ITEM_KIND_VOUCHER: "voucher",
    pb.INBOX_ITEM_KIND_RENEWAL_REQUEST: "renewal_request",
    pb.INBOX_ITEM_KIND_RENEWAL_DECLINED: "renewal_declined",
}


def credentials_message(credentials: Credentials) -> pb.Credentials:
    return pb.Credentials(principal=credentials.principal, secret=credentials.secret)


def denial_message(reason: Reason, message: str, decision_id: str) -> pb.Decision:
    return pb.Decision(allowed=False, reason=_REASON_NUMBERS[reason], message=message, id=decision_id)


def read_decision(message: pb.Decision, *, subject: str | None = None, tenant: str | None = None) -> Decision:
    if message.allowed:
        return Decision(allowed=True, id=message.id, subject=subject, tenant=tenant)
    return Decision(
        allowed=False,
        reason=_REASONS.get(message.reason, Reason.UNAVAILABLE),
        message=message.message or "The sidecar gave no decision. Try again.",
        id=message.id or None,
    )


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
        parent=Voucher(message.parent) if message.parent else None,
    )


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
