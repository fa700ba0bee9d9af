"""A request, read but not yet believed."""

import base64
import binascii
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self, TypeVar

from aiohttp import web
from pydantic import ValidationError

from perpro import Credentials, Denied, InputError, Reason, Voucher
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
    data: bytes = field(repr=False)

    @classmethod
    async def read(cls, request: web.Request) -> Self:
        try:
            data = await request.read()
        except (ConnectionError, web.RequestPayloadError):
            raise InputError("the body did not arrive whole") from None
        if any("\0" in text for text in (*request.match_info.values(), *request.query.values())):
            raise InputError("the URL holds a NUL character")  # on which PostgreSQL would fail
        key = single_header(request, "Idempotency-Key")
        return cls(request.rel_url.raw_path, dict(request.match_info), dict(request.query), key, data)

    def body(self, model: type[_B]) -> _B:
        """The body as JSON, whatever type it claims: curl's default is a form's."""
        try:
            members = parse_json_object(self.data.strip() or b"{}")
        except InputError as error:
            raise InputError(f"the body cannot be read, as {error}") from None
        try:
            return model.model_validate(members)
        except ValidationError as error:
            raise InputError("; ".join(describe_faults(error)[:10])) from None

    def paging(self) -> Paging:
        return Paging.of(self.path, self.query)


def single_header(request: web.Request, name: str) -> str | None:
    values = request.headers.getall(name, ())
    if len(values) > 1:  # a proxy in front of us might have looked at the other one
        raise InputError(f"there is more than one {name} header")
    # Bytes that are not UTF-8 arrive as lone surrogates, which nothing downstream can encode.
    return values[0].encode(errors="replace").decode() if values else None


def read_credentials(request: web.Request) -> Credentials:
    scheme, _, encoded = (single_header(request, "Authorization") or "").partition(" ")
    try:
        principal, colon, secret = base64.b64decode(encoded.strip(), validate=True).decode().partition(":")
    except (binascii.Error, ValueError):
        colon = ""
    if scheme.lower() != "basic" or not colon:
        raise Denied(Reason.BAD_CREDENTIALS, "Send your name and secret with HTTP Basic authentication, in UTF-8.")
    return Credentials(principal, secret)


def claimed_target(token: str) -> tuple[str, str]:
    """The engine and workflow that a voucher says it is for. Good for choosing whom to ask, and no more."""
    try:
        claims = Voucher(token).unverified
    except InputError:
        return "", ""
    return claims.engine, claims.workflow
