"""Company login: JWT access tokens from the OpenID provider of a principal's organisation."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from joserfc import jwk, jws, jwt
from joserfc.errors import JoseError

from perpro import Denied, InputError, Reason
from perpro._core.encoding import b64decode, parse_json_object
from perpro._core.organisations import organisation_of
from perpro._core.principals import Principals
from perpro._core.roster_checks import login_is_allowed
from perpro._core.statements import check_current, seconds_in
from perpro._core.trust import LoginProvider
from perpro_sidecar.identity.login_keys import LoginKeys

_MAX_TOKEN = 16_384
_ALGORITHMS = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "ES512", "EdDSA", "Ed25519"]


class _Tokens(jws.JWSRegistry):
    max_header_length = _MAX_TOKEN  # providers put certificate chains there


_REGISTRY = _Tokens(algorithms=_ALGORITHMS, strict_check_header=False)


class _Candidate(NamedTuple):
    organisation: str
    provider: LoginProvider
    names: Mapping[str, str]
    """By login."""


class Logins:
    def __init__(self, principals: Principals, leeway: int, clock: Callable[[], float], keys: LoginKeys) -> None:
        self._principals = principals
        self._leeway = leeway
        self._clock = clock
        self._keys = keys
        self._in_file = defaultdict[str, dict[str, str]](dict)
        for name, principal in principals.trust.principals.items():
            if principal.login is not None:
                self._in_file[principal.organisation][principal.login] = name

    async def principal_for(self, token: str, likely: str) -> str:
        """`likely` is the name that the caller gave, or else the subject of their voucher."""
        try:
            return await self._principal_at_any_provider(token, likely)
        except InputError as error:
            raise Denied(Reason.BAD_CREDENTIALS, f"The access token is refused: {error}. Log in again.") from None

    async def _principal_at_any_provider(self, token: str, likely: str) -> str:
        """The token chooses among the providers that are known. It never says where keys come from."""
        if len(token) > _MAX_TOKEN or token.count(".") != 2:
            raise InputError("it is not a signed JWT")
        header, unverified = (parse_json_object(b64decode(part)) for part in token.split(".")[:2])
        refusal = InputError("its issuer is not in the trust file or a roster")
        for tier in self._candidates(unverified, likely):
            found = []
            for organisation, provider, names in tier:
                keys = await self._keys.named(organisation, provider, header.get("kid"))
                try:
                    found.append(self._principal(names, provider, _signed_claims(token, keys)))
                except InputError as error:
                    refusal = error
            if len(found) > 1:
                raise InputError("several names have this login, so send yours in the Principal header")
            if found:
                return found[0]
        raise refusal

    def _candidates(self, claims: dict[str, Any], likely: str) -> Iterator[list[_Candidate]]:
        """In tiers. Any organisation can name another's issuer and logins, so the likely name's own comes first."""
        principals, issuer = self._principals, str(claims.get("iss"))
        own = None if likely in principals.trust.principals else organisation_of(likely)

        def listing_it(candidates: Iterable[_Candidate]) -> list[_Candidate]:
            return [one for one in candidates if str(claims.get(one.provider.subject_claim)) in one.names]

        yield (at_home := listing_it(self._in_roster(own or "", issuer)))
        for organisation, provider in principals.trust.logins.items():  # several organisations may share an issuer
            if provider.issuer == issuer:
                yield [_Candidate(organisation, provider, self._in_file.get(organisation, {}))]
        if not at_home:
            in_rosters = [
                one for name in principals.rosters.using_issuer(issuer) for one in self._in_roster(name, issuer)
            ]
            yield listing_it(in_rosters) or in_rosters[:1]  # the last only to say what is wrong with the token

    def _in_roster(self, organisation: str, issuer: str) -> Iterator[_Candidate]:
        roster = self._principals.roster_of(organisation)
        if roster is not None and roster.login is not None and roster.login.issuer == issuer:
            admission = self._principals.trust.admitted[organisation]
            if login_is_allowed(roster, admission):
                yield _Candidate(organisation, replace(roster.login, allowed_urls=admission.urls), roster.by_login)

    def _principal(self, names: Mapping[str, str], provider: LoginProvider, claims: dict[str, Any]) -> str:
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
        if not isinstance(subject, str) or subject not in names:
            raise InputError(f"its '{provider.subject_claim}' is no principal's login")
        if provider.allowed_urls is not None and names[subject] in self._principals.trust.principals:
            raise InputError("its name is in the provider's trust file, for which no roster speaks")
        if (principal := self._principals.get(names[subject])) is None or principal.login != subject:
            raise InputError("its login was taken off the roster just now")
        return names[subject]


def _signed_claims(token: str, keys: list[jwk.Key]) -> dict[str, Any]:
    for key in keys:
        with suppress(JoseError, ValueError, TypeError, KeyError):
            return jwt.decode(token, key, registry=_REGISTRY).claims
    raise InputError("it is not signed by a key of its issuer")
