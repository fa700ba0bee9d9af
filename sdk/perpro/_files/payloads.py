"""What the payloads of cards and rosters have in common."""

from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, Field, ValidationError

from perpro._core.encoding import parse_json_object
from perpro._core.errors import InputError
from perpro._core.key_material import KID_LENGTH
from perpro._core.keys import SealingKey, SigningKey
from perpro._files.settings import describe_faults

_K = TypeVar("_K", SigningKey, SealingKey)
_M = TypeVar("_M", bound=BaseModel)

_MOST_TOLD = 3

Count = Annotated[int, Field(ge=0, lt=1 << 53)]
Thumbprint = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]{43}$")]


def read_payload(data: bytes, model: type[_M]) -> _M:
    return check_part(parse_json_object(data), model)


def check_part(members: object, model: type[_M], place: str = "") -> _M:
    try:
        return model.model_validate(members)
    except ValidationError as error:
        faults = describe_faults(error, model, _MOST_TOLD)
        raise InputError("; ".join(f"{place}: {fault}" if place else fault for fault in faults)) from None


def public_key(members: Mapping[str, Any], kind: type[_K], place: str) -> _K:
    try:
        if "d" in members:
            raise InputError("it is a private key, which must never leave its owner")
        return kind.from_jwk(members)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def bare_jwk(key: SigningKey | SealingKey) -> dict[str, Any]:
    """The public half, without what a reader works out anyway."""
    implied = {"use", "kid"} if key.kid == key.thumbprint[:KID_LENGTH] else {"use"}
    return {name: value for name, value in key.to_jwk().items() if name not in implied}
