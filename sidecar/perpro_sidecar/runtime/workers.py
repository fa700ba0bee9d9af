"""A sidecar as several processes."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, ExitStack, asynccontextmanager
from functools import partial

from perpro._service.shared_port import shared_port
from perpro._service.workers import Place, Work, running_workers
from perpro_sidecar.concurrency.worker_group import WorkerGroup
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.runtime.server import run_sidecar

_LAST_CALLS = 10  # seconds


@asynccontextmanager
async def run_workers(config: SidecarConfig) -> AsyncIterator[str]:
    """As `run_sidecar`."""
    with ExitStack() as ports:
        shared: dict[str, object] = {
            "listen": ports.enter_context(shared_port(config.listen)),
            "local_listen": config.local_listen and ports.enter_context(shared_port(config.local_listen)),
        }
        if config.guarded and (address := config.guarded.forward_auth_listen):
            held = {"forward_auth_listen": ports.enter_context(shared_port(address))}
            shared["service" if config.service else "envoy"] = config.guarded.model_copy(update=held)
        work = Work("sidecar", partial(_serve, config.model_copy(update=shared)), config.drain + _LAST_CALLS)
        async with running_workers(work, config.workers, config.admin_listen):
            yield str(shared["listen"])


def _serve(config: SidecarConfig, place: Place) -> AbstractAsyncContextManager[str]:
    own = config.model_copy(update={"admin_listen": place.admin_listen})
    return run_sidecar(own, workers=WorkerGroup(place.folder / "workers"))
