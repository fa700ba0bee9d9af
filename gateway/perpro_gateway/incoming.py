"""A request, read but not yet believed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeVar

from aiohttp import web
from pydantic import ValidationError

from perpro import InputError
from perpro._core.encoding import parse_json_object
from perpro._files.settings import describe_faults
from perpro_gateway.bodies import Body
from perpro_gateway.hal import Paging

_B = TypeVar("_B", bound=Body)


@dataclass(frozen=True, slots=True)
class Incoming:
    """The part of a request that a handler gets. It leads to no header that holds a secret."""

    path: str
    parameters: Mapping[str, str]
    query: Mapping[str, str]
    idempotency_key: str | None
    approval_id: str | None
    approvals: Sequence[str] = field(repr=False)
    data: bytes = field(repr=False)

    @classmethod
    async def read(cls, request: web.Request) -> Self:
        try:
            data = await request.read()
        except (ConnectionError, web.RequestPayloadError):
            raise InputError("the body did not arrive whole") from None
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

    def exact(self) -> dict[str, Any]:
        """The body with its numbers as they were written, for caveats."""
        return self._members(exact=True)

    def body(self, model: type[_B]) -> _B:
        """The body as JSON, whatever type it claims: curl's default is a form's."""
        self.exact()  # nothing may be acted on that could not have been checked
        try:
            return model.model_validate(self._members(exact=False))
        except ValidationError as error:
            raise InputError("; ".join(describe_faults(error)[:10])) from None

    def _members(self, *, exact: bool) -> dict[str, Any]:
        try:
            return parse_json_object(self.data.strip() or b"{}", exact=exact)
        except InputError as error:
            raise InputError(f"the body cannot be read, as {error}") from None

    def paging(self) -> Paging:
        return Paging.of(self.path, self.query)


def single_header(request: web.Request, name: str) -> str | None:
    values = request.headers.getall(name, ())
    if len(values) > 1:  # a proxy in front of us might have looked at the other one
        raise InputError(f"there is more than one {name} header")
    # Bytes that are not UTF-8 arrive as lone surrogates, which nothing downstream can encode.
    return values[0].encode(errors="replace").decode() if values else None
