"""The REST client."""

import asyncio
import json
import time
from collections.abc import AsyncGenerator, AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import Any, Self, TypeVar
from urllib.parse import quote

import aiohttp
from pydantic import BaseModel, ValidationError
from yarl import URL

from perpro._clients.resources import (
    STREAM_SILENCE,
    Activation,
    BulkRevocation,
    Deployment,
    InboxItem,
    Observer,
    Progress,
    Revocation,
    Signal,
    Task,
)
from perpro._core.credentials import Credentials, basic_authorization
from perpro._core.errors import Denied, InputError, Reason, ServiceError
from perpro._core.keys import SealingKey
from perpro._core.voucher import Voucher

_Model = TypeVar("_Model", bound=BaseModel)

_DENIALS = frozenset(Reason)


class GatewayClient:
    """Calls the gateway as one principal. Make it inside the event loop that will use it.

    A denial raises `Denied`; any other failure raises `ServiceError`.
    """

    def __init__(self, url: str, credentials: Credentials, *, timeout: float = 30.0) -> None:
        self._base = check_url(url)
        self._session = aiohttp.ClientSession(
            headers={"Authorization": basic_authorization(credentials)},
            timeout=aiohttp.ClientTimeout(total=timeout),
            connector=aiohttp.TCPConnector(limit=0),  # open streams must not use up the connections for calls
            read_bufsize=1 << 20,  # an event is one line, with a whole voucher in it
        )

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.close()

    async def close(self) -> None:
        await self._session.close()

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
        return _read(Activation, await self._send("POST", "/activations", voucher, body, headers))

    async def get(self, voucher: Voucher, activation_id: str) -> Activation:
        return _read(Activation, await self._send("GET", _path("activations", activation_id), voucher))

    def activations(self, voucher: Voucher) -> AsyncGenerator[Activation]:
        """Your tenant's activations of the voucher's workflow, newest first."""
        return self._pages("/activations", "activations", Activation, voucher)

    async def pause(self, voucher: Voucher, activation_id: str) -> Activation:
        return _read(Activation, await self._send("PUT", _path("activations", activation_id, "pause"), voucher))

    async def resume(self, voucher: Voucher, activation_id: str) -> Activation:
        return _read(Activation, await self._send("PUT", _path("activations", activation_id, "resume"), voucher))

    async def abort(self, voucher: Voucher, activation_id: str) -> Activation:
        return _read(Activation, await self._send("DELETE", _path("activations", activation_id), voucher))

    async def inspect(self, voucher: Voucher, activation_id: str) -> Progress:
        return _read(Progress, await self._send("GET", _path("progress", activation_id), voucher))

    def tasks(self, voucher: Voucher, activation_id: str) -> AsyncGenerator[Task]:
        return self._pages(_path("activations", activation_id, "tasks"), "tasks", Task, voucher)

    async def complete(
        self, voucher: Voucher, activation_id: str, task_id: str, variables: Mapping[str, Any] | None = None
    ) -> Activation:
        path = _path("activations", activation_id, "tasks", task_id)
        return _read(Activation, await self._send("POST", path, voucher, {"variables": dict(variables or {})}))

    def signals(self, voucher: Voucher, activation_id: str) -> AsyncGenerator[Signal]:
        return self._pages(_path("activations", activation_id, "signals"), "signals", Signal, voucher)

    async def signal(
        self, voucher: Voucher, activation_id: str, name: str, value: Any = None, *, unlisted: bool = False
    ) -> Activation:
        """Send an awaited signal. `unlisted` sends one that `signals` cannot show, such as a jBPM message."""
        path = _path("activations", activation_id, "signals", name)
        return _read(Activation, await self._send("POST", path, voucher, {"value": value, "unlisted": unlisted}))

    # Observers

    async def observe(self, voucher: Voucher, activation_id: str, url: str) -> Observer:
        """Have progress posted to `url`, which the trust file must list for you. Keep the result's `secret`."""
        path = _path("progress", activation_id, "observers")
        return _read(Observer, await self._send("POST", path, voucher, {"url": url}))

    def observers(self, voucher: Voucher, activation_id: str) -> AsyncGenerator[Observer]:
        return self._pages(_path("progress", activation_id, "observers"), "observers", Observer, voucher)

    async def unobserve(self, voucher: Voucher, activation_id: str, observer_id: str) -> None:
        await self._send("DELETE", _path("progress", activation_id, "observers", observer_id), voucher)

    # Deployments

    async def deploy(self, voucher: Voucher, definition: Any, *, replacing: str | None = None) -> Deployment:
        """Add a definition of the voucher's workflow for your tenant, or replace the deployment with that id."""
        method, path = ("POST", "/deployments") if replacing is None else ("PUT", _path("deployments", replacing))
        return _read(Deployment, await self._send(method, path, voucher, {"definition": definition}))

    def deployments(self, voucher: Voucher) -> AsyncGenerator[Deployment]:
        return self._pages("/deployments", "deployments", Deployment, voucher)

    async def undeploy(self, voucher: Voucher, deployment_id: str) -> None:
        await self._send("DELETE", _path("deployments", deployment_id), voucher)

    # Vouchers

    async def deliver(self, voucher: Voucher) -> None:
        """Have a voucher that you signed checked, and put in its subject's inbox."""
        await self._send("POST", "/delegations", body={"voucher": voucher.token})

    async def revoke(self, voucher: Voucher) -> None:
        await self._send("POST", "/revocations", body={"voucher": voucher.token})

    async def revoke_id(self, engine: str, voucher_id: str, *, issuer: str | None = None) -> None:
        """Revoke a voucher of which you have no copy: one that you issued or, as an operator, anyone's."""
        await self._send("POST", "/revocations", body={"engine": engine, "id": voucher_id, "issuer": issuer})

    async def revoke_all(
        self, *, subject: str | None = None, engine: str | None = None, issuer: str | None = None
    ) -> BulkRevocation:
        """Revoke all that you have issued so far, or as an operator all that `issuer` has.

        Check the result's `skipped`. For your own vouchers this machine's clock is taken to be
        the one that dated them, and the call returns when that second is over.
        """
        now = int(time.time()) if issuer is None else None
        body = {"all": True, "subject": subject, "engine": engine, "issuer": issuer, "issuer_time": now}
        outcome = _read(BulkRevocation, await self._send("POST", "/revocations", body=body))
        if 0 < (left := outcome.issued_until + 1 - time.time()) <= 2:
            await asyncio.sleep(left)
        return outcome

    def revocations(self, engine: str | None = None) -> AsyncGenerator[Revocation]:
        """The revocations that you have made, at one engine or at all, oldest first."""
        return self._pages("/revocations" + _only(engine), "revocations", Revocation)

    async def renew(self, voucher: Voucher) -> None:
        """Ask for more time. The answer comes to your inbox."""
        await self._send("POST", "/renewals", body={"voucher": voucher.token})

    async def approve(self, item: InboxItem, voucher: Voucher) -> None:
        """Answer a renewal request with the voucher that `sign_renewal` made."""
        await self._send("POST", _path("inbox", item.engine, item.id, "approve"), body={"voucher": voucher.token})

    async def decline(self, item: InboxItem) -> None:
        await self._send("POST", _path("inbox", item.engine, item.id, "decline"))

    def inbox(self, engine: str | None = None) -> AsyncGenerator[InboxItem]:
        """Your items at one engine or at all, oldest first. They stay until acknowledged."""
        return self._pages("/inbox" + _only(engine), "items", InboxItem)

    async def watch_inbox(self, engine: str) -> AsyncGenerator[InboxItem]:
        """What is in your inbox at one engine, and then each item as it arrives. It ends only by raising."""
        timeout = aiohttp.ClientTimeout(sock_connect=STREAM_SILENCE, sock_read=STREAM_SILENCE)
        async with self._request("GET", _path("inbox", engine, "stream"), timeout=timeout) as reply:
            if reply.content_type != "text/event-stream":
                _document(reply.status, await reply.read())
                raise _not_a_gateway(reply.status)
            async for line in reply.content:
                if line.startswith(b"data:") and line.endswith(b"\n"):
                    yield _read(InboxItem, _document(200, line.removeprefix(b"data:")))
        raise ServiceError(503, "gateway_unreachable", "The gateway has ended the stream. Open it again.")

    async def acknowledge(self, item: InboxItem) -> None:
        await self._send("DELETE", _path("inbox", item.engine, item.id))

    async def sealing_keys(self, engine: str) -> list[SealingKey]:
        """The engine's public keys, as the gateway reports them. Seal to the first."""
        document = await self._send("GET", _path("engines", engine, "sealing-keys"))
        if not isinstance(document.get("keys"), list):
            raise _not_a_gateway()
        return [SealingKey.from_jwk(key) for key in document["keys"]]

    async def _pages(
        self, path: str, name: str, model: type[_Model], voucher: Voucher | None = None
    ) -> AsyncGenerator[_Model]:
        while path:
            page = await self._send("GET", path, voucher)
            try:
                items, path = page["_embedded"][name], page["_links"].get("next", {}).get("href", "")
            except (KeyError, TypeError):
                raise _not_a_gateway() from None
            if path and not path.startswith("/"):  # anything else could carry the credentials to another host
                raise _not_a_gateway()
            for item in items:
                yield _read(model, item)

    async def _send(
        self,
        method: str,
        path: str,
        voucher: Voucher | None = None,
        body: Mapping[str, Any] | None = None,
        headers: Mapping[str, str] | None = None,
    ) -> dict[str, Any]:
        headers = {**(headers or {}), **({"Voucher": voucher.token} if voucher else {})}
        async with self._request(method, path, json=body, headers=headers) as reply:
            return _document(reply.status, await reply.read())

    @asynccontextmanager
    async def _request(self, method: str, path: str, **options: Any) -> AsyncIterator[aiohttp.ClientResponse]:
        url = URL(self._base + path, encoded=True)
        try:
            async with self._session.request(method, url, allow_redirects=False, **options) as reply:
                yield reply
        except (aiohttp.ClientError, TimeoutError) as error:
            cause = "timed out" if isinstance(error, TimeoutError) else type(error).__name__
            message = f"The gateway at {self._base} did not answer ({cause}). Check that it is running."
            raise ServiceError(503, "gateway_unreachable", message) from None


