"""Company login: JWT access tokens from the OpenID provider of a principal's organisation."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from joserfc import jwk, jws, jwt
from joserfc.errors import JoseError

from perpro import Denied, InputError, Reason, Trust
from perpro._core.encoding import b64decode, parse_json_object
from perpro._core.statements import check_current, seconds_in
from perpro._core.trust import LoginProvider
from perpro_sidecar.identity.login_keys import LoginKeys

_MAX_TOKEN = 16_384
_ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA", "Ed25519"]


class _Tokens(jws.JWSRegistry):
    max_header_length = _MAX_TOKEN  # providers put certificate chains there


_REGISTRY = _Tokens(algorithms=_ALGORITHMS, strict_check_header=False)


class Logins:
    def __init__(self, trust: Trust, leeway: int, clock: Callable[[], float], keys: LoginKeys) -> None:
        self._providers = trust.logins
        self._leeway = leeway
        self._clock = clock
        self._keys = keys
        self._names = {(p.organisation, p.login): name for name, p in trust.principals.items() if p.login is not None}

    async def principal_for(self, token: str) -> str:
        try:
            return await self._principal_at_any_provider(token)
        except InputError as error:
            raise Denied(Reason.BAD_CREDENTIALS, f"The access token is refused: {error}. Log in again.") from None

    async def _principal_at_any_provider(self, token: str) -> str:
        """The token chooses among the providers in the trust file. It never says where keys come from."""
        if len(token) > _MAX_TOKEN or token.count(".") != 2:
            raise InputError("it is not a signed JWT")
        header, unverified = (parse_json_object(b64decode(part)) for part in token.split(".")[:2])
        refusal = InputError("its issuer is not in the trust file")
        for organisation, provider in self._providers.items():  # several organisations may share an issuer
            if provider.issuer == unverified.get("iss"):
                keys = await self._keys.named(provider, header.get("kid"))
                try:
                    return self._principal(organisation, provider, _signed_claims(token, keys))
                except InputError as error:
                    refusal = error
        raise refusal

    def _principal(self, organisation: str, provider: LoginProvider, claims: dict[str, Any]) -> str:
        begins = max(seconds_in(claim, claims.get(claim, 0)) for claim in ("iat", "nbf"))
        check_current(begins, seconds_in("exp", claims.get("exp")), self._clock(), self._leeway)
        rules = jwt.JWTClaimsRegistry(aud={"essential": True, "value": provider.audience})
        try:
            rules.validate({name: value for name, value in claims.items() if name not in ("iat", "nbf", "exp")})
        except JoseError as error:
            raise InputError(f"it is for another audience, or a claim is not text ({error.error})") from None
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
