"""Whether the approvals in an entry were given, and for this very request."""

from collections.abc import Mapping
from typing import Any

from perpro._core.approvals import MAX_LIFETIME, TYP, ApprovalRequest
from perpro._core.chain import Chain
from perpro._core.encoding import dump_exact, parse_json, parse_json_object
from perpro._core.errors import InputError
from perpro._core.names import composed
from perpro._core.proofs import hash_of
from perpro._core.statements import Statement
from perpro._evidence.asked import Asked
from perpro._evidence.authority import MOST_SLACK, SLACK
from perpro._evidence.document import ApprovedRequest, Entry
from perpro._evidence.findings import Act, Contradiction, Unreadable, reading
from perpro._evidence.receipts import ReceiptClaims
from perpro._evidence.signers import Signers
from perpro._evidence.text import named


def check_approvals(
    act: Act, entry: Entry, receipt: ReceiptClaims, asked: Asked, chain: Chain, signers: Signers
) -> str | None:
    """Adds the approvers to `act`, and gives the digest of what they approved."""
    if (approved := entry.approval_request) is None or not entry.approvals:
        if approved is not None or entry.approvals:
            raise Contradiction("The file has approvals without their request, or the reverse.")
        return None
    with reading("The request that was approved", Unreadable):
        _check_same(approved, act, receipt, asked, chain)
    digest = ApprovalRequest(**dict(approved)).digest
    requester = signers.people().names_of({act.presenter, chain.leaf.subject})
    for token in entry.approvals:
        with reading("An approval"):
            approval = Statement.parse(token, TYP)
            approver, begins, ends = composed(approval.text("iss")), approval.time("iat"), approval.time("exp")
        signers.check(approver, what := f"The approval of {named(approver)}", approval.is_signed_by, begins)
        voucher_hash = hash_of(entry.request.voucher)
        if approval.unverified.get("req") != digest or approval.unverified.get("ath", voucher_hash) != voucher_hash:
            raise Contradiction(f"{what} is for another request.")
        off = 0 if act.decided_at is None else max(begins - act.decided_at, act.decided_at - ends)
        if ends - begins > MAX_LIFETIME or (off > MOST_SLACK and act.may_have_acted):
            raise Contradiction(f"{what} was not valid at that time.")
        if off > SLACK:
            act.gap(f"{what} is dated far from the request.")
        if approver in requester:
            raise Contradiction(f"{what} is of their own request.")
        if "ath" not in approval.unverified:
            act.gap(f"{what} names the voucher, but not its ancestors, so it could have been given under others.")
        act.approvers = sorted({*act.approvers, approver})
    return digest


def _check_same(approved: ApprovedRequest, act: Act, receipt: ReceiptClaims, asked: Asked, chain: Chain) -> None:
    expected = {
        "id": asked.approval_id,
        "presenter": act.presenter,
        "subject": chain.leaf.subject,
        "voucher_issuer": chain.leaf.issuer,
        "voucher_id": chain.leaf.id,
        "engine": receipt.iss,
        "workflow": receipt.workflow,
        "action": receipt.action,
        "instance": "" if receipt.action == "start" else receipt.activation,
    }
    for name, value in expected.items():
        if getattr(approved, name) != value:
            raise InputError(f"its '{name}' is not that of the request which was made")
    if approved.detail != asked.detail:
        if asked.route.is_well_encoded or approved.detail.rpartition("/")[0] != asked.detail.rpartition("/")[0]:
            raise InputError("its 'detail' is not that of the request which was made")
        act.gap("The name of the task or signal is not properly encoded, so the approval could be for another.")
    variables, unnamed = parse_json_object(approved.variables, exact=True), parse_json(approved.unnamed, exact=True)
    if not isinstance(unnamed, list) or not _has_values(variables, unnamed, receipt.action, asked.values):
        raise InputError("its values are not those of the request which was made")


def _has_values(variables: Mapping[str, Any], unnamed: list[Any], action: str, sent: Mapping[str, Any]) -> bool:
    """Which values are `unnamed` depends on the engine. They are compared as text, where 1 is not true."""
    if action == "signal":
        return _text([*variables.values(), *unnamed]) == _text([*sent.values()])
    return _text(variables) == _text(sent) and set(map(_text, unnamed)) <= set(map(_text, sent.values()))


def _text(value: object) -> str:
    """The sidecar has read what the gateway wrote, which turns -0e0 into 0."""
    return dump_exact(parse_json(dump_exact(value), exact=True), sort_keys=True)
