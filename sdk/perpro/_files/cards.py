"""Cards, version 1. A card is public and signed by its own organisation, so it proves nothing until it is pinned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from perpro._core.addresses import check_plain_url, require_https
from perpro._core.errors import InputError, quote
from perpro._core.keys import SealingKey, SigningKey
from perpro._core.organisations import KeyHistory, OrganisationKey, organisation_of, read_signed
from perpro._files.payloads import Count, bare_jwk, public_key, read_payload
from perpro._files.settings import Name
from perpro._files.text import StrPath, read_text

TYP = "card+jwt"
MAX_SIZE = 131_072
CARD_FILE = "card.jwt"


@dataclass(frozen=True, slots=True)
class CardEngine:
    sealing_keys: Sequence[SealingKey]
    """Seal to the first."""
    keys: Sequence[SigningKey] = ()
    """Those with which the engine signs, as a principal."""
    receipt_keys: Sequence[SigningKey] = ()
    """Those that vouch for its receipts, earlier ones included."""


@dataclass(frozen=True, kw_only=True, slots=True)
class Card:
    token: str = field(repr=False)
    signer: KeyHistory
    serial: int
    gateway: str | None
    """Set on a provider's card, and on no other."""
    engines: Mapping[str, CardEngine]

    @property
    def name(self) -> str:
        return self.signer.name

    @property
    def bare_engines(self) -> list[str]:
        """Engines from before the provider had a card. Their names do not say whose they are."""
        return [engine for engine in self.engines if not organisation_of(engine)]

    def replaces(self, pinned: "Card") -> bool:
        """Whether this is a later card of the same organisation."""
        if self.name != pinned.name or not self.signer.descends_from(pinned.signer.key):
            return False
        return self.signer.key != pinned.signer.key or self.serial > pinned.serial


def check_gateway_url(url: str) -> str:
    return require_https(check_plain_url(url)).rstrip("/")


class _Part(BaseModel):
    model_config = ConfigDict(extra="ignore", strict=True, defer_build=True)  # a card holds no restriction


class _Engine(_Part):
    sealing_keys: Annotated[list[dict[str, Any]], Field(min_length=1, max_length=16)]
    keys: Annotated[list[dict[str, Any]], Field(max_length=16)] = []
    receipt_keys: Annotated[list[dict[str, Any]], Field(max_length=1_024)] = []


class _Payload(_Part):
    version: Literal[1]
    serial: Count
    gateway: Annotated[str, AfterValidator(check_gateway_url)] | None = None
    engines: Annotated[dict[Name, _Engine], Field(max_length=64)] = {}


def read_card(token: str) -> Card:
    signer, data = read_signed(token, TYP, MAX_SIZE)
    payload, engines = read_payload(data, _Payload), {}
    if (payload.gateway is None) != (not payload.engines):
        raise InputError("a provider's card has both a gateway and engines, and any other card has neither")
    for name, engine in payload.engines.items():
        if "@" in name and name.partition("@")[2] != signer.name:
            raise InputError(f"it claims the engine {quote(name)}, and {signer.name} speaks for its own names alone")
        engines[name] = CardEngine(
            [public_key(key, SealingKey, f"engines.{name}.sealing_keys") for key in engine.sealing_keys],
            [public_key(key, SigningKey, f"engines.{name}.keys") for key in engine.keys],
            [public_key(key, SigningKey, f"engines.{name}.receipt_keys") for key in engine.receipt_keys],
        )
    return Card(token=token, signer=signer, serial=payload.serial, gateway=payload.gateway, engines=engines)


def load_card(path: StrPath) -> Card:
    """Mail programs break long lines, so white space is passed over."""
    token = "".join(read_text(path, 1 << 20).split()).strip("\"'")
    try:
        return read_card(token)
    except InputError as error:
        raise InputError(f"{path}: cannot be used as a card: {error}") from None


def sign_card(
    key: OrganisationKey, serial: int, gateway: str | None = None, engines: Mapping[str, CardEngine] | None = None
) -> Card:
    tables = {
        name: {
            "sealing_keys": list(map(bare_jwk, engine.sealing_keys)),
            "keys": list(map(bare_jwk, engine.keys)),
            "receipt_keys": list(map(bare_jwk, engine.receipt_keys)),
        }
        for name, engine in (engines or {}).items()
    }
    provider = {} if gateway is None else {"gateway": gateway, "engines": tables}
    try:
        return read_card(key.sign(TYP, {"version": 1, "serial": serial, **provider}))
    except InputError as error:
        raise InputError(f"the card cannot be made: {error}") from None
