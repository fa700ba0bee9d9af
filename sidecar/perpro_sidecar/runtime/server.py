"""Putting a sidecar together, and serving it."""

import asyncio
import secrets
import socket
import sys
import time
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import cast

import grpc
import structlog
from grpc_health.v1 import health, health_pb2_grpc
from grpc_reflection.v1alpha import reflection
from prometheus_client import Gauge

from perpro import InputError
from perpro._core.addresses import is_local
from perpro._files.command_lines import command_line
from perpro._service.admin import Admin
from perpro._service.background import repeating
from perpro._service.database import Database, DatabaseError
from perpro._service.grpc_threads import patient_threads
from perpro._service.http import serving
from perpro._service.reloading import Reloading
from perpro._service.spent import Spent
from perpro._service.tls import Identity, MutualTlsConfig, serving_context
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.audit.log import open_audit_log
from perpro_sidecar.audit.metrics import Metrics
from perpro_sidecar.concurrency.crypto_queue import one_thread
from perpro_sidecar.concurrency.stepping import Stepper
from perpro_sidecar.concurrency.worker_group import WorkerGroup
from perpro_sidecar.config import SidecarConfig, file_of
from perpro_sidecar.rpc.forward_auth import forward_auth_app
from perpro_sidecar.rpc.health import SERVICE, Health
from perpro_sidecar.rpc.routing import add_rpcs, verifying
from perpro_sidecar.rpc.verify_streams import VerifyStreams
from perpro_sidecar.runtime.reloading_service import ReloadingService
from perpro_sidecar.service_config import ServiceConfig
from perpro_sidecar.store.journal import Journal
from perpro_sidecar.store.journal_locations import leave_signposts, open_journals
from perpro_sidecar.store.ledger import forget_old_totals
from perpro_sidecar.store.revocation_list import RevocationList
from perpro_sidecar.store.rollbacks import Rollbacks
from perpro_sidecar.store.roster_list import RosterList
from perpro_sidecar.store.sent_vouchers import forget_expired
from perpro_sidecar.store.tables import note_engine, open_store, spent

# A client looks for new replicas only when a connection ends. Calls in flight go on to their end.
_AGEING = ("grpc.max_connection_age_ms", 10_000)

_IDLE = 125  # seconds: longer than proxies keep a connection, or they would send on one that is closing

_log = structlog.get_logger()


@asynccontextmanager
async def run_sidecar(
    config: SidecarConfig, clock: Callable[[], float] = time.time, workers: WorkerGroup | None = None
) -> AsyncIterator[str]:
    """Serve for the length of the block, and give the address that was bound."""
    async with AsyncExitStack() as stack:
        admin = Admin()
        tls = await stack.enter_async_context(_mutual_tls(config.tls, admin)) if config.tls else None
        audit = stack.enter_context(open_audit_log(config.audit_log, config.engine, Metrics(admin.registry), workers))
        database = await stack.enter_async_context(open_store(config.database))
        journals = stack.enter_context(open_journals(config))
        remedy = command_line("perpro", "restore", file_of(config))
        rollbacks = Rollbacks(database, config.engine, journals, remedy)
        staleness, roster_thread = config.limits.staleness, stack.enter_context(one_thread("rosters"))
        rosters = RosterList(database, config.engine, staleness, rollbacks, Stepper(roster_thread))
        revocations = RevocationList(database, config.engine, staleness, workers, rollbacks, rosters)
        # The trust file first, so that the revocations fit into the memory that parsing it has taken and left.
        crypto_thread = stack.enter_context(one_thread("crypto"))
        reloading = ReloadingService(config, database, revocations, rosters, audit, clock, crypto_thread)
        await stack.enter_async_context(rosters.following())
        await stack.enter_async_context(revocations.following())
        await stack.enter_async_context(_noting_keys(config, database, journals, reloading))
        await stack.enter_async_context(repeating("forgetting old proofs", Spent(database, spent).forget_old, 60))
        await stack.enter_async_context(repeating("forgetting expired vouchers", lambda: forget_expired(database), 60))
        await stack.enter_async_context(repeating("forgetting old totals", lambda: forget_old_totals(database), 600))
        forget_rosters = reloading.past_rosters.forget_unneeded
        await stack.enter_async_context(
            repeating("forgetting old rosters", forget_rosters, min(config.keep_records, 600))
        )
        await stack.enter_async_context(reloading.sightings.recording(lambda: reloading.service.value.verifier))
        for files in reloading.files:
            await stack.enter_async_context(files.following())
            admin.report(files)

        # Workers share a port. By default a second, unrelated server would too, and silently.
        options = [("grpc.so_reuseport", int(workers is not None)), *([_AGEING] if tls else [])]
        with patient_threads():
            server = grpc.aio.server(options=options)

        def is_serving() -> bool:
            return revocations.is_current and not admin.is_draining

        streams = VerifyStreams(verifying(reloading.current), _greeting(config, workers), is_serving)
        add_rpcs(server, reloading.current, streams)
        reporter = Health(is_serving)
        health_pb2_grpc.add_HealthServicer_to_server(cast("health.HealthServicer", reporter), server)
        reflection.enable_server_reflection([SERVICE, health.SERVICE_NAME, reflection.SERVICE_NAME], server)
        address = _bind(server, config.listen, tls)
        if config.local_listen is not None:
            _bind(server, config.local_listen, None)

        await server.start()
        stack.push_async_callback(server.stop, 5)
        if config.guarded and config.guarded.forward_auth_listen:
            await stack.enter_async_context(_forward_auth(config, config.guarded, reloading, workers))
        stack.callback(reporter.close_streams)
        stack.callback(streams.close)
        stack.callback(lambda: reloading.service.value.inbox.close_streams())

        async def is_ready() -> bool:
            return revocations.is_current

        gauge = Gauge("perpro_revocations_current", "0 while it allows nothing.", registry=admin.registry)
        gauge.set_function(lambda: revocations.is_current)
        gauge = Gauge("perpro_database_complete", "0 while it lacks what was acknowledged.", registry=admin.registry)
        gauge.set_function(lambda: rollbacks.trouble is None)
        gauge = Gauge("perpro_journal_on_disk", "0 while no journal file can be written.", registry=admin.registry)
        gauge.set_function(lambda: rollbacks.is_journal_on_disk)
        gauge = Gauge("perpro_cache_bytes", "Of remembered chains.", registry=admin.registry)
        gauge.set_function(lambda: reloading.service.value.verifier.memory.size)
        async with admin.serving(config.admin_listen, is_ready, config.drain):
            _say_where(journals)
            yield address


