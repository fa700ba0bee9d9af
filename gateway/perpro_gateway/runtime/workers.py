"""A gateway as several processes. They are replicas, which share their port and their database and nothing else."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial

from perpro._service.shared_port import shared_port
from perpro._service.workers import Place, Work, running_workers
from perpro_gateway.config import GatewayConfig
from perpro_gateway.runtime.server import LAST_REQUESTS, run_gateway
from perpro_gateway.store.tables import open_store

_TIDYING_UP = 10  # seconds


@asynccontextmanager
async def run_workers(config: GatewayConfig) -> AsyncIterator[str]:
    """As `run_gateway`."""
    with shared_port(config.listen) as address:
        async with open_store(config.database):
            pass  # it is migrated here, since on SQLite a worker would not wait long for another to do that
        serve = partial(_serve, config.model_copy(update={"listen": address}))
        work = Work("gateway", serve, config.drain + LAST_REQUESTS + _TIDYING_UP)
        async with running_workers(work, config.workers, config.admin_listen):
            yield address


def _serve(config: GatewayConfig, place: Place) -> AbstractAsyncContextManager[str]:
    return run_gateway(config.model_copy(update={"admin_listen": place.admin_listen}), is_worker=True)
