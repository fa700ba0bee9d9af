"""The REST client."""

import asyncio
import secrets
import time
from collections.abc import AsyncGenerator, Awaitable, Callable, Collection, Iterable, Mapping, Sequence
from contextlib import aclosing, suppress
from datetime import datetime
from typing import Any, Concatenate, Literal, ParamSpec, Self, TypeVar
from urllib.parse import urlencode

import aiohttp

from perpro._clients.filters import filter_query
from perpro._clients.pasted import engines_in
from perpro._clients.records import Balance, HistoryEntry, Holding
from perpro._clients.resources import (
    STREAM_SILENCE,
    Activation,
    BulkRevocation,
    Check,
    Deployment,
    Explanation,
    InboxItem,
    Observer,
    Progress,
    Revocation,
    Signal,
    State,
    Task,
    Verdicts,
)
from perpro._clients.sifting import Listed, check_item, sifted
from perpro._clients.transport import (
    Transport,
    approval_headers,
    engine_query,
    is_passing,
    not_a_gateway,
    path_of,
    read_document,
    read_model,
)
from perpro._core.approvals import MAX_APPROVALS
from perpro._core.credentials import Credentials
from perpro._core.decision import Decision
from perpro._core.errors import Denied, InputError, PerproError, Reason, ServiceError, quote
from perpro._core.keys import SealingKey
from perpro._core.voucher import Voucher, token_of

_P = ParamSpec("_P")
_T = TypeVar("_T")


