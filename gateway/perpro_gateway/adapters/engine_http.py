"""HTTP to an engine: with a deadline, without redirects, and with none of its text reaching a caller."""

import re
import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any
from urllib.parse import quote, urlencode

import aiohttp
import structlog
from yarl import URL

from perpro import InputError, ServiceError
from perpro._core.encoding import dump_exact, load_writable
from perpro._service.downloads import read_at_most
from perpro._service.tracing import sending, trace_headers

_LARGEST_ANSWER = 64 << 20
_UNRESERVED = re.compile(r"[A-Za-z0-9_.~-]+")
_MISREADINGS = (LookupError, TypeError, ValueError, AttributeError, RecursionError)

_log = structlog.get_logger()

# Exactly these: ruote-kit answers a q-value with HTML, and ignores a body whose type has a charset.
_JSON = {"Accept": "application/json", "Content-Type": "application/json"}


class EngineError(ServiceError):
    def __init__(self, status: int, reason: str, message: str, *, had_no_effect: bool = False) -> None:
        super().__init__(status, reason, message)
        self.had_no_effect = had_no_effect
        """Whether the engine certainly did not act on the request."""


@dataclass(frozen=True, slots=True)
class Answer:
    status: int
    text: str
    date: str = ""
    """The Date header: the engine's clock."""

    def json(self, status: int = 200) -> Any:
        """The body, provided that the status is the expected one."""
        self.expect(status)
        try:
            return load_writable(self.text)
        except InputError as error:  # which would blame the caller
            raise ValueError(error) from None

    def expect(self, status: int) -> None:
        if self.status != status:
            message = f"The engine answered with HTTP {self.status}. Try again, then tell its operator."
            if self.status == 401:
                message = (
                    "The engine refused the gateway's account (HTTP 401). "
                    "Tell its operator to check user and password_file."
                )
            raise EngineError(502, "engine_error", message, had_no_effect=400 <= self.status < 500)


@dataclass(slots=True)
class Orders:
    """Of the requests that may change an instance, which are all but GET."""

    any_sent: bool = False
    any_taken: bool = False
    """The engine has answered one with a success."""


_orders: ContextVar[Orders | None] = ContextVar("orders", default=None)


@contextmanager
def noting_orders() -> Iterator[Orders]:
    """What the block sends. An inner block keeps its own from the outer one."""
    token = _orders.set(orders := Orders())
    try:
        yield orders
    finally:
        _orders.reset(token)


@dataclass(slots=True)
class Tally:
    requests: int = 0


_tally: ContextVar[Tally | None] = ContextVar("tally", default=None)


@contextmanager
def counting_requests() -> Iterator[Tally]:
    token = _tally.set(tally := Tally())
    try:
        yield tally
    finally:
        _tally.reset(token)


class EngineHttp:
    def __init__(self, session: aiohttp.ClientSession, url: str) -> None:
        self._session = session
        self._url = url
        self._server: dict[str, str | int] = {"server.address": URL(url).host or "", "server.port": URL(url).port or 0}
        self.headers: dict[str, str] = dict(_JSON)
        self.tls: ssl.SSLContext | bool = True

    async def send(
        self, method: str, *path: object, body: Any = None, query: Mapping[str, Any] | None = None
    ) -> Answer:
        """Each item of `path` is one segment, whatever characters it holds."""
        url = "/".join([self._url, *map(_segment, path)]) + (f"?{urlencode(query, doseq=True)}" if query else "")
        data = None if body is None else dump_exact(body).encode()
        if orders := None if method == "GET" else _orders.get():
            orders.any_sent = True
        if tally := _tally.get():
            tally.requests += 1
        try:
            with sending(method) as span:
                if span is not None:  # not the path, which holds names that callers choose
                    span.note({"http.request.method": method, **self._server})
                async with self._session.request(
                    method,
                    URL(url, encoded=True),
                    data=data,
                    headers=self.headers | dict(trace_headers()),
                    ssl=self.tls,
                    allow_redirects=False,
                    middlewares=[] if method == "GET" else [_only_once],
                ) as response:
                    if span is not None:
                        span.note({"http.response.status_code": response.status})
                        if response.status >= 500:
                            span.fail(str(response.status))
                    if orders and response.status < 400:
                        orders.any_taken = True
                    answer = await read_at_most(response, _LARGEST_ANSWER)
        except aiohttp.ClientConnectorError:
            message = "The engine cannot be reached. Try again shortly."
            raise EngineError(502, "engine_unreachable", message, had_no_effect=True) from None
        except TimeoutError:
            message = "The engine did not answer in time. Check what happened before trying again."
            raise EngineError(504, "engine_timeout", message) from None
        except aiohttp.ClientError:
            message = "The engine broke off its answer. Check what happened before trying again."
            raise EngineError(502, "engine_error", message) from None
        if answer is None:
            message = f"The engine's answer has over {_LARGEST_ANSWER >> 20} MiB. Tell its operator."
            raise EngineError(502, "engine_error", message)
        return Answer(response.status, answer.decode(errors="replace"), response.headers.get("Date", ""))


def _segment(name: object) -> str:
    if (text := str(name)) in ("", ".", ".."):
        raise InputError("a name is empty or only dots")
    return text if _UNRESERVED.fullmatch(text) else quote(text, safe="")


async def _only_once(request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType) -> aiohttp.ClientResponse:
    """aiohttp repeats a PUT or a DELETE when the connection breaks. An engine's PUT completes a task."""
    try:
        return await send(request)
    except aiohttp.ClientConnectorError:
        raise
    except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError) as error:
        raise aiohttp.ClientPayloadError from error


class reading_answers:  # noqa: N801 (like `suppress`, and as a class it costs each request less)
    """Around an adapter's work: an answer of an unexpected shape is the engine's fault, not a crash."""

    def __init__(self, *, quietly: bool = False) -> None:
        """Work that is repeated asks for it `quietly`, and logs its failures less often."""
        self._quietly = quietly

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if error is not None and isinstance(error, _MISREADINGS) and not isinstance(error, InputError):
            if not self._quietly:
                _log.warning("an engine's answer was not understood", exc_info=error)
            message = "The engine's answer was not understood. Tell its operator."
            raise EngineError(502, "engine_error", message) from None


@contextmanager
def despite_bad_answers() -> Iterator[None]:
    """Go on if the engine is up, and only fails on what this block asks of it."""
    try:
        with reading_answers():
            yield
    except EngineError as error:
        if error.reason != "engine_error":
            raise