def _document(status: int, data: bytes) -> dict[str, Any]:
    """A reply's JSON. A problem is raised."""
    try:
        document = json.loads(data or "{}")
    except ValueError:
        raise _not_a_gateway(status) from None
    if not isinstance(document, dict) or (status >= 300 and not isinstance(document.get("reason"), str)):
        raise _not_a_gateway(status)
    if status < 300:
        return document
    reason, detail = document["reason"], str(document.get("detail", ""))
    if reason in _DENIALS:
        raise Denied(Reason(reason), detail, document.get("decision_id"))
    raise ServiceError(status, reason, detail)


def _only(engine: str | None) -> str:
    return "" if engine is None else f"?engine={quote(engine, safe='')}"


def check_url(text: str) -> str:
    """An HTTP base URL, without its trailing slash."""
    try:
        url = URL(text)
    except ValueError:
        url = URL()
    if url.scheme not in ("http", "https") or not url.host or url.user or url.query_string or url.fragment:
        raise InputError("write a URL like http://127.0.0.1:8080, with no password and no query in it")
    return str(url).rstrip("/")


def _path(*segments: str) -> str:
    if not all(segments):
        raise InputError("an id or name is empty")
    return "".join("/" + quote(segment, safe="") for segment in segments)


def _read(model: type[_Model], document: object) -> _Model:
    try:
        return model.model_validate(document)
    except ValidationError:
        raise _not_a_gateway() from None


def _not_a_gateway(status: int = 200) -> ServiceError:
    message = f"The answer (HTTP {status}) is not one that a perpro gateway gives. Check the URL and any proxy."
    return ServiceError(status if status >= 400 else 502, "bad_answer", message)
