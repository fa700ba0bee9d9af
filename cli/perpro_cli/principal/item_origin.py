"""Whether an inbox item belongs where it was found. A sidecar wrote it, a gateway carried it, and either may lie."""

import base64
import hashlib
import re

from perpro import InboxItem, InputError, RenewalRequest
from perpro._core.claims import LAST_SECOND
from perpro._core.encoding import dump_exact
from perpro._core.errors import quote
from perpro._core.names import is_name

FINGERPRINT = re.compile(r"r[a-z2-7]{25}")

_CONTENT = {"voucher": "voucher", "renewal_request": "request", "approval_request": "approval_request"}


def objection_to(item: InboxItem, engine: str, recipient: str) -> str | None:
    """Why `recipient` must not act on an item that came from the inbox at `engine`. None if there is no cause."""
    carried = {member for member in _CONTENT.values() if getattr(item, member) is not None}
    if carried != ({_CONTENT[item.kind]} if item.kind in _CONTENT else set()):
        return f"its content is not that of its kind, {item.kind}"
    for named in _engines_named(item):
        if named != engine:
            return f"it came from the engine {quote(engine)}, and is for {quote(named)}"
    # A renewal goes to whoever asked for it, who may act for its subject.
    if item.voucher is not None and item.renews is None and item.voucher.unverified.subject != recipient:
        return f"it is made out to {quote(item.voucher.unverified.subject)}, and you are {quote(recipient)}"
    return None if item.request is None else _objection_to_renewal(item.request, recipient)


def fingerprint_of(item: InboxItem, provider: str = "") -> str:
    """Names an item by all that it says, so that a gateway cannot show one request and have another signed."""
    caveats = item.request and _caveats_of(item.request)  # pydantic writes a long number as it does a text
    return _digest([item.model_dump(mode="json", exclude={"links"}), caveats, *([provider] if provider else [])])


def label_of(item: InboxItem, provider: str) -> str:
    """Names a refused item, whose content may be anything."""
    return _digest([provider, ascii(item.engine), item.id])


def _digest(parts: list[object]) -> str:
    content = dump_exact(parts, sort_keys=True)
    return "r" + base64.b32encode(hashlib.sha256(content.encode()).digest()).decode().lower()[:25]


def _engines_named(item: InboxItem) -> list[str]:
    vouchers = (item.voucher, item.request and item.request.parent)
    parts = (item, item.request, item.approval_request, *(voucher.unverified for voucher in vouchers if voucher))
    return [part.engine for part in parts if part is not None]


def _objection_to_renewal(request: RenewalRequest, recipient: str) -> str | None:
    if request.issuer != recipient:
        return f"it is for {quote(request.issuer)} to sign, and you are {quote(recipient)}"
    if request.parent is not None:
        held = request.parent.unverified
        if (held.subject, held.workflow) != (recipient, request.workflow):
            return "the voucher that came with it is not yours, or is for another workflow"
    names = (request.subject, request.engine, request.workflow, f"{request.lineage}~", *request.actions, *request.via)
    times = (request.granted_at, request.expires_at)
    if not all(map(is_name, names)) or not all(0 <= time <= LAST_SECOND for time in times) or (request.depth or 0) < 0:
        return "it has a name, time or depth that no voucher can have"
    try:
        _caveats_of(request)
    except InputError:
        return "it has a caveat that is not JSON"
    return None


def _caveats_of(request: RenewalRequest) -> str:
    return dump_exact([request.caveats, request.skipped_caveats], sort_keys=True)
