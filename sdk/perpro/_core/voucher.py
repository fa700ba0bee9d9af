"""A voucher as its holder sees it."""

from dataclasses import replace
from typing import TYPE_CHECKING

from perpro._core.claims import Claims
from perpro._core.errors import InputError
from perpro._core.link import Link

if TYPE_CHECKING:
    from pydantic_core import CoreSchema


class Voucher:
    """A token that has the shape of a voucher. Only a verifier can tell whether it is worth anything."""

    __slots__ = ("_claims", "_token")

    def __init__(self, token: str) -> None:
        try:
            link = Link.parse(token)
        except InputError as error:
            raise InputError(f"not a voucher: {error}") from None
        self._claims = replace(link.unverified, parent=link.sealed)
        self._token = token

    @property
    def token(self) -> str:
        """The text to store or send. Printing the object shows none of it, so that logs stay clean."""
        return self._token

    @property
    def unverified(self) -> Claims:
        """What the newest link says of itself. Never decide anything from it."""
        return self._claims

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Voucher) and other._token == self._token

    def __hash__(self) -> int:
        return hash(self._token)

    def __repr__(self) -> str:
        claims = self._claims
        return f"<Voucher {claims.id} from {claims.issuer!r} to {claims.subject!r}>"

    @classmethod
    def __get_pydantic_core_schema__(cls, source: object, handler: object) -> "CoreSchema":
        """In JSON, a voucher is its token."""
        from pydantic_core import core_schema

        from_token = core_schema.no_info_after_validator_function(cls, core_schema.str_schema())
        return core_schema.json_or_python_schema(
            json_schema=from_token,
            python_schema=core_schema.no_info_wrap_validator_function(
                lambda value, parse: value if isinstance(value, cls) else parse(value), from_token
            ),
            serialization=core_schema.plain_serializer_function_ser_schema(
                lambda voucher: voucher.token, return_schema=core_schema.str_schema()
            ),
        )


def token_of(voucher: Voucher | str) -> str:
    """Text is passed on unread, so that it is the verifier who denies a damaged token."""
    return voucher.token if isinstance(voucher, Voucher) else voucher


def claimed_target(token: str) -> tuple[str, str]:
    """The engine and workflow that a voucher says it is for. Good for choosing whom to ask, and no more."""
    try:
        claims = Link.parse(token).unverified
    except InputError:
        return "", ""
    return claims.engine, claims.workflow
