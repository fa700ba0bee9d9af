"""What a request asked for, read from its bytes as the gateway reads them."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from perpro._core.encoding import b64decode, dump_json, parse_json_object
from perpro._core.errors import InputError
from perpro._core.proofs import http_digest
from perpro._evidence.document import SentRequest
from perpro._evidence.receipts import ReceiptClaims
from perpro._evidence.routes import Route, route_of
from perpro._files.text import decode_text

_MEMBERS: Mapping[str, Mapping[str, type]] = {
    "start": {"engine": str, "workflow": str, "variables": dict, "vouchers": list},
    "complete": {"variables": dict},
    "signal": {"value": object, "unlisted": object},
}


@dataclass(frozen=True, kw_only=True, slots=True)
class Asked:
    route: Route
    body: Mapping[str, Any] | None
    """None if no gateway would act on it."""
    values: Mapping[str, Any]
    approval_id: str
    detail: str
    """As in an approval's request."""
    digest: str
    """As in a bound proof."""


def read_asked(request: SentRequest, receipt: ReceiptClaims) -> Asked:
    """Raises `InputError` unless the request is for the receipt's action and activation."""
    query, key, approval_id, data = map(
        b64decode, (request.query, request.idempotency_key, request.approval_id, request.body)
    )
    if b"\n" in query + key + approval_id:  # or a part of the body could be moved there, under the same digest
        raise InputError("its query or one of its headers has a line break")
    if (route := route_of(request.method, request.url)) is None:
        raise InputError("its method and URL change no activation")
    action = route.action
    if action != receipt.action:
        raise InputError(f"it asks to {action}, and its receipt says {receipt.action}")
    if route.activation not in (None, receipt.activation):
        raise InputError("it is for another activation")
    body = _body(data, action)
    detail = f"{request.method} {route.path}"
    if handed := (body or {}).get("vouchers"):
        detail += f", handing over {len(handed)} voucher(s) with the SHA-256 "
        detail += hashlib.sha256(dump_json(handed)).hexdigest()
    values = {} if body is None else {"value": body.get("value")} if action == "signal" else body.get("variables", {})
    return Asked(
        route=route,
        body=body,
        values=values,
        approval_id=approval_id.decode(errors="surrogateescape").encode(errors="replace").decode(),
        detail=detail,
        digest=http_digest(query, key, approval_id, data),
    )


def _body(data: bytes, action: str) -> dict[str, Any] | None:
    if (members := _MEMBERS.get(action)) is None:
        return {}
    try:
        body = parse_json_object(decode_text(data, "").strip() or "{}", exact=True)
    except InputError:
        return None
    fits = all(name in members and isinstance(value, members[name]) for name, value in body.items())
    return body if fits and all(isinstance(token, str) for token in body.get("vouchers", ())) else None
