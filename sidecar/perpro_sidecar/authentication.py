"""Who is calling: by secret, by proof of a key, or by their company's login."""

import time

from perpro import Denied, InputError, Reason, SigningKey, Trust, Voucher
from perpro._clients.messages import call_url
from perpro._core import proofs
from perpro._core.credentials import hash_secret
from perpro._core.names import composed
from perpro._core.statements import Statement
from perpro._service.reloading import Reloading
from perpro._service.spent import Spent
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.logins import Logins


class Authenticator:
    def __init__(
        self,
        trust: Trust,
        logins: Logins,
        spent: Spent,
        gateway_hashes: Reloading[frozenset[str]],
        config: SidecarConfig,
    ) -> None:
        self._config = config
        self._gateway_hashes = gateway_hashes
        self._trust = trust
        self._logins = logins
        self._spent = spent
        self._owners: dict[str, tuple[tuple[str, SigningKey], ...]] = {}
        for name, principal in trust.principals.items():
            for key in principal.keys:
                thumbprint = key.thumbprint
                self._owners[thumbprint] = (*self._owners.get(thumbprint, ()), (name, key))

    async def authenticate(self, credentials: pb.Credentials, call: str) -> str:
        claimed = composed(credentials.principal)
        if credentials.HasField("proof"):
            given = credentials.proof
            if not given.url:
                return await self.by_proof(given.jwt, "POST", call_url(call), given.token, claimed)
            if hash_secret(given.gateway_secret) not in self._gateway_hashes.value:
                # Or whoever had seen a proof for one request could pass it off here for any other.
                message = "Only a known gateway may forward a proof. Have the operator check gateway_secret_hashes."
                raise Denied(Reason.UNAVAILABLE, message)
            return await self.by_proof(given.jwt, given.method, given.url, given.token, claimed, spend=False)
        if credentials.access_token:
            name = await self._logins.principal_for(credentials.access_token)
            if claimed not in ("", name) or self._trust.principals[name].require_dpop:
                raise Denied(Reason.BAD_CREDENTIALS, "That login is not enough for this principal. Prove your key.")
            return name
        if not self._trust._accepts(claimed, credentials.secret):
            message = "The name or the secret is wrong, or you must prove your key instead. Check them."
            raise Denied(Reason.BAD_CREDENTIALS, message)
        return claimed

    async def by_proof(
        self, jwt: str, method: str, url: str, token: str, claimed: str = "", *, spend: bool = True
    ) -> str:
        try:
            proof = Statement.parse(jwt, proofs.TYP)
            named = proofs.key_named_by(proof)
            # First with the key that it names, so that only that key's holder learns whether it is registered.
            proofs.check_proof(proof, named, method, url, token, time.time())
            owners = dict(self._owners.get(named.thumbprint, ()))
            name = claimed or (_subject_of(token) if len(owners) > 1 else next(iter(owners), ""))
            if name not in owners or not proof.is_signed_by([owners[name]]):
                raise InputError("its key is not one that is registered for you")
            if spend:
                await self._spent.spend_proof(proof)
        except InputError as error:
            raise Denied(Reason.BAD_CREDENTIALS, f"The DPoP proof is refused: {error}. Make a new one.") from None
        return name


def _subject_of(token: str) -> str:
    try:
        return Voucher(token).unverified.subject
    except InputError:
        return ""
