"""What ties a gRPC call to its caller, its engine and its content."""

import time
from dataclasses import dataclass, field
from typing import Any

from perpro._clients.pasted import engines_in
from perpro._core.credentials import Credentials
from perpro._core.errors import ServiceError
from perpro._core.proofs import WRONG_TOKEN, hash_of, make_proof
from perpro.v1 import voucher_service_pb2 as pb


@dataclass(frozen=True, slots=True, kw_only=True)
class Forwarded(Credentials):
    """A proof that came with somebody else's HTTP request, and that the gateway has spent."""

    proof: pb.Proof = field(repr=False)
    voucher_engine: str | None = None
    """If the proof's token stands for a voucher, the one engine that may see it. Empty if none may."""
    voucher_subject: str = ""

    def is_withheld_from(self, engine: str) -> bool:
        return self.voucher_engine is not None and (not engine or engine != self.voucher_engine)

    def message_for(self, engine: str, gateway_secret: str) -> pb.Credentials:
        message = pb.Credentials(principal=self.principal, proof=self.proof)
        proof = message.proof
        proof.gateway_secret = gateway_secret
        if self.is_withheld_from(engine):
            proof.token, proof.token_hash, proof.token_subject = "", hash_of(proof.token), self.voucher_subject
        return message


class VoucherWithheldError(ServiceError):
    """A sidecar of the first release cannot check a proof without the token that it was made with."""


def check_understood(credentials: Credentials, engine: str, decision: pb.Decision) -> None:
    """The gateway has checked `ath` itself. Such a refusal must not pass for "this caller is unknown here"."""
    if isinstance(credentials, Forwarded) and credentials.is_withheld_from(engine) and WRONG_TOKEN in decision.message:
        message = (
            f"The sidecar of {engine!r} is too old to check a proof that was made with another engine's voucher. "
            'On this route, put your name after "DPoP" in place of the voucher.'
        )
        raise VoucherWithheldError(400, "bad_request", message)


def call_url(call: str) -> str:
    """What a proof for a gRPC call names as its `htu`."""
    return f"grpc://sidecar/perpro.v1.VoucherService/{call}"


def call_digest(request: Any) -> str:
    """What it names as its `req`. No request has a map, so a message has one serialisation in field order."""
    bare = type(request)()
    bare.CopyFrom(request)
    bare.ClearField("credentials")
    return hash_of(bare.SerializeToString(deterministic=True))


def call_proof(credentials: Credentials, call: str, request: Any = None, engine: str = "") -> pb.Proof | None:
    if credentials.key is None:
        return None
    name, digest = credentials.principal, "" if request is None else call_digest(request)
    jwt = make_proof(credentials.key, "POST", call_url(call), name, time.time(), digest=digest, audience=engine)
    return pb.Proof(jwt=jwt, token=name)


def engines_asked(request: Any) -> set[str]:
    """The engines that a request says it is for."""
    return {getattr(part, "engine", "") for part in _parts(request)} - {""}


def engines_of_vouchers(request: Any) -> set[str]:
    """A draft's parent is left out: an engine has its own sidecar sign with vouchers for other engines."""
    texts = {getattr(part, name, "") for part in _parts(request) for name in ("voucher", "token")} - {""}
    return {engine for text in texts for engine in engines_in(text)}


def _parts(request: Any) -> list[Any]:
    if isinstance(request, pb.BatchVerifyRequest):
        return list(request.checks)
    return [request.check if isinstance(request, pb.ExplainRequest) else request]
