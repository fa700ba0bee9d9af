"""Reading what a provider signs. Each is checked against the key that it carries, which the caller must then pin."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Generic, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from perpro._core.claims import LAST_SECOND
from perpro._core.errors import InputError
from perpro._core.keys import SigningKey, material_of
from perpro._core.proofs import hash_of, key_named_by
from perpro._core.receipts import CERTIFICATE_TYP, EVIDENCE_TYP, RECEIPT_TYP
from perpro._core.statements import Statement
from perpro._files.payloads import Count, Thumbprint, check_part, public_key
from perpro._files.settings import Name


class _Claims(BaseModel):
    model_config = ConfigDict(extra="ignore", strict=True, frozen=True, defer_build=True)

    version: Literal[1]
    iss: Name
    workflow: Name
    activation: Name
    iat: Annotated[int, Field(ge=0, le=LAST_SECOND)]
    state: Name | None = None

    @property
    def about(self) -> tuple[str, str]:
        return self.iss, self.activation


class ReceiptClaims(_Claims):
    seq: Annotated[Count, Field(ge=1)]
    prev: Thumbprint | None = None
    presenter: Name
    action: Literal["start", "abort", "pause", "resume", "complete", "signal"]
    request: Thumbprint
    outcome: Literal["done", "refused", "failed", "unknown"]
    reason: Name | None = None


class SealClaims(_Claims):
    entries: Count
    content: Thumbprint


_C = TypeVar("_C", bound=_Claims)


@dataclass(frozen=True, slots=True)
class Signed(Generic[_C]):
    claims: _C
    digest: str
    engine_key: str
    """The thumbprint of the key that has certified its signer."""


Receipt = Signed[ReceiptClaims]
Seal = Signed[SealClaims]


def read_receipt(token: str) -> Receipt:
    return _read(token, RECEIPT_TYP, ReceiptClaims)


def read_seal(token: str) -> Seal:
    return _read(token, EVIDENCE_TYP, SealClaims)


def _read(token: str, typ: str, model: type[_C]) -> Signed[_C]:
    statement = Statement.parse(token, typ)
    if not isinstance(certificate := statement.header.get("cert"), str):
        raise InputError("it has no certificate")
    engine, engine_key, gateway_key = _certified(certificate)
    if not statement.is_signed_by([gateway_key]):
        raise InputError("it was changed or damaged after it was signed")
    if (claims := check_part(statement.unverified, model)).iss != engine:
        raise InputError("its certificate is for another engine")
    return Signed(claims, hash_of(token), engine_key)


@lru_cache(maxsize=64)
def _certified(token: str) -> tuple[str, str, SigningKey]:
    certificate = Statement.parse(token, CERTIFICATE_TYP)
    engine_key, named = key_named_by(certificate), certificate.unverified.get("jwk")
    if certificate.unverified.get("version") != 1 or not isinstance(named, dict):
        raise InputError("its certificate is not of version 1, or names no key")
    gateway_key = public_key(named, SigningKey, "its certificate")
    if not all(material_of(key).ed25519 for key in (engine_key, gateway_key)):
        raise InputError("its certificate has a key that is not Ed25519")
    if not certificate.is_signed_by([engine_key]):
        raise InputError("its certificate was changed or damaged after it was signed")
    return certificate.text("iss"), engine_key.thumbprint, gateway_key
