"""gRPC health. The library's servicer cannot end its streams, and a stop would wait for them."""

import asyncio
from collections.abc import AsyncIterator, Callable

import grpc
from grpc_health.v1 import health_pb2

from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.rpc.decider import Context

SERVICE = pb.DESCRIPTOR.services_by_name["VoucherService"].full_name

_Request = health_pb2.HealthCheckRequest
_Response = health_pb2.HealthCheckResponse


class Health:
    def __init__(self, is_serving: Callable[[], bool]) -> None:
        self._is_serving = is_serving
        self._closed = False

    async def Check(self, request: _Request, context: Context) -> _Response:
        if (answer := self._status(request)).status == _Response.SERVICE_UNKNOWN:
            await context.abort(grpc.StatusCode.NOT_FOUND, "There is no such service.")
        return answer

    async def List(self, request: object, context: Context) -> object:
        statuses = {name: self._status(_Request(service=name)) for name in ("", SERVICE)}
        return health_pb2.HealthListResponse(statuses=statuses)  # type: ignore[attr-defined]

    async def Watch(self, request: _Request, context: Context) -> AsyncIterator[_Response]:
        told = None
        while not self._closed:
            if (answer := self._status(request)) != told:
                yield (told := answer)
            await asyncio.sleep(0.05)

    def close_streams(self) -> None:
        self._closed = True

    def _status(self, request: _Request) -> _Response:
        if request.service not in ("", SERVICE):
            return _Response(status=_Response.SERVICE_UNKNOWN)
        return _Response(status=_Response.SERVING if self._is_serving() else _Response.NOT_SERVING)
