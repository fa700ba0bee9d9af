"""Around every request: its trace context, and the counts. No label holds a caller's text."""

import time

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware
from prometheus_client import CollectorRegistry, Counter, Histogram

from perpro._service.admin import SECONDS
from perpro._service.tracing import tracing


def telemetry(registry: CollectorRegistry) -> Middleware:
    requests = Counter("perpro_http_requests", "Requests answered.", ["route", "status"], registry=registry)
    seconds = Histogram("perpro_http_request_seconds", "Time to answer.", ["route"], registry=registry, buckets=SECONDS)

    @web.middleware
    async def observe(request: web.Request, handler: Handler) -> web.StreamResponse:
        began, resource = time.monotonic(), request.match_info.route.resource
        with tracing(*(",".join(request.headers.getall(name, ())) for name in ("traceparent", "tracestate"))):
            response = await handler(request)
        route = f"{request.method} {resource.canonical.rstrip('/') or '/'}" if resource else "none"
        requests.labels(route, response.status).inc()
        seconds.labels(route).observe(time.monotonic() - began)
        return response

    return observe
