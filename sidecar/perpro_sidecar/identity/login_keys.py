"""The public keys of companies' OpenID providers, fetched when they are needed."""

import asyncio
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import aiohttp
import structlog
from joserfc import jwk
from joserfc.errors import JoseError

from perpro import Denied, InputError, Reason
from perpro._core.addresses import is_under, require_https
from perpro._core.encoding import parse_json_object
from perpro._core.errors import quote
from perpro._core.trust import LoginProvider
from perpro._service.downloads import read_at_most

_KEYS_FRESH_FOR = 300
_KEYS_USABLE_FOR = 3_600  # through an outage of the provider
_BETWEEN_FETCHES = 10  # anyone can send a token with an unknown kid
_FETCH_TIMEOUT = 3  # inside a caller's deadline
_MAX_DOCUMENT = 1 << 20
# Of a login that a roster names. Its keys are read and tried while other organisations' calls wait.
_ROSTERS_DOCUMENT, _ROSTERS_KEYS, _ROSTERS_RSA_DIGITS = 1 << 16, 32, 700
_PUBLIC = ("kty", "kid", "use", "key_ops", "alg", "crv", "x", "y", "n", "e")

_log = structlog.get_logger()


class _ProviderKeys:
    def __init__(self, provider: LoginProvider, clock: Callable[[], float]) -> None:
        self.provider = provider
        self._clock = clock
        self._keys: list[jwk.Key] = []
        self._fetched_at = self._tried_at = -math.inf
        self._fetching = asyncio.Lock()

    async def named(self, kid: object) -> list[jwk.Key]:
        if self._age > _KEYS_FRESH_FOR or not self._named(kid):
            async with self._fetching:
                if abs(self._clock() - self._tried_at) >= _BETWEEN_FETCHES:
                    await self._refresh()
        if self._age > _KEYS_USABLE_FOR:
            raise Denied(Reason.UNAVAILABLE, "The keys of your company's login cannot be fetched. Try again shortly.")
        return self._named(kid)

    @property
    def _age(self) -> float:
        return abs(self._clock() - self._fetched_at)

    def _named(self, kid: object) -> list[jwk.Key]:
        return [key for key in self._keys if kid in (None, key.kid)]

    async def _refresh(self) -> None:
        self._tried_at, issuer, allowed = self._clock(), self.provider.issuer, self.provider.allowed_urls
        largest = _MAX_DOCUMENT if allowed is None else _ROSTERS_DOCUMENT
        try:
            async with asyncio.timeout(_FETCH_TIMEOUT), aiohttp.ClientSession() as session:
                url = self.provider.jwks_uri
                if url is None:
                    discovered = await _fetch(
                        session, issuer.rstrip("/") + "/.well-known/openid-configuration", largest
                    )
                    if discovered.get("issuer") != issuer:
                        raise InputError("its discovery document names another issuer")
                    url = require_https(str(discovered.get("jwks_uri")))
                if allowed is not None and not is_under(url, allowed):
                    raise InputError(f"its keys are at {quote(url)}, which the organisation's admission does not allow")
                members = (await _fetch(session, url, largest)).get("keys")
            if not isinstance(members, list):
                raise InputError("it gave no JWK set")
        except (aiohttp.ClientError, TimeoutError, InputError) as error:
            _log.warning("a login provider's keys cannot be fetched", issuer=issuer, cause=str(error) or "timed out")
        else:
            members = members if allowed is None else list(_quick_keys(members[:_ROSTERS_KEYS]))
            self._keys, self._fetched_at = [key for key in map(_public_key, members) if key is not None], self._clock()


class LoginKeys:
    """Each provider's keys. They outlast a reload of the trust file, which may come during its outage."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._kept: dict[LoginProvider | str, _ProviderKeys] = {}

    async def named(self, organisation: str, provider: LoginProvider, kid: object) -> list[jwk.Key]:
        """A roster can name a new provider each time, so an organisation that has one gets a single place here."""
        place = provider if provider.allowed_urls is None else organisation
        if place not in self._kept or self._kept[place].provider != provider:
            self._kept[place] = _ProviderKeys(provider, self._clock)
        return await self._kept[place].named(kid)


def _quick_keys(listed: list[object]) -> Iterator[dict[str, Any]]:
    """Public halves, and of RSA keys only those with up to 4096 bits and the usual exponent."""
    for key in listed:
        if isinstance(key, dict) and key.get("e", "AQAB") == "AQAB" and len(str(key.get("n"))) <= _ROSTERS_RSA_DIGITS:
            yield {name: key[name] for name in _PUBLIC if name in key}


def _public_key(members: object) -> jwk.Key | None:
    """A set may hold keys for other purposes, and of kinds that we do not know."""
    if isinstance(members, dict) and members.get("kty") in ("RSA", "EC", "OKP"):
        with suppress(JoseError, ValueError, TypeError, KeyError):
            return jwk.import_key(members)
    return None


async def _fetch(session: aiohttp.ClientSession, url: str, largest: int) -> dict[str, Any]:
    async with session.get(url, allow_redirects=False) as response:
        if response.status != 200:
            raise InputError(f"it answered HTTP {response.status}")
        if (data := await read_at_most(response, largest)) is None:
            raise InputError("its answer is too large")
    return parse_json_object(data)
