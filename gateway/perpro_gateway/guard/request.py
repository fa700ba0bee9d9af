"""A request, read but not yet believed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any, Self, TypeVar, cast

from aiohttp import web
from pydantic import ValidationError

from perpro import InputError
from perpro._core.encoding import parse_json_object, unrounded
from perpro._core.proofs import http_digest
from perpro._files.settings import describe_faults
from perpro._files.text import decode_text
from perpro_gateway.http.bodies import Body
from perpro_gateway.http.hal import Paging

_B = TypeVar("_B", bound=Body)


@dataclass(frozen=True)
class ParsedRequest:
    """The part of a request that a handler gets. It leads to no header that holds a secret."""

    path: str
    parameters: Mapping[str, str]
    query: Mapping[str, str]
    idempotency_key: str | None
    approval_id: str | None
    approvals: Sequence[str] = field(repr=False)
    data: bytes = field(repr=False)
    _bodies: dict[type[Body], Body] = field(default_factory=dict, repr=False)

    @classmethod
    async def read(cls, request: web.Request) -> Self:
        data = await request.read()  # `admission` has received it
        if any("\0" in text for text in (*request.match_info.values(), *request.query.values())):
            raise InputError("the URL holds a NUL character")  # on which PostgreSQL would fail
        approvals = ",".join(request.headers.getall("Approval", ())).encode(errors="replace").decode()
        return cls(
            path=request.rel_url.raw_path,
            parameters=dict(request.match_info),
            query=dict(request.query),
            idempotency_key=single_header(request, "Idempotency-Key"),
            approval_id=single_header(request, "Approval-Id"),
            approvals=approvals.replace(",", " ").split(),
            data=data,
        )

    @cached_property
    def exact(self) -> dict[str, Any]:
        """The body with its numbers as they were written, for caveats."""
        text = decode_text(self.data, "its body")
        try:
            return parse_json_object(text.strip() or "{}", exact=True)
        except InputError as error:
            raise InputError(f"the body cannot be read, as {error}") from None

    def body(self, model: type[_B]) -> _B:
        """The body as JSON, whatever type it claims: curl's default is a form's."""
        if model not in self._bodies:
            try:  # made from `exact`, so that nothing is acted on that could not have been checked
                self._bodies[model] = model.model_validate(_with_floats(self.exact))
            except ValidationError as error:
                raise InputError("; ".join(describe_faults(error, model)[:10])) from None
        return cast("_B", self._bodies[model])

    def paging(self) -> Paging:
        return Paging.of(self.path, self.query)


def _with_floats(value: Any) -> Any:
    """Each fraction as a float, but for those that it would round."""
    if isinstance(value, dict):
        return {name: _with_floats(member) for name, member in value.items()}
    if isinstance(value, list):
        return [_with_floats(member) for member in value]
    return unrounded(value) if isinstance(value, Decimal) else value


async def request_digest(request: web.Request) -> str:
    """What a proof's `req` must be, from the very bytes that `ParsedRequest` is read from."""
    texts = (request.rel_url.raw_query_string, *(_only(request, name) for name in ("Idempotency-Key", "Approval-Id")))
    query, key, approval_id = ((text or "").encode(errors="surrogateescape") for text in texts)
    return http_digest(query, key, approval_id, await request.read())


def single_header(request: web.Request, name: str) -> str | None:
    value = _only(request, name)
    # Bytes that are not UTF-8 arrive as lone surrogates, which nothing downstream can encode.
    return value and value.encode(errors="replace").decode()


def _only(request: web.Request, name: str) -> str | None:
    values = request.headers.getall(name, ())
    if len(values) > 1:  # a proxy in front of us might have looked at the other one
        raise InputError(f"there is more than one {name} header")
    return values[0] if values else None
