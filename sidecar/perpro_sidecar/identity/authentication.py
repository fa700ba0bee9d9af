"""Who is calling: by secret, by proof of a key, or by their company's login."""

import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from perpro import Denied, InputError, Reason, Voucher
from perpro._clients.binding import call_digest, call_url
from perpro._core import proofs
from perpro._core.credentials import hash_secret
from perpro._core.names import composed
from perpro._core.principals import Principals
from perpro._core.rosters import Member
from perpro._core.statements import Statement
from perpro._core.trust import accepts_secret
from perpro._service.reloading import Reloading
from perpro._service.spent import Spent
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.call import Call, Unidentified
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.identity.login_tokens import LoginError
from perpro_sidecar.identity.logins import ASK_TO_BE_ENROLLED, Logins

_UNREGISTERED = "its key is not one that is registered for you"
_LIKE_A_SECRET = re.compile(r"[A-Za-z0-9+/=_-]{32}")


class Authenticated(Protocol):
    """A request message."""

    @property
    def credentials(self) -> pb.Credentials: ...


@dataclass(frozen=True, kw_only=True, slots=True)
class Received:
    """The request that a proof came with, and so must have been made for."""

    method: str
    url: str
    token: str = field(repr=False)
    token_hash: str = ""
    """With `token_subject`, in place of another engine's voucher."""
    token_subject: str = ""
    digest: str
    """Empty if not all of the request can be seen from here."""
    remedy: str = ""
    """What to do about an empty digest."""
    over_grpc: bool = False
    is_spent: bool = False
    may_be_unbound: bool = False
    """The operator has said that here an unseen body need not be bound."""


