"""HTTP to the gateway: authentication going out, problems and pages coming back."""

from collections.abc import AsyncGenerator, AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from contextvars import ContextVar
from typing import Any, TypeVar
from urllib.parse import quote

import aiohttp
from pydantic import BaseModel, ValidationError
from yarl import URL

from perpro._clients.filters import require_filtered
from perpro._clients.forward_proxy import proxy_for, proxy_trouble
from perpro._clients.links import below
from perpro._clients.receipts import Arrival, Change, log_doubt
from perpro._clients.request_headers import authentication
from perpro._clients.urls import check_url
from perpro._core.credentials import Credentials
from perpro._core.encoding import dump_exact, load_exact
from perpro._core.errors import Denied, InputError, Reason, ServiceError
from perpro._core.proofs import http_digest
from perpro._core.receipts import sent_request
from perpro._core.voucher import Voucher
from perpro._evidence.routes import route_of

_Model = TypeVar("_Model", bound=BaseModel)

_DENIALS = frozenset(Reason)

approval_headers: ContextVar[Mapping[str, str] | None] = ContextVar("approval_headers", default=None)
"""Set by `with_approval` around the call that it wraps."""


class Transport:
    def __init__(self, url: str, credentials: Credentials, timeout: float) -> None:
        self._base = check_url(url)
        self._credentials = credentials
        self._proxy = proxy_for(URL(self._base))
        self._session = aiohttp.ClientSession(
            proxy=self._proxy,
            timeout=aiohttp.ClientTimeout(total=timeout),
            connector=aiohttp.TCPConnector(limit=0),  # open streams must not use up the connections for calls
            read_bufsize=1 << 20,  # an event is one line, with a whole voucher in it
        )

    async def close(self) -> None:
        await self._session.close()

    async def pages(
        self, path: str, name: str, model: type[_Model], voucher: Voucher | None = None
    ) -> AsyncGenerator[_Model]:
        async for items in self.unread_pages(path, name, voucher):
            for item in items:
                yield read_model(model, item)

    async def unread_pages(self, path: str, name: str, voucher: Voucher | None = None) -> AsyncGenerator[list[Any]]:
        while path:
            page = await self.send("GET", path, voucher)
            try:
                items, path = page["_embedded"][name], page["_links"].get("next", {}).get("href", "")
            except (KeyError, TypeError):
                raise not_a_gateway() from None
            if path and not path.startswith("/"):  # anything else could carry the credentials to another host
                raise not_a_gateway()
            path = below(self._base, path)
            yield items

    async def send(
        self,
        method: str,
        path: str,
        voucher: Voucher | None = None,
        body: Any = None,
        headers: Mapping[str, str] | None = None,
    ) -> dict[str, Any]:
        return (await self.exchange(method, path, voucher, body, headers))[0]

    async def exchange(
        self,
        method: str,
        path: str,
        voucher: Voucher | None = None,
        body: Any = None,
        headers: Mapping[str, str] | None = None,
        on_arrival: Callable[[Arrival], None] = log_doubt,
    ) -> tuple[dict[str, Any], str | None]:
        """The reply's JSON, and its receipt if that is for this request."""
        data = None if body is None else dump_exact(body).encode()
        headers = {"Content-Type": "application/json", **(headers or {})} if data else headers
        route = None if voucher is None or method == "GET" else route_of(method, path)
        signed: list[dict[str, str]] = []
        async with self.request(method, path, voucher, headers, data=data, signed=signed if route else None) as reply:
            status, token, answer = reply.status, reply.headers.get("Receipt"), await reply.read()

        def receipt(activation: object = None) -> str | None:
            if voucher is None or route is None:
                return None
            may_be_repeat = route.action == "start" and "Idempotency-Key" in (headers or {})
            principal = self._credentials.principal
            change = Change(
                route=route, voucher=voucher, principal=principal, signed=signed, may_be_repeat=may_be_repeat
            )
            on_arrival(arrival := change.arrival(token, status, activation))
            return arrival.token

        try:
            document = read_document(status, answer)
        except ServiceError as error:
            error.receipt = receipt()
            raise
        if method == "GET":
            require_filtered(path, document)
        return document, receipt(document.get("id"))

    @asynccontextmanager
    async def request(
        self,
        method: str,
        path: str,
        voucher: Voucher | None = None,
        headers: Mapping[str, str] | None = None,
        data: bytes | None = None,
        *,
        signed: list[dict[str, str]] | None = None,
        **options: Any,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """`signed` gets the request as evidence shows it, each time that it is sent with a proof."""
        url = URL(self._base + path, encoded=True)
        sent = {**(headers or {}), **((voucher and approval_headers.get()) or {})}
        sent = {name: value.strip(" \t") for name, value in sent.items()}  # as the gateway will read them

        async def authenticate(
            request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
        ) -> aiohttp.ClientResponse:
            # Here, so that when aiohttp repeats a request on a new connection, it has a new proof.
            request.headers.update(self._authentication(request, voucher, data or b""))
            if signed is not None and voucher is not None and "DPoP" in request.headers:
                signed.append(_as_sent(request, voucher, data or b""))
            return await send(request)

        try:
            async with self._session.request(
                method, url, headers=sent, data=data, middlewares=[authenticate], allow_redirects=False, **options
            ) as reply:
                if reply.status == 407 and self._proxy is not None:  # for plain HTTP, aiohttp raises nothing
                    raise aiohttp.ClientHttpProxyError(reply.request_info, (), status=407)
                yield reply
        except (aiohttp.ClientError, TimeoutError) as error:
            message = f"The gateway at {self._base} {_silence(error, self._proxy)}"
            raise ServiceError(503, "gateway_unreachable", message) from None

    def _authentication(self, request: aiohttp.ClientRequest, voucher: Voucher | None, body: bytes) -> dict[str, str]:
        digest = http_digest(*_bound_parts(request, body))
        return authentication(self._credentials, voucher, request.method, str(request.url), digest)


def _silence(error: Exception, proxy: URL | None) -> str:
    """Why no answer came, and what to do."""
    if trouble := proxy_trouble(error, proxy):
        return f"was not reached: {trouble}. Check HTTPS_PROXY, HTTP_PROXY and NO_PROXY."
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return (
            "has a certificate that is not trusted, has expired or is for another host. Check the URL. "
            "For a private authority, set SSL_CERT_FILE to its certificate."
        )
    if isinstance(error, aiohttp.ClientSSLError):
        return "did not answer with TLS. Check the port, and whether the URL should begin with http://."
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "has a host name that is not found. Check the URL, and whether your network needs HTTPS_PROXY."
    cause = "timed out" if isinstance(error, TimeoutError) else type(error).__name__
    way = f" through the proxy {proxy.origin()}" if proxy else ""
    return f"did not answer{way} ({cause}). Check that it is running."


def _bound_parts(request: aiohttp.ClientRequest, body: bytes) -> tuple[bytes, bytes, bytes, bytes]:
    key, approval_id = (request.headers.get(name, "").encode() for name in ("Idempotency-Key", "Approval-Id"))
    return request.url.raw_query_string.encode(), key, approval_id, body


def _as_sent(request: aiohttp.ClientRequest, voucher: Voucher, body: bytes) -> dict[str, str]:
    url = str(request.url).partition("?")[0]
    return sent_request(request.method, url, _bound_parts(request, body), voucher.token, request.headers["DPoP"])


def read_document(status: int, data: bytes) -> dict[str, Any]:
    """A reply's JSON. A problem is raised."""
    try:
        document = load_exact(data or "{}")
    except ValueError:
        raise not_a_gateway(status) from None
    if not isinstance(document, dict) or (status >= 300 and not isinstance(document.get("reason"), str)):
        raise not_a_gateway(status)
    if status < 300:
        return document
    reason, detail = document["reason"], str(document.get("detail", ""))
    if reason in _DENIALS:
        raise Denied(Reason(reason), detail, document.get("decision_id"), document.get("approval_request"))
    error = ServiceError(status, reason, detail)
    error.state = state if isinstance(state := document.get("state"), str) else None
    raise error


def engine_query(engine: str | None) -> str:
    return "" if engine is None else f"?engine={quote(engine, safe='')}"


def path_of(*segments: str) -> str:
    if not all(segments):
        raise InputError("an id or name is empty")
    if "." in segments or ".." in segments:  # a proxy, or a reader of the proof, would take it for another path
        raise InputError('an id or name cannot be "." or ".."')
    return "".join("/" + quote(segment, safe="") for segment in segments)


def read_model(model: type[_Model], document: object) -> _Model:
    try:
        return model.model_validate(document)
    except ValidationError:
        raise not_a_gateway() from None


def not_a_gateway(status: int = 200) -> ServiceError:
    message = f"The answer (HTTP {status}) is not one that a perpro gateway gives. Check the URL and any proxy."
    return ServiceError(status if status >= 400 else 502, "bad_answer", message)


def is_passing(error: Denied | ServiceError) -> bool:
    """Whether the same request may well succeed a little later."""
    if isinstance(error, Denied):
        return error.reason is Reason.UNAVAILABLE
    return error.status >= 500 or error.status == 429 or error.reason == "start_in_progress"
