"""Company login: JWT access tokens from the OpenID provider of a principal's organisation."""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import aiohttp
import structlog
from joserfc import jwk, jws, jwt
from joserfc.errors import JoseError

from perpro import Denied, InputError, Reason, Trust
from perpro._core.addresses import require_https
from perpro._core.encoding import b64decode, parse_json_object
from perpro._core.statements import check_current, seconds_in
from perpro._core.trust import LoginProvider

_KEYS_FRESH_FOR = 300
_KEYS_USABLE_FOR = 3_600  # through an outage of the provider
_BETWEEN_FETCHES = 10  # anyone can send a token with an unknown kid
_FETCH_TIMEOUT = 3  # inside a caller's deadline
_MAX_TOKEN, _MAX_DOCUMENT = 16_384, 1 << 20
_ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA", "Ed25519"]

_log = structlog.get_logger()


class _Tokens(jws.JWSRegistry):
    max_header_length = _MAX_TOKEN  # providers put certificate chains there


_REGISTRY = _Tokens(algorithms=_ALGORITHMS, strict_check_header=False)


class _ProviderKeys:
    def __init__(self, provider: LoginProvider, clock: Callable[[], float]) -> None:
        self._provider = provider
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
        self._tried_at, issuer = self._clock(), self._provider.issuer
        try:
            async with asyncio.timeout(_FETCH_TIMEOUT), aiohttp.ClientSession() as session:
                url = self._provider.jwks_uri
                if url is None:
                    discovered = await _fetch(session, issuer.rstrip("/") + "/.well-known/openid-configuration")
                    if discovered.get("issuer") != issuer:
                        raise InputError("its discovery document names another issuer")
                    url = require_https(str(discovered.get("jwks_uri")))
                members = (await _fetch(session, url)).get("keys")
            if not isinstance(members, list):
                raise InputError("it gave no JWK set")
        except (aiohttp.ClientError, TimeoutError, InputError) as error:
            _log.warning("a login provider's keys cannot be fetched", issuer=issuer, cause=str(error) or "timed out")
        else:
            self._keys, self._fetched_at = [key for key in map(_public_key, members) if key is not None], self._clock()


class LoginKeys:
    """Each provider's keys. They outlast a reload of the trust file, which may come during its outage."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._by_provider: dict[LoginProvider, _ProviderKeys] = {}

    def __getitem__(self, provider: LoginProvider) -> _ProviderKeys:
        return self._by_provider.setdefault(provider, _ProviderKeys(provider, self._clock))


class Logins:
    def __init__(self, trust: Trust, leeway: int, clock: Callable[[], float], keys: LoginKeys) -> None:
        self._providers = trust.logins
        self._leeway = leeway
        self._clock = clock
        self._keys = keys
        self._names = {(p.organisation, p.login): name for name, p in trust.principals.items() if p.login is not None}

    async def principal_for(self, token: str) -> str:
        try:
            if len(token) > _MAX_TOKEN or token.count(".") != 2:
                raise InputError("it is not a signed JWT")
            header, claims = (parse_json_object(b64decode(part)) for part in token.split(".")[:2])
            # The token chooses among the providers in the trust file. It never says where keys come from.
            ours = {name: p for name, p in self._providers.items() if p.issuer == claims.get("iss")}
            cause = "its issuer is not in the trust file"
            for organisation, provider in ours.items():
                try:
                    return self._principal(
                        organisation, provider, token, await self._keys[provider].named(header.get("kid"))
                    )
                except InputError as error:
                    cause = str(error)
        except InputError as error:
            cause = str(error)
        raise Denied(Reason.BAD_CREDENTIALS, f"The access token is refused: {cause}. Log in again.")

    def _principal(self, organisation: str, provider: LoginProvider, token: str, keys: list[jwk.Key]) -> str:
        claims = _signed_claims(token, keys)
        begins = max(seconds_in(claim, claims.get(claim, 0)) for claim in ("iat", "nbf"))
        check_current(begins, seconds_in("exp", claims.get("exp")), self._clock(), self._leeway)
        rules = jwt.JWTClaimsRegistry(
            now=int(self._clock()),
            leeway=self._leeway,
            aud={"essential": True, "value": provider.audience},
            exp={"essential": True},
        )
        try:
            rules.validate(claims)
        except JoseError as error:
            raise InputError(f"it is not valid now, or is for another audience ({error.error})") from None
        if "cnf" in claims:
            raise InputError("it is bound to a key, and so is no bearer token")
        if provider.subject_claim == "email" and claims.get("email_verified") is not True:
            raise InputError("its e-mail address is not verified")
        subject = claims.get(provider.subject_claim)
        if not isinstance(subject, str) or (organisation, subject) not in self._names:
            raise InputError(f"its '{provider.subject_claim}' is no principal's login")
        return self._names[organisation, subject]


def _signed_claims(token: str, keys: list[jwk.Key]) -> dict[str, Any]:
    for key in keys:
        with suppress(JoseError, ValueError, TypeError, KeyError):
            return jwt.decode(token, key, registry=_REGISTRY).claims
    raise InputError("it is not signed by a key of its issuer")


def _public_key(members: object) -> jwk.Key | None:
    """A set may hold keys for other purposes, and of kinds that we do not know."""
    if isinstance(members, dict) and members.get("kty") in ("RSA", "EC", "OKP"):
        with suppress(JoseError, ValueError, TypeError, KeyError):
            return jwk.import_key(members)
    return None


async def _fetch(session: aiohttp.ClientSession, url: str) -> dict[str, Any]:
    async with session.get(url, allow_redirects=False) as response:
        if response.status != 200:
            raise InputError(f"it answered HTTP {response.status}")
        data = b""
        async for chunk in response.content.iter_any():
            if len(data := data + chunk) > _MAX_DOCUMENT:
                raise InputError("its answer is too large")
    return parse_json_object(data)