class Authenticator:
    def __init__(
        self,
        principals: Principals,
        logins: Logins,
        spent: Spent,
        gateway_hashes: Reloading[frozenset[str]],
        config: SidecarConfig,
        require_current: Callable[[], None],
    ) -> None:
        self._require_current = require_current
        self._config = config
        self._gateway_hashes = gateway_hashes
        self._principals = principals
        self._logins = logins
        self._spent = spent

    async def authenticate(self, call: Call, request: Authenticated) -> str:
        """Gives the caller, or raises `Denied`."""
        credentials = request.credentials
        call.claimed = credentials.principal
        claimed = composed(credentials.principal)
        if credentials.HasField("proof"):
            return await self.by_proof(call, credentials.proof.jwt, self._received(request, call.rpc), claimed)
        if credentials.access_token:
            name = await self._by_login(credentials.access_token, claimed, getattr(request, "voucher", ""))
            call.login_ends = self._logins.end_of(credentials.access_token)
            return name
        if not accepts_secret(self._principals.get(claimed), credentials.secret):
            raise self._wrong_secret(claimed, credentials.secret)
        return claimed

    async def _by_login(self, token: str, claimed: str, voucher: str) -> str:
        likely = claimed or _subject_of(voucher)
        try:
            name = await self._logins.principal_for(token, likely)
        except LoginError as error:
            message, cause = f"The access token is refused: {error}. {error.remedy}", f"the token is refused: {error}"
            raise Unidentified(message, cause=cause, claimed=self._fit_to_record(likely), login=error.login) from None
        if claimed not in ("", name):
            message = "That login is someone else's. Check the name that you give with it."
            raise Unidentified(message, cause=f"the login is that of {name}", claimed=self._fit_to_record(claimed))
        if (principal := self._principals.get(name)) is None or principal.require_dpop:
            message = "You must prove your key, so a login is not enough. Send a DPoP proof."
            raise Unidentified(message, cause="the principal must prove a key", claimed=name)
        return self._confirmed(name)

    async def by_proof(self, call: Call, jwt: str, received: Received, claimed: str = "") -> str:
        proven = ""
        try:
            proof = proofs.read_proof(jwt)
            named = proofs.key_named_by(proof)
            # First with the key that it names, so that only that key's holder learns whether it is registered.
            token_hash = received.token_hash or proofs.hash_of(received.token)
            proofs.check_proof(proof, named, received.method, received.url, token_hash)
            proven = named.thumbprint
            proofs.check_fresh(proof, time.time(), "sidecar")
            lack = self._check_binding(proof, received, claimed)
            name = claimed or self._owner_of(proven, received)
            if (key := self._principals.key_of(name, proven)) is None:
                raise self._unregistered(_likely(claimed, received), proven)
            # With the same thumbprint it is the same key, so the signature holds. But it may allow fewer algorithms.
            proofs.check_algorithm(proof, key)
            call.bound = lack is None
            if lack and self._config.require_bound_proofs and not received.may_be_unbound:
                message = f"This engine takes only proofs bound to their request. {lack}"
                raise Unidentified(message, cause="the proof is not bound to its request", claimed=name, key=proven)
            if not received.is_spent:
                await self._spend(proof, name, proven)
                if self._principals.key_of(name, proven) is None:  # a roster came during that wait
                    raise self._unregistered(name, proven)
        except InputError as error:
            cause, likely = f"the proof is refused: {error}", self._fit_to_record(_likely(claimed, received))
            raise Unidentified(proofs.refusal_of(error), cause=cause, claimed=likely, key=proven) from None
        return self._confirmed(name)

    async def _spend(self, proof: Statement, name: str, thumbprint: str) -> None:
        try:
            await self._spent.spend_proof(proof)
        except Denied as replay:
            raise Unidentified(
                replay.message, cause="the proof was used before", claimed=name, key=thumbprint
            ) from None

    def check_key(self, gateway_secret: str, thumbprint: str) -> None:
        """For a gateway alone, or anyone could find out who is registered."""
        if not thumbprint:
            raise Denied(Reason.BAD_CREDENTIALS, proofs.refusal_of(InputError("it names no key")))
        self.check_gateway(gateway_secret)
        if not self._principals.in_file_with(thumbprint) and not self._principals.members_with(thumbprint):
            raise self._unregistered("", thumbprint)

    def _unregistered(self, name: str, thumbprint: str) -> Unidentified:
        """Anyone can make a key and claim any name, so the message is the same whatever the cause."""
        principal = self._principals.get(name)
        if principal is None:
            cause = self._absence_of(name) if name else "the key is not registered"
        elif isinstance(principal, Member) and thumbprint in [key.thumbprint for key, _ in principal.retired]:
            cause = "the key is retired"
        else:
            cause = "the name is enrolled, but not with this key"
        message = f"The DPoP proof is refused: {_UNREGISTERED}. Check your name and key. {ASK_TO_BE_ENROLLED}"
        return Unidentified(message, cause=cause, claimed=self._fit_to_record(name), key=thumbprint)

    def _wrong_secret(self, name: str, secret: str) -> Unidentified:
        if (principal := self._principals.get(name)) is None:
            cause = self._absence_of(name)
            name = "" if not secret or composed(secret) in self._principals else name  # they may have changed places
        elif principal.require_dpop:
            cause = "the principal must prove a key"
        else:
            cause = "the secret is wrong" if principal.secret_hashes else "the principal has no secret"
        message = f"The name or the secret is wrong, or you must prove your key instead. {ASK_TO_BE_ENROLLED}"
        return Unidentified(message, cause=cause, claimed=self._fit_to_record(name))

    def _absence_of(self, name: str) -> str:
        return (
            "the name was removed from its roster"
            if self._principals.left_at(name) >= 0
            else "the name is not enrolled"
        )

    def _fit_to_record(self, name: str) -> str:
        """What is nobody's name might be a secret typed in the wrong place."""
        return name if name in self._principals or not _LIKE_A_SECRET.search(name) else "[withheld]"

    def _confirmed(self, name: str) -> str:
        """A sidecar that may have missed a roster cannot tell a member from a leaver, whatever the call."""
        if isinstance(self._principals.get(name), Member):
            self._require_current()
        return name

    def _owner_of(self, thumbprint: str, received: Received) -> str:
        """For a proof that comes with no name. Another organisation that lists the same key changes nothing."""
        principals = self._principals
        in_file, members = principals.in_file_with(thumbprint), principals.members_with(thumbprint)
        if len(owners := [*in_file, *members]) <= 1:
            return next(iter(owners), "")
        if (subject := received.token_subject or _subject_of(received.token)) in owners or not members:
            return subject
        for likely in ([name for name in owners if principals.acts_for(name, subject)], in_file):
            if len(likely) == 1:
                return likely[0]
        raise Denied(Reason.BAD_CREDENTIALS, "Several names have this key. Give yours, or a voucher made out to it.")

    def _received(self, request: Authenticated, rpc: str) -> Received:
        given = request.credentials.proof
        if not given.url:
            digest = call_digest(request)
            return Received(method="POST", url=call_url(rpc), token=given.token, digest=digest, over_grpc=True)
        # Or whoever had seen a proof for one request could pass it off here for any other.
        self.check_gateway(given.gateway_secret)
        return Received(
            method=given.method,
            url=given.url,
            token=given.token,
            token_hash=given.token_hash,
            token_subject=given.token_subject,
            digest=given.request_digest,
            remedy="The gateway does not check 'req'. Have its operator upgrade it.",
            is_spent=True,
        )

    def _check_binding(self, proof: Statement, received: Received, claimed: str) -> str | None:
        """Refuse a proof that is bound to something else. For one that is not fully bound, say what to do."""
        if received.digest:
            proofs.check_digest(proof, received.digest)
        proofs.check_audience(proof, self._config.engine)
        if "req" not in proof.unverified:
            return "This one has no 'req' claim. Upgrade your perpro client, or add the claim."
        if not received.over_grpc:
            return None if received.digest else received.remedy
        if composed(received.token) != claimed:  # `req` leaves the name out, and two principals may share a key
            raise InputError("its 'ath' is not the hash of the principal's name")
        if "aud" not in proof.unverified:
            return "This one has no 'aud' claim. Give SidecarClient its engine=, or add the claim."
        return None

    def check_gateway(self, secret: str) -> None:
        if hash_secret(secret) not in self._gateway_hashes.value:
            message = "Only a known gateway may ask for this. Have the operator check gateway_secret_hashes."
            raise Denied(Reason.UNAVAILABLE, message)


def _likely(claimed: str, received: Received) -> str:
    return claimed or received.token_subject or _subject_of(received.token)


def _subject_of(token: str) -> str:
    try:
        return Voucher(token).unverified.subject
    except InputError:
        return ""