class GatewayClient:
    """Calls the gateway as one principal. Make it inside the event loop that will use it.

    A denial raises `Denied`; any other failure raises `ServiceError`.
    """

    def __init__(self, url: str, credentials: Credentials, *, timeout: float = 30.0) -> None:
        self._http = Transport(url, credentials, timeout)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._http.close()

    # Activations

    async def start(
        self,
        voucher: Voucher,
        variables: Mapping[str, Any] | None = None,
        *,
        vouchers: Sequence[Voucher] = (),
        idempotency_key: str | None = None,
    ) -> Activation:
        """Start the voucher's workflow. `vouchers` go to the process, for its own use."""
        body = {
            "engine": voucher.unverified.engine,
            "workflow": voucher.unverified.workflow,
            "variables": dict(variables or {}),
            "vouchers": [handed.token for handed in vouchers],
        }
        headers = {} if idempotency_key is None else {"Idempotency-Key": idempotency_key}
        return await self._change("POST", "/activations", voucher, body, headers)

    async def get(self, voucher: Voucher, activation_id: str) -> Activation:
        return read_model(Activation, await self._http.send("GET", path_of("activations", activation_id), voucher))

    def activations(
        self,
        voucher: Voucher,
        *,
        state: State | str | Iterable[State | str] | None = None,
        started_after: datetime | None = None,
        started_before: datetime | None = None,
        sort: Literal["newest", "oldest"] = "newest",
    ) -> AsyncGenerator[Activation]:
        """Your tenant's activations of the voucher's workflow. `started_after` is included, and `started_before` not.

        A gateway that cannot filter or sort raises `ServiceError` with the reason `unsupported`.
        """
        query = filter_query(state, started_after, started_before, sort)
        return self._http.pages(f"/activations{query}", "activations", Activation, voucher)

    async def pause(self, voucher: Voucher, activation_id: str) -> Activation:
        return await self._change("PUT", path_of("activations", activation_id, "pause"), voucher)

    async def resume(self, voucher: Voucher, activation_id: str) -> Activation:
        return await self._change("PUT", path_of("activations", activation_id, "resume"), voucher)

    async def abort(self, voucher: Voucher, activation_id: str) -> Activation:
        return await self._change("DELETE", path_of("activations", activation_id), voucher)

    async def inspect(self, voucher: Voucher, activation_id: str) -> Progress:
        return read_model(Progress, await self._http.send("GET", path_of("progress", activation_id), voucher))

    def tasks(self, voucher: Voucher, activation_id: str) -> AsyncGenerator[Task]:
        return self._http.pages(path_of("activations", activation_id, "tasks"), "tasks", Task, voucher)

    async def complete(
        self, voucher: Voucher, activation_id: str, task_id: str, variables: Mapping[str, Any] | None = None
    ) -> Activation:
        path = path_of("activations", activation_id, "tasks", task_id)
        return await self._change("POST", path, voucher, {"variables": dict(variables or {})})

    def signals(self, voucher: Voucher, activation_id: str) -> AsyncGenerator[Signal]:
        return self._http.pages(path_of("activations", activation_id, "signals"), "signals", Signal, voucher)

    async def signal(
        self, voucher: Voucher, activation_id: str, name: str, value: Any = None, *, unlisted: bool = False
    ) -> Activation:
        """Send an awaited signal. `unlisted` sends one that `signals` cannot show, such as a jBPM message."""
        path = path_of("activations", activation_id, "signals", name)
        return await self._change("POST", path, voucher, {"value": value, "unlisted": unlisted})

    async def _change(
        self, method: str, path: str, voucher: Voucher, body: Any = None, headers: Mapping[str, str] | None = None
    ) -> Activation:
        document, receipt = await self._http.exchange(method, path, voucher, body, headers)
        return read_model(Activation, {**document, "receipt": receipt})

    async def with_approval(
        self,
        method: Callable[Concatenate[Voucher, _P], Awaitable[_T]],
        voucher: Voucher,
        *args: _P.args,
        **kwargs: _P.kwargs,
    ) -> _T:
        """Await `method(voucher, ...)`. If that needs approvals, ask for them, wait, and send it again.

        It waits for as long as the approvers take, and raises `Denied` as soon as one declines.
        """
        request_id, answers = secrets.token_hex(16), dict[str, InboxItem]()
        try:
            while True:
                tokens = [item.approval for item in answers.values() if item.approval][-MAX_APPROVALS:]
                reset = approval_headers.set({"Approval-Id": request_id, "Approval": ", ".join(tokens)})
                try:
                    return await method(voucher, *args, **kwargs)
                except Denied as denial:
                    if (digest := denial.approval_request) is None:
                        raise
                finally:
                    approval_headers.reset(reset)
                answer = await self._next_answer(voucher.unverified.engine, digest, answers)
                answers[answer.id] = answer
                if answer.approval is None:
                    raise Denied(Reason.APPROVAL_REQUIRED, "An approver declined. Change the request, or talk to them.")
        finally:
            for item in answers.values():
                with suppress(PerproError):
                    await self.acknowledge(item)

    async def _next_answer(self, engine: str, digest: str, known: Collection[str]) -> InboxItem:
        while True:
            try:
                async with aclosing(self.watch_inbox(engine)) as items:
                    return await anext(item async for item in items if item.answers == digest and item.id not in known)
            except (Denied, ServiceError) as error:
                if not is_passing(error):
                    raise
            await asyncio.sleep(1)

    # Asking without doing

    async def verify_batch(self, checks: Iterable[Check]) -> list[Decision]:
        """How up to 100 requests of yours would be decided."""
        document = await self._http.send("POST", "/verifications", body={"checks": [_check_json(c) for c in checks]})
        return [
            Decision(allowed=item.allowed, reason=item.reason, message=item.detail, id=item.decision_id)
            for item in read_model(Verdicts, document).decisions
        ]

    async def explain(self, check: Check, *, presenter: str | None = None) -> Explanation:
        """As an operator, see each link and what fails. The presenter is the voucher's subject unless given."""
        body = {**_check_json(check), "presenter": presenter}
        return read_model(Explanation, await self._http.send("POST", "/explanations", body=body))

    async def introspect(self, voucher: Voucher | str) -> dict[str, Any]:
        """The RFC 7662 answer, with `active` in it."""
        form = urlencode({"token": token_of(voucher)}).encode()
        headers = {"Content-Type": "application/x-www-form-urlencoded"}
        async with self._http.request("POST", "/oauth/introspect", headers=headers, data=form) as reply:
            return read_document(reply.status, await reply.read())

    # Records

    def totals(self, voucher: Voucher) -> AsyncGenerator[Balance]:
        """What is left of the totals in the voucher's own link. An ancestor's may run out sooner."""
        return self._http.pages("/totals", "totals", Balance, voucher)

    def history(self, voucher: Voucher, activation_id: str) -> AsyncGenerator[HistoryEntry]:
        """Each request to change the activation, oldest first. The voucher must grant `audit`."""
        return self._http.pages(path_of("activations", activation_id, "history"), "entries", HistoryEntry, voucher)

    async def evidence(self, voucher: Voucher, activation_id: str) -> dict[str, Any]:
        """The activation's evidence file, unchecked. The voucher must grant `audit`."""
        return await self._http.send("GET", path_of("activations", activation_id, "evidence"), voucher)

    def holdings(self, engine: str) -> AsyncGenerator[Holding]:
        """The vouchers that you issued there and their descendants, as far as its sidecar has seen them."""
        return self._http.pages(path_of("engines", engine, "holdings"), "holdings", Holding)

    async def revoke_holding(self, holding: Holding) -> None:
        await self._http.send("DELETE", path_of("engines", holding.engine, "holdings", holding.id))

    # Observers

    async def observe(self, voucher: Voucher, activation_id: str, url: str) -> Observer:
        """Have progress posted to `url`, which the trust file must list for you. Keep the result's `secret`."""
        path = path_of("progress", activation_id, "observers")
        return read_model(Observer, await self._http.send("POST", path, voucher, {"url": url}))

    def observers(self, voucher: Voucher, activation_id: str) -> AsyncGenerator[Observer]:
        return self._http.pages(path_of("progress", activation_id, "observers"), "observers", Observer, voucher)

    async def unobserve(self, voucher: Voucher, activation_id: str, observer_id: str) -> None:
        await self._http.send("DELETE", path_of("progress", activation_id, "observers", observer_id), voucher)

    # Deployments

    async def deploy(self, voucher: Voucher, definition: Any, *, replacing: str | None = None) -> Deployment:
        """Add a definition of the voucher's workflow for your tenant, or replace the deployment with that id."""
        method, path = ("POST", "/deployments") if replacing is None else ("PUT", path_of("deployments", replacing))
        return read_model(Deployment, await self._http.send(method, path, voucher, {"definition": definition}))

    def deployments(self, voucher: Voucher) -> AsyncGenerator[Deployment]:
        return self._http.pages("/deployments", "deployments", Deployment, voucher)

    async def undeploy(self, voucher: Voucher, deployment_id: str) -> None:
        await self._http.send("DELETE", path_of("deployments", deployment_id), voucher)

    # Vouchers

    async def deliver(self, voucher: Voucher) -> None:
        """Have a voucher that you signed checked, and put in its subject's inbox."""
        await self._http.send("POST", "/delegations", body={"voucher": voucher.token})

    async def revoke(self, voucher: Voucher) -> None:
        await self._http.send("POST", "/revocations", body={"voucher": voucher.token})

    async def revoke_id(self, engine: str, voucher_id: str, *, issuer: str | None = None) -> None:
        """Revoke a voucher of which you have no copy: one that you issued or, as an operator, anyone's."""
        await self._http.send("POST", "/revocations", body={"engine": engine, "id": voucher_id, "issuer": issuer})

    async def revoke_all(
        self, *, subject: str | None = None, engine: str | None = None, issuer: str | None = None
    ) -> BulkRevocation:
        """Revoke all that you have issued so far, or as an operator all that `issuer` has.

        Check the result's `skipped`. For your own vouchers this machine's clock is taken to be
        the one that dated them, and the call returns when that second is over.
        """
        now = int(time.time()) if issuer is None else None
        body = {"all": True, "subject": subject, "engine": engine, "issuer": issuer, "issuer_time": now}
        outcome = read_model(BulkRevocation, await self._http.send("POST", "/revocations", body=body))
        if 0 < (left := outcome.issued_until + 1 - time.time()) <= 2:
            await asyncio.sleep(left + 0.01)  # a timer may fire a little early
        return outcome

    def revocations(self, engine: str | None = None) -> AsyncGenerator[Revocation]:
        """The revocations that you have made, at one engine or at all, oldest first."""
        return self._listed("/revocations", "revocations", Revocation, engine)

    async def renew(self, voucher: Voucher) -> None:
        """Ask for more time. The answer comes to your inbox."""
        await self._http.send("POST", "/renewals", body={"voucher": voucher.token})

    async def approve(self, item: InboxItem, signed: Voucher | str) -> None:
        """Answer a request in your inbox with what `sign_renewal` or `sign_approval` made."""
        try:
            check_item(item)
        except InputError as error:
            raise InputError(f"the item cannot be approved, as {error}") from None
        if others := engines_in(token_of(signed)) - {item.engine}:
            message = f"The voucher is for the engine {quote(min(others))}, and {quote(item.engine)} asked for it."
            raise Denied(Reason.WRONG_TARGET, f"{message} It was not sent. Decline the request.")
        body = {"approval" if item.approval_request else "voucher": token_of(signed)}
        await self._http.send("POST", path_of("inbox", item.engine, item.id, "approve"), body=body)

    async def decline(self, item: InboxItem) -> None:
        await self._http.send("POST", path_of("inbox", item.engine, item.id, "decline"))

    def inbox(self, engine: str | None = None) -> AsyncGenerator[InboxItem]:
        """Your items at one engine or at all, oldest first. They stay until acknowledged."""
        return self._listed("/inbox", "items", InboxItem, engine)

    async def watch_inbox(self, engine: str) -> AsyncGenerator[InboxItem]:
        """What is in your inbox at one engine, and then each item as it arrives. It ends only by raising."""
        timeout = aiohttp.ClientTimeout(sock_connect=STREAM_SILENCE, sock_read=STREAM_SILENCE)
        async with self._http.request("GET", path_of("inbox", engine, "stream"), timeout=timeout) as reply:
            if reply.content_type != "text/event-stream":
                read_document(reply.status, await reply.read())
                raise not_a_gateway(reply.status)
            async for line in reply.content:
                if line.startswith(b"data:") and line.endswith(b"\n"):
                    for item in sifted([line.removeprefix(b"data:")], _read_event, engine):
                        yield item
        raise ServiceError(503, "gateway_unreachable", "The gateway has ended the stream. Open it again.")

    async def acknowledge(self, item: InboxItem) -> None:
        await self._http.send("DELETE", path_of("inbox", item.engine, item.id))

    async def sealing_keys(self, engine: str) -> list[SealingKey]:
        """The engine's public keys, as the gateway reports them. Seal to the first."""
        document = await self._http.send("GET", path_of("engines", engine, "sealing-keys"))
        if not isinstance(document.get("keys"), list):
            raise not_a_gateway()
        return [SealingKey.from_jwk(key) for key in document["keys"]]

    async def _listed(self, path: str, name: str, model: type[Listed], engine: str | None) -> AsyncGenerator[Listed]:
        async for page in self._http.unread_pages(path + engine_query(engine), name):
            for item in sifted(page, model.model_validate, engine):
                yield item


def _read_event(data: bytes) -> InboxItem:
    return read_model(InboxItem, read_document(200, data))


def _check_json(check: Check) -> dict[str, Any]:
    members = {name: getattr(check, name) for name in ("action", "engine", "workflow", "instance", "variables")}
    return {"voucher": token_of(check.voucher), **{name: value for name, value in members.items() if value is not None}}
