"""The providers that an organisation has connected, as it tells its members. Version 1.

The list is signed by the organisation. It also rides in each roster, encrypted, so that a member learns of a new
provider from the old ones while no provider learns of another. The reading key protects that list and nothing else.
"""

from collections.abc import Iterable, Mapping
from typing import Annotated, Literal

from joserfc import jwe, jwk
from joserfc.errors import JoseError
from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from perpro import InputError
from perpro._core.encoding import b64decode
from perpro._core.errors import quote
from perpro._core.jose import LargeSeals
from perpro._core.organisations import KeyHistory, OrganisationKey, check_organisation_name, read_signed
from perpro._files.cards import Card, check_gateway_url
from perpro._files.payloads import Count, Thumbprint, read_payload

JOINING_FILE = "joining.json"
MAX_PROVIDERS = 64

_TYP = "providers+jwt"
_LARGEST = 45_056
_PADDED_TO = 4_096  # or its length would tell how many providers there are
_REGISTRY = LargeSeals(algorithms=["dir", "A256GCM"])


class _Part(BaseModel):
    model_config = ConfigDict(extra="ignore", frozen=True, defer_build=True)


class ListedProvider(_Part):
    name: Annotated[str, AfterValidator(check_organisation_name)]
    key: Thumbprint
    """Its card must descend from this key."""
    serial: Count
    """That of the card which the organisation had then."""
    gateway: Annotated[str, AfterValidator(check_gateway_url)]
    bare_engines: list[str] = []
    """The only engines without its name in theirs for which it is believed."""


class ProviderList(_Part):
    version: Literal[1] = 1
    serial: Count
    providers: Annotated[list[ListedProvider], Field(max_length=MAX_PROVIDERS)]


class JoiningFile(_Part):
    """What an organisation gives each of its members, and nobody else. It grants nothing."""

    version: Literal[1] = 1
    providers: str
    """The signed list."""
    reading_key: str = Field(repr=False)
    cards: Mapping[str, str]
    """By provider."""


def listed(card: Card) -> ListedProvider:
    gateway = card.gateway or ""
    return ListedProvider(
        name=card.name, key=card.signer.key, serial=card.serial, gateway=gateway, bare_engines=card.bare_engines
    )


def sign_list(key: OrganisationKey, serial: int, cards: Iterable[Card]) -> str:
    if len(providers := [listed(card) for card in cards]) > MAX_PROVIDERS:
        raise InputError(f"an organisation can connect {MAX_PROVIDERS} providers at most")
    return key.sign(_TYP, ProviderList(serial=serial, providers=providers).model_dump())


def read_list(token: str) -> tuple[KeyHistory, ProviderList]:
    """The caller must compare the signer with the key that they have pinned."""
    signer, data = read_signed(token, _TYP, _LARGEST)
    return signer, read_payload(data, ProviderList)


def encrypt_list(token: str, reading_key: str) -> str:
    padded = token.encode().ljust(-(-len(token) // _PADDED_TO) * _PADDED_TO)
    return jwe.encrypt_compact({"alg": "dir", "enc": "A256GCM"}, padded, _key(reading_key), registry=_REGISTRY)


def decrypt_list(text: str, reading_key: str) -> str:
    try:
        return (jwe.decrypt_compact(text, _key(reading_key), registry=_REGISTRY).plaintext or b"").decode().rstrip()
    except (JoseError, ValueError, TypeError, KeyError):
        raise InputError("the list of providers cannot be decrypted") from None


def full_engine_name(given: str, engines: Iterable[str]) -> str:
    """`print` will do for `print@printco.example`, as long as it can mean only one of `engines`.

    An engine from before its provider had a card has no longer name, and `print@` means that one.
    """
    engines = list(engines)
    if "@" in given:
        return given.removesuffix("@")
    if len(found := [engine for engine in engines if engine.partition("@")[0] == given]) == 1:
        return found[0]
    if found := [engine if "@" in engine else f"{engine}@" for engine in found]:
        raise InputError(f"{quote(given)} could be {' or '.join(sorted(found))}; write the one that you mean")
    raise InputError(f"no connected provider has an engine {quote(given)}; they have {', '.join(engines) or 'none'}")


def _key(reading_key: str) -> jwk.OctKey:
    return jwk.OctKey.import_key(b64decode(reading_key))
