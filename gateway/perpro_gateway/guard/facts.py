"""What the sidecar is told of a request. It comes from the parsed request that the handler acts on."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

from perpro._core.encoding import dump_exact, dump_json
from perpro._service.ids import new_id
from perpro.v1 import voucher_service_pb2 as pb
from perpro_gateway.adapters.contract import Adapter
from perpro_gateway.guard.request import ParsedRequest
from perpro_gateway.http import bodies, operations
from perpro_gateway.http.hal import filled
from perpro_gateway.http.operations import Operation
from perpro_gateway.sidecars.unverified import UnverifiedVoucher

_PREVIEWS = (operations.TASKS, operations.SIGNALS)
CANDIDATE_LINKS = [
    pb.Link(rel=operation.rel, action=operation.action, preview=operation in _PREVIEWS, bodiless=not operation.body)
    for operation in operations.ALL
    if operation.action
]


def _asking_about(candidates: Iterable[Operation]) -> bytes:
    """The start of a request. Reading it from bytes is quicker than copying its links."""
    rels = {operation.rel for operation in candidates}
    return pb.VerifyRequest(links=[link for link in CANDIDATE_LINKS if link.rel in rels]).SerializeToString()


_ABOUT_ALL = _asking_about(operations.ALL)
# The most frequent requests ask only about themselves and the links that their replies can carry.
_ABOUT_FEWER: dict[Operation, bytes] = {
    operations.GET: _asking_about(operations.ON_ACTIVATION),
    operations.INSPECT: _asking_about(operations.ON_PROGRESS),
    operations.LIST: _asking_about((*operations.ON_ACTIVATION, operations.LIST, operations.START)),
}


def verify_request(
    operation: Operation,
    action: str,
    request: ParsedRequest,
    voucher: UnverifiedVoucher,
    adapter: Adapter,
) -> pb.VerifyRequest:
    """An activation's own record is not consulted here.

    The voucher is checked for the workflow that it claims, and the record is then looked up within
    that, so a denial cannot tell that it exists.
    """
    asked = pb.VerifyRequest.FromString(_ABOUT_FEWER.get(operation, _ABOUT_ALL))
    asked.voucher, asked.engine, asked.workflow, asked.action = voucher.token, voucher.engine, voucher.workflow, action
    facts = asked.facts
    facts.checks_origins, facts.detail = True, f"{operation.method} {filled(operation.path, **request.parameters)}"
    if operation.states:
        facts.instance = request.parameters["id"]
    if operation is operations.LIST:
        facts.listing = True
    if operation in _PREVIEWS:
        facts.preview = True
    if operation is operations.START:
        facts.creates, facts.idempotency_key = new_id(), request.idempotency_key or ""
    if request.body_if_readable is not None:  # an unreadable body sets nothing, as no handler gets past it
        _tell_of_body(asked, request, adapter)
    # One approval is not for many reports, and nobody is asked to approve a request that cannot be acted on.
    if request.approval_id and not (operation is operations.OBSERVE or request.body_error):
        asked.approval_id = request.approval_id
    if request.approvals:
        asked.approvals.extend(request.approvals)
    return asked


def _tell_of_body(asked: pb.VerifyRequest, request: ParsedRequest, adapter: Adapter) -> None:
    facts = asked.facts
    variables: Mapping[str, Any] = {}
    unnamed: list[Any] = []
    match request.body:
        case bodies.Start() as start:
            asked.engine, asked.workflow, variables = start.engine, start.workflow, request.exact.get("variables", {})
            if start.vouchers:
                handed = hashlib.sha256(dump_json([one.token for one in start.vouchers])).hexdigest()
                facts.detail += f", handing over {len(start.vouchers)} voucher(s) with the SHA-256 {handed}"
        case bodies.Completion():
            variables = request.exact.get("variables", {})
            unnamed = [value for name, value in variables.items() if not adapter.keeps_name(name)]
        case bodies.SignalValue():
            value = request.exact.get("value")  # null too is stored, over whatever was there
            variable = adapter.variable_of_signal(request.parameters["name"])
            variables, unnamed = ({variable: value}, []) if variable else ({}, [value])
        case bodies.Definition():
            unnamed = [request.exact["definition"]]
    facts.variables, facts.unnamed = (dump_exact(values) if values else "" for values in (variables, unnamed))
