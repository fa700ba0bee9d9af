"""Around every request: its trace, and the counts. No label or attribute holds a caller's text."""

import functools
import time

from aiohttp import hdrs, web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CollectorRegistry, Counter, Histogram

from perpro._service import tracing
from perpro._service.admin import SECONDS

_PROBES = ("/healthz", "/readyz")


def telemetry(registry: CollectorRegistry) -> Middleware:
    requests = Counter("perpro_http_requests", "Requests answered.", ["route", "status"], registry=registry)
    seconds = Histogram("perpro_http_request_seconds", "Time to answer.", ["route"], registry=registry, buckets=SECONDS)

    @functools.cache
    def series(method: str, template: str | None, status: int) -> tuple[Counter, Histogram]:
        route = f"{method} {template}" if template else "none"
        return requests.labels(route, status), seconds.labels(route)

    @web.middleware
    async def observe(request: web.Request, handler: Handler) -> web.StreamResponse:
        began, resource, headers = time.monotonic(), request.match_info.route.resource, request.headers
        template = (resource.canonical.rstrip("/") or "/") if resource else None
        trace = ",".join(headers.getall("traceparent", ())), ",".join(headers.getall("tracestate", ()))
        if tracing.spans is None or template in _PROBES:
            entered = tracing.enter_trace(*trace)
            try:
                response = await handler(request)
            finally:
                tracing.leave_trace(entered)
        else:
            response = await _in_a_span(tracing.spans, tracing.received_trace(*trace), request, handler, template)
        answered, durations = series(request.method if template else "", template, response.status)
        answered.inc()
        durations.observe(time.monotonic() - began)
        return response

    return observe


async def _in_a_span(
    spans: tracing.Spans, parent: tracing.Headers, request: web.Request, handler: Handler, template: str | None
) -> web.StreamResponse:
    method = request.method if request.method in hdrs.METH_ALL else "_OTHER"
    name = f"{method} {template}" if template else method
    with spans.served(name, parent) as span:
        span.note({"http.request.method": method, **({"http.route": template} if template else {})})
        response = await handler(request)
        span.note({"http.response.status_code": response.status})
        if response.status >= 500:
            span.fail(str(response.status))
        return response
