"""A request, parsed once. The sidecar is told of the same values that the handler then acts on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any, Generic

from aiohttp import web
from pydantic import ValidationError

from perpro import InputError
from perpro._core.encoding import parse_json_object, unrounded
from perpro._files.settings import describe_faults
from perpro._files.text import decode_text
from perpro_gateway.http.hal import Paging
from perpro_gateway.http.headers import single_header, unquoted
from perpro_gateway.http.operations import BodyT, Operation

_GZIP = b"\x1f\x8b"


@dataclass(frozen=True, slots=True)
class ParsedRequest(Generic[BodyT]):
    """The part of a request that a handler gets. It leads to no header that holds a secret."""

    path: str
    parameters: Mapping[str, str]
    query: Mapping[str, str]
    """A name that is repeated gives its first value, and has all of them among the items."""
    item: str | None
    """On the route of one item of a list: its cursor."""
    idempotency_key: str | None
    key_as_sent: str | None
    """The Idempotency-Key with its quotes, if it had any."""
    approval_id: str | None
    approvals: Sequence[str] = field(repr=False)
    data: bytes = field(repr=False)
    exact: Mapping[str, Any] = field(repr=False)
    """The body's JSON with its numbers as they were written, for caveats."""
    body_if_readable: BodyT | None = field(repr=False)
    body_error: InputError | None
    """It waits for the handler, so that only a caller who has passed the check is told of it."""

    @property
    def body(self) -> BodyT:
        if self.body_if_readable is None:
            raise self.body_error or TypeError("the operation has no body")
        return self.body_if_readable

    def paging(self) -> Paging:
        return Paging.of(self.path, dict(self.query), self.parameters, self.item)


def parse_request(request: web.Request, data: bytes, operation: Operation[BodyT]) -> ParsedRequest[BodyT]:
    parameters, query = dict(request.match_info), request.query
    if "\0" in "".join((*parameters.values(), *query.values())):
        raise InputError("the URL holds a NUL character")  # on which PostgreSQL would fail
    approvals = ",".join(request.headers.getall("Approval", ())).encode(errors="replace").decode()
    try:
        exact, body = _parse_body(data, operation.body) if operation.body else ({}, None)
        body_error = None
    except InputError as error:
        exact, body, body_error = {}, None, error
    key = single_header(request, "Idempotency-Key")
    item = parameters.get(operation.cursor_name) if operation.item else None
    return ParsedRequest(
        path=request.rel_url.raw_path,
        parameters=parameters,
        query=query if item is None else parameters,  # an item's path names its engine
        item=item,
        idempotency_key=key and unquoted(key),
        key_as_sent=key,
        approval_id=single_header(request, "Approval-Id"),
        approvals=approvals.replace(",", " ").split(),
        data=data,
        exact=exact,
        body_if_readable=body,
        body_error=body_error,
    )


def exact_body(data: bytes) -> dict[str, Any]:
    """As JSON, whatever type it claims: curl's default is a form's."""
    try:
        text = decode_text(data, "the body")
    except InputError as error:
        if data.startswith(_GZIP):
            raise InputError("the body is compressed, and has no Content-Encoding: gzip to say so") from None
        cause = str(error).replace(":", "", 1).partition(";")[0]  # the colon and the advice suit a file
        raise InputError(f"{cause}; send JSON as UTF-8, whatever charset its Content-Type names") from None
    try:
        return parse_json_object(text.strip() or "{}", exact=True)
    except InputError as error:
        raise InputError(f"the body cannot be read, as {error}") from None


def _parse_body(data: bytes, model: type[BodyT]) -> tuple[dict[str, Any], BodyT]:
    exact = exact_body(data)
    try:  # made from `exact`, so that nothing is acted on that could not have been checked
        return exact, model.model_validate(_with_floats(exact))
    except ValidationError as error:
        raise InputError("; ".join(describe_faults(error, model)[:10])) from None


def _with_floats(value: Any) -> Any:
    """Each fraction as a float, but for those that it would round."""
    if isinstance(value, dict):
        return {name: _with_floats(member) for name, member in value.items()}
    if isinstance(value, list):
        return [_with_floats(member) for member in value]
    return unrounded(value) if isinstance(value, Decimal) else value
