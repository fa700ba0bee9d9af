"""Reading who a request says it is from. The sidecar decides whether that is true."""

from urllib.parse import unquote

from aiohttp import web

from perpro import Credentials, Denied, InputError, Reason
from perpro._clients.messages import Forwarded
from perpro._core import proofs
from perpro._core.statements import Statement
from perpro._core.voucher import claimed_target
from perpro._service.authorization import plain_credentials, split_authorization
from perpro._service.failures import Failures
from perpro._service.spent import Spent
from perpro.v1 import voucher_service_pb2 as pb
from perpro_gateway.incoming import single_header
from perpro_gateway.sidecars import Sidecars

_PROOFS = "DPoP"


class Callers:
    def __init__(self, public_url: str | None, spent: Spent, sidecars: Sidecars, failures_per_minute: int) -> None:
        self._sidecars = sidecars
        self._failures = Failures(failures_per_minute)
        self._public_url = public_url
        self._spent = spent

    async def with_voucher(self, request: web.Request) -> tuple[Credentials, str]:
        scheme, value = _authorization(request)
        token = single_header(request, "Voucher")
        if scheme != "dpop":
            return plain_credentials(scheme, value), token or ""
        if token not in (None, value):
            raise InputError("with DPoP the voucher goes in the Authorization header, and the Voucher header differs")
        return await self._proven(request, "", value), value

    async def alone(self, request: web.Request) -> Credentials:
        """On a route that takes no voucher, what follows "DPoP" is the principal's name, or a voucher all the same."""
        scheme, value = _authorization(request)
        if scheme != "dpop":
            return plain_credentials(scheme, value)
        return await self._proven(request, "" if claimed_target(value)[0] else unquote(value), value)

    async def _proven(self, request: web.Request, principal: str, token: str) -> Credentials:
        jwt = single_header(request, "DPoP") or ""
        url = self._base(request) + request.rel_url.raw_path
        credentials = Forwarded(principal, proof=pb.Proof(jwt=jwt, method=request.method, url=url, token=token))
        try:
            proof = Statement.parse(jwt, proofs.TYP)
            if self._failures.is_over(_PROOFS):
                # Anyone can make a proof. While many fail, only one that a sidecar accepts gets a database write.
                await self._sidecars.any_that_knows(credentials)
            # Refused here and not by a sidecar, since each engine's knows only the proofs that it has seen.
            await self._spent.spend_proof(proof)
        except InputError as error:
            raise Denied(Reason.BAD_CREDENTIALS, f"The DPoP header is refused: {error}. Send a proof in it.") from None
        return credentials

    async def note_answer(self, request: web.Request, response: web.StreamResponse) -> None:
        """Count each proof that may have been spent with no sidecar having accepted it."""
        if "DPoP" in request.headers and response.status >= 400 and response.status not in (403, 409):
            self._failures.count(_PROOFS)

    def _base(self, request: web.Request) -> str:
        """Never just what the request says: a proof made for another server could be replayed with its Host."""
        if self._public_url is not None:
            return self._public_url
        host, port, *_ = request.get_extra_info("sockname") or ("", 0)
        if request.headers.get("Host", "").lower() == f"localhost:{port}":
            host = "localhost"
        return f"{request.scheme}://{f'[{host}]' if ':' in host else host}:{port}"


def _authorization(request: web.Request) -> tuple[str, str]:
    return split_authorization(single_header(request, "Authorization") or "")
