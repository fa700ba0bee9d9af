"""Queries that an engine takes by POST. Not every installation answers them, so an adapter can do without."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import structlog

from perpro_gateway.adapters.engine_http import Answer, EngineError, EngineHttp, noting_orders

_REFUSALS = (400, 403, 404, 405, 415, 501)

_log = structlog.get_logger()


class RefusedError(Exception):
    """The engine is up, but does not answer this query."""


async def search(
    http: EngineHttp, path: str, body: Any, query: Mapping[str, Any] | None = None, *, for_news: bool = False
) -> Answer:
    """HTTP 500 may be a refusal or a passing fault. For news it is a fault, since no news has all instances read."""
    with noting_orders():  # apart, since it changes no instance
        try:
            answer = await http.send("POST", *path.split("/"), body=body, query=query)
        except EngineError as error:
            if error.reason != "engine_error":
                raise
            # The engine may just have closed an idle connection. Only a GET is repeated by itself.
            answer = await http.send("POST", *path.split("/"), body=body, query=query)
    if answer.status in _REFUSALS or (answer.status == 500 and not for_news):
        raise RefusedError(f"POST {path} got HTTP {answer.status}")
    return answer


class Refusals:
    """Of one engine. Each is logged once, since it is likely to come again at every try."""

    def __init__(self) -> None:
        self._logged: set[str] = set()

    @contextmanager
    def tolerated(self) -> Iterator[None]:
        try:
            yield
        except RefusedError as refusal:
            if (cause := str(refusal)) not in self._logged:
                self._logged.add(cause)
                _log.warning("the engine refused a query, so its instances are asked about one by one", cause=cause)