@asynccontextmanager
async def _forward_auth(
    config: SidecarConfig, service: ServiceConfig, reloading: ReloadingService, workers: WorkerGroup | None
) -> AsyncIterator[None]:
    """Like `listen`, it has mutual TLS unless it is on loopback."""
    address = service.forward_auth_listen or ""
    app = forward_auth_app(reloading.proxied, may_be_unbound=service.allow_unbound_proofs)
    options = {"max_field_size": 2 * config.limits.voucher_size + 8_190, "keepalive_timeout": _IDLE}
    async with AsyncExitStack() as stack:
        tls = None
        if config.tls is not None and not is_local(address):
            tls, files = serving_context(config.tls)
            await stack.enter_async_context(files.following())
        await stack.enter_async_context(serving(app, address, tls=tls, reuse_port=workers is not None, **options))
        yield


@asynccontextmanager
async def _noting_keys(
    config: SidecarConfig, database: Database, journals: list[Journal], reloading: ReloadingService
) -> AsyncIterator[None]:
    """A restored folder or backup is known by its sealing keys, and those can change while the sidecar runs."""
    noted: set[str] = set()

    async def note() -> None:
        if new := [key for key in reloading.service.value.verifier.sealing_keys if key.thumbprint not in noted]:
            await asyncio.to_thread(leave_signposts, config, new, journals)
            await note_engine(database, config.engine, thumbprints := [key.thumbprint for key in new])
            noted.update(thumbprints)

    with suppress(DatabaseError):
        await note()
    async with repeating("noting new sealing keys", note, 1):
        yield


def _greeting(config: SidecarConfig, workers: WorkerGroup | None) -> pb.StreamGreeting:
    name = secrets.token_hex(8)
    if workers is None:
        return pb.StreamGreeting(sidecar=name, worker=name, workers=1)
    return pb.StreamGreeting(sidecar=workers.name, worker=name, workers=config.workers)


def _say_where(journals: list[Journal]) -> None:
    if all(journal.is_lasting for journal in journals):
        _log.info("keeping a journal", files=[str(journal.path) for journal in journals])
    else:
        _log.warning(
            "no journal file can be written, so a rollback of the database is noticed only while this process runs",
            remedy="set `journal` to a folder on a lasting disk",
        )


@asynccontextmanager
async def _mutual_tls(config: MutualTlsConfig, admin: Admin) -> AsyncIterator[grpc.ServerCredentials]:
    def load() -> grpc.ServerCertificateConfiguration:
        own = Identity.load(config, server=True)
        return grpc.ssl_server_certificate_configuration([(own.key, own.certificate)], own.ca)

    files = Reloading("the certificate", load)
    admin.report(files)
    async with files.following():
        yield grpc.dynamic_ssl_server_credentials(files.value, lambda: files.value, require_client_authentication=True)


def _bind(server: grpc.aio.Server, address: str, tls: grpc.ServerCredentials | None) -> str:
    is_unix = address.startswith("unix:")
    if is_unix and sys.platform != "win32":
        # gRPC would unlink a live server's socket and take its place.
        with socket.socket(socket.AF_UNIX) as probe, suppress(OSError):
            probe.connect(address.removeprefix("unix:"))
            raise InputError(f"cannot listen on {address}: another server is listening there")
    try:
        port = server.add_insecure_port(address) if tls is None else server.add_secure_port(address, tls)
    except RuntimeError:
        cause = "its folder is missing or its path is too long" if is_unix else "the address is in use"
        raise InputError(f"cannot listen on {address}: {cause}") from None
    return address if is_unix else f"{address.rpartition(':')[0]}:{port}"
