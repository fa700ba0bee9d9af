"""Envoy's Check call. It goes through the same `Decider` and verifier as Verify."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from urllib.parse import quote

import grpc

from perpro import Denied, Reason
from perpro._clients.messages import credentials_message, require_allowed
from perpro._core.proofs import http_digest
from perpro._core.request import UNSEEN_BODY, Request
from perpro._core.verifier import check_request
from perpro._service.authorization import plain_credentials, split_authorization
from perpro._service.problems import Problem
from perpro._service.reloading import Reloading
from perpro._service.tracing import trace_id_of
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.call import Call
from perpro_sidecar.envoy.config import Upstream
from perpro_sidecar.envoy.v1 import ext_authz_pb2 as envoy
from perpro_sidecar.identity.authentication import Received
from perpro_sidecar.rights.verification import Verification
from perpro_sidecar.rpc.decider import Context, Decider
from perpro_sidecar.store.sightings import Sightings

SERVICE = "envoy.service.auth.v3.Authorization"

_CREDENTIALS = ("authorization", "voucher", "dpop", "approval", "approval-id")
_IDENTITY = "x-perpro-"
_OVERWRITE = 2
_SHOW_THE_BODY = (
    "Envoy did not show the whole body. With no body, send Content-Length: 0. "
    "Otherwise have the operator set with_request_body."
)
_MATCHES_NO_PROOF = "(unseen)"


class Authorization:
    def __init__(
        self,
        upstream: Reloading[Upstream],
        engine: str,
        verification: Verification,
        sightings: Sightings,
        decider: Decider,
    ) -> None:
        self._upstream = upstream
        self._engine = engine
        self._verification = verification
        self._sightings = sightings
        self._decider = decider

    async def check(self, request: envoy.CheckRequest, context: Context) -> envoy.CheckResponse:
        http = request.attributes.request.http
        method, path = (text.decode("latin-1") for text in (http.method, http.path))
        headers = {name.lower(): value.decode("latin-1") for name, value in http.headers.items()}

        async def verify(call: Call) -> pb.VerifyResponse:
            call.rpc, call.trace_id = "Check", trace_id_of(headers.get("traceparent", "")) or call.trace_id
            call.facts.update(method=method, path=path.partition("?")[0])  # a query may hold anything
            token = await self._authenticate(call, method, path, headers, http)
            target = self._upstream.value.table.target(method, path, headers)
            call.facts.update(engine=self._engine, workflow=target.workflow, action=target.action)
            chain = await self._verification.chain(call, token)
            asked = Request(
                engine=self._engine,
                workflow=target.workflow,
                action=target.action,
                instance=target.instance,
                unnamed=() if method in ("GET", "HEAD") else (UNSEEN_BODY,),
            )
            for action in (target.action, *target.also):
                check_request(chain, replace(asked, action=action))
            self._sightings.note(chain, token, call.now, used=True)
            return pb.VerifyResponse(subject=chain.leaf.subject, presenter=call.caller, tenant=chain.tenant)

        verdict = await self._decider.for_anyone(pb.VerifyResponse, context, verify)
        try:
            require_allowed(verdict.decision)
        except Denied as denial:
            return _denied(Problem.of_denial(denial))
        return self._allowed(verdict, headers)

    async def _authenticate(
        self, call: Call, method: str, path: str, headers: Mapping[str, str], http: envoy.HttpRequest
    ) -> str:
        """Sets the caller, and gives the voucher."""
        scheme, value = split_authorization(headers.get("authorization", ""))
        authenticator = self._decider.authenticator
        if scheme != "dpop":
            credentials = credentials_message(plain_credentials(scheme, value, headers.get("principal")), call.rpc)
            asked = pb.VerifyRequest(credentials=credentials, voucher=headers.get("voucher", ""))
            call.caller = await authenticator.authenticate(call, asked)
            return asked.voucher
        if (base := self._upstream.value.public_url) is None:
            raise Denied(Reason.BAD_CREDENTIALS, "DPoP is off here. Have the operator set envoy.public_url.")
        url = base + path.partition("?")[0]
        received = Received(method=method, url=url, token=value, digest=_digest(http, headers), remedy=_SHOW_THE_BODY)
        call.caller = await authenticator.by_proof(call, headers.get("dpop", ""), received)
        return value

    def _allowed(self, verdict: pb.VerifyResponse, given: Iterable[str]) -> envoy.CheckResponse:
        identity = {
            "subject": verdict.subject,
            "presenter": verdict.presenter,
            "tenant": verdict.tenant,
            "decision-id": verdict.decision.id,
        }
        headers = {_IDENTITY + name: quote(value, safe="@") for name, value in identity.items()}
        headers |= {"authorization": account} if (account := self._upstream.value.account) else {}
        # CGI and Rack read x_perpro_subject as x-perpro-subject.
        forged = [name for name in given if name.replace("_", "-").startswith(_IDENTITY)]
        changes = envoy.OkResponse(
            headers=_options(headers.items()),
            headers_to_remove=[name for name in (*_CREDENTIALS, *forged) if name not in headers],
        )
        return envoy.CheckResponse(status=envoy.Code(code=grpc.StatusCode.OK.value[0]), ok_response=changes)


def _digest(http: envoy.HttpRequest, headers: Mapping[str, str]) -> str:
    """What a proof's `req` must be. Empty if that cannot be told, since Envoy has not shown the whole body."""
    body, length = http.raw_body or http.body, headers.get("content-length")
    is_reading = http.method in (b"GET", b"HEAD")
    if length is not None:
        is_whole = length == str(len(body))
    elif body:
        is_whole = headers.get("x-envoy-auth-partial-body") == "false"
    else:
        is_whole = is_reading  # Envoy gives no sign of a chunked body that it does not show
    if not is_whole:  # adding a body to a GET must not be a way to change its query
        return _MATCHES_NO_PROOF if is_reading else ""
    key, approval_id = (headers.get(name, "").encode("latin-1") for name in ("idempotency-key", "approval-id"))
    return http_digest(http.path.partition(b"?")[2], key, approval_id, body)


def _denied(problem: Problem) -> envoy.CheckResponse:
    joined: dict[str, str] = {"Cache-Control": "no-store"}
    for name, value in problem.headers:
        joined[name] = f"{joined[name]}, {value}" if name in joined else value
    answer = envoy.DeniedResponse(
        status=envoy.Code(code=problem.status), headers=_options(joined.items()), body=problem.body
    )
    return envoy.CheckResponse(
        status=envoy.Code(code=grpc.StatusCode.PERMISSION_DENIED.value[0]), denied_response=answer
    )


def _options(headers: Iterable[tuple[str, str]]) -> list[envoy.HeaderOption]:
    return [envoy.HeaderOption(header=envoy.Header(key=k, value=v), append_action=_OVERWRITE) for k, v in headers]
