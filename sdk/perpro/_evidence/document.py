"""The evidence file, version 1. It may hold nothing unknown, since a reader could take that for checked."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from perpro._core.errors import InputError
from perpro._core.receipts import canonical_digest
from perpro._evidence.findings import Contradiction, reading
from perpro._evidence.receipts import Seal, read_seal
from perpro._files.payloads import check_part

_MOST_LINKS = 256


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


class SentRequest(_Part):
    method: str
    url: str
    query: str
    idempotency_key: str
    approval_id: str
    body: str
    voucher: Annotated[str, Field(max_length=4 << 20)]
    proof: str | None = None

    @property
    def digest(self) -> str:
        return canonical_digest(self.model_dump(exclude_unset=True))


class ApprovedRequest(_Part):
    id: str
    presenter: str
    subject: str
    voucher_issuer: str
    voucher_id: str
    engine: str
    workflow: str
    action: str
    instance: str
    variables: str
    unnamed: str
    detail: str


class KeySource(_Part):
    """Where the provider says that someone's keys are: in a roster, or else listed here."""

    roster: str | None = None
    keys: list[dict[str, Any]] | None = None


class Entry(_Part):
    receipt: str
    request: SentRequest
    seals: Annotated[list[str], Field(max_length=_MOST_LINKS)]
    approvals: Annotated[list[str], Field(max_length=16)]
    approval_request: ApprovedRequest | None = None
    signers: Annotated[dict[str, KeySource], Field(max_length=2 * _MOST_LINKS)]


class Evidence(_Part):
    version: Literal[1]
    card: str | None = None
    entries: list[Entry]
    rosters: dict[str, str]
    seal: str


def check_kind(document: Mapping[str, Any]) -> None:
    """Raises `InputError` for what is no evidence file at all, or one from a later perpro."""
    if not document.keys() & {"seal", "entries"}:
        raise InputError("it is not an evidence file; make one with `perpro evidence export`")
    if type(version := document.get("version")) is int and version > 1:
        raise InputError("it says that it is of a later version than 1, which this perpro cannot check; upgrade it")


def unseal(document: Mapping[str, Any]) -> tuple[Evidence, Seal]:
    if not isinstance(token := document.get("seal"), str):
        raise Contradiction("The file has no seal.")
    with reading("The file's seal"):
        seal = read_seal(token)
        if canonical_digest({name: part for name, part in document.items() if name != "seal"}) != seal.claims.content:
            raise Contradiction("The file was changed after it was sealed.")
    with reading("The file's form"):
        evidence = check_part(document, Evidence)
    if len(evidence.entries) != seal.claims.entries:
        raise Contradiction(
            f"The seal is for {seal.claims.entries} requests, and the file has {len(evidence.entries)}."
        )
    return evidence, seal
