"""Putting a sidecar together, and serving it."""

import socket
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import cast

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection

from perpro import InputError
from perpro._service.background import repeating
from perpro._service.spent import Spent
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceServicer, add_VoucherServiceServicer_to_server
from perpro_sidecar.audit import open_audit_log
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.generations import Generations
from perpro_sidecar.revocation_list import RevocationList
from perpro_sidecar.tables import open_store, spent

_SERVICE = pb.DESCRIPTOR.services_by_name["VoucherService"].full_name


@asynccontextmanager
async def run_sidecar(config: SidecarConfig, clock: Callable[[], float] = time.time) -> AsyncIterator[str]:
    """Serve for the length of the block, and give the address that was bound."""
    async with AsyncExitStack() as stack:
        audit = stack.enter_context(open_audit_log(config.audit_log, config.engine))
        database = await stack.enter_async_context(open_store(config.database))
        revocations = RevocationList(database, config.engine, config.limits.staleness)
        await stack.enter_async_context(revocations.following())
        await stack.enter_async_context(repeating("forgetting old proofs", Spent(database, spent).forget_old, 60))
        generations = Generations(config, database, revocations, audit, clock)
        await stack.enter_async_context(generations.service.following())

        # By default a second server would silently share the port.
        server = grpc.aio.server(options=[("grpc.so_reuseport", 0)])
        add_VoucherServiceServicer_to_server(cast("VoucherServiceServicer", generations), server)
        report_health = _add_health(server, revocations)
        reflection.enable_server_reflection([_SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
        address = _bind(server, config.listen)

        await report_health()
        await stack.enter_async_context(repeating("reporting health", report_health, 0.2))
        await server.start()
        stack.push_async_callback(server.stop, 5)
        stack.callback(lambda: generations.service.value.inbox.close_streams())
        yield address


def _add_health(server: grpc.aio.Server, revocations: RevocationList) -> Callable[[], Awaitable[None]]:
    servicer = health.aio.HealthServicer()
    health_pb2_grpc.add_HealthServicer_to_server(servicer, server)
    reported = None

    async def report() -> None:
        nonlocal reported
        if revocations.is_current != reported:
            reported = revocations.is_current
            status = health_pb2.HealthCheckResponse.SERVING if reported else health_pb2.HealthCheckResponse.NOT_SERVING
            for name in ("", _SERVICE):
                await servicer.set(name, status)

    return report


def _bind(server: grpc.aio.Server, address: str) -> str:
    is_unix = address.startswith("unix:")
    if is_unix:
        # gRPC would unlink a live server's socket and take its place.
        with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
            probe.connect(address.removeprefix("unix:"))
            raise InputError(f"cannot listen on {address}: another server is listening there")
    try:
        port = server.add_insecure_port(address)
    except RuntimeError:
        cause = "its folder is missing or its path is too long" if is_unix else "the address is in use"
        raise InputError(f"cannot listen on {address}: {cause}") from None
    return address if is_unix else f"{address.rpartition(':')[0]}:{port}"
