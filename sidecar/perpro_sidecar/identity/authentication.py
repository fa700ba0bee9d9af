"""Who is calling: by secret, by proof of a key, or by their company's login."""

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
from perpro_sidecar.audit.call import Call
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.identity.logins import Logins

_UNREGISTERED = "its key is not one that is registered for you"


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
            likely = claimed or _subject_of(getattr(request, "voucher", ""))
            name = await self._logins.principal_for(credentials.access_token, likely)
            if claimed not in ("", name) or (principal := self._principals.get(name)) is None or principal.require_dpop:
                message = "That login is someone else's, or you must prove your key instead. Send a DPoP proof."
                raise Denied(Reason.BAD_CREDENTIALS, message)
            return self._confirmed(name)
        if not accepts_secret(self._principals.get(claimed), credentials.secret):
            message = "The name or the secret is wrong, or you must prove your key instead. Check them."
            raise Denied(Reason.BAD_CREDENTIALS, message)
        return claimed

    async def by_proof(self, call: Call, jwt: str, received: Received, claimed: str = "") -> str:
        try:
            proof = Statement.parse(jwt, proofs.TYP)
            named = proofs.key_named_by(proof)
            # First with the key that it names, so that only that key's holder learns whether it is registered.
            token_hash = received.token_hash or proofs.hash_of(received.token)
            proofs.check_proof(proof, named, received.method, received.url, token_hash)
            proofs.check_fresh(proof, time.time(), "sidecar")
            lack = self._check_binding(proof, received, claimed)
            name = claimed or self._owner_of(named.thumbprint, received)
            if (key := self._principals.key_of(name, named.thumbprint)) is None or not proof.is_signed_by([key]):
                raise InputError(_UNREGISTERED)
            call.bound = lack is None
            if lack and self._config.require_bound_proofs:
                raise Denied(Reason.BAD_CREDENTIALS, f"This engine takes only proofs bound to their request. {lack}")
            if not received.is_spent:
                await self._spent.spend_proof(proof)
                if self._principals.key_of(name, named.thumbprint) is None:  # a roster came during that wait
                    raise InputError(_UNREGISTERED)
        except InputError as error:
            raise _refused(str(error)) from None
        return self._confirmed(name)

    def check_key(self, gateway_secret: str, thumbprint: str) -> None:
        """For a gateway alone, or anyone could find out who is registered."""
        if not thumbprint:
            raise _refused("it names no key")
        self.check_gateway(gateway_secret)
        if not self._principals.in_file_with(thumbprint) and not self._principals.members_with(thumbprint):
            raise _refused(_UNREGISTERED)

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
        if received.over_grpc:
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


def _refused(cause: str) -> Denied:
    remedy = "Check your name and key, or ask to have them enrolled." if cause == _UNREGISTERED else "Make a new one."
    return Denied(Reason.BAD_CREDENTIALS, f"The DPoP proof is refused: {cause}. {remedy}")


def _subject_of(token: str) -> str:
    try:
        return Voucher(token).unverified.subject
    except InputError:
        return ""
