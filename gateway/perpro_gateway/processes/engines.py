"""Each configured engine, with its sidecar, adapter and definitions."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from perpro import InputError
from perpro._core.encoding import load_exact, parse_json
from perpro._files.text import read_text
from perpro._service.admin import Admin
from perpro._service.background import repeating
from perpro._service.database import Database
from perpro_gateway.adapters import adapter_for
from perpro_gateway.adapters.contract import Adapter
from perpro_gateway.config import GatewayConfig
from perpro_gateway.processes.connections import connect
from perpro_gateway.processes.tracker import Tracker
from perpro_gateway.processes.webhooks import Webhooks
from perpro_gateway.sidecars.client import Sidecar
from perpro_gateway.store.records import Records


@dataclass(frozen=True, slots=True)
class ConnectedEngine:
    sidecar: Sidecar
    adapter: Adapter
    tracker: Tracker


@asynccontextmanager
async def connect_engine(
    config: GatewayConfig, name: str, database: Database, admin: Admin
) -> AsyncIterator[ConnectedEngine]:
    settings = config.engines[name]
    async with AsyncExitStack() as stack:
        sidecar, http = await stack.enter_async_context(connect(name, settings, admin))
        adapter = adapter_for(settings.kind)(settings, http)
        adapter.definitions = {flow: read_definition(path, adapter) for flow, path in settings.definitions.items()}
        records = Records(database)
        tracker = Tracker(name, adapter, records, config.launch_timeout)
        await stack.enter_async_context(repeating(f"following starts on {name}", tracker.sweep_starts_and_ends, 0.2))
        await stack.enter_async_context(repeating(f"sweeping {name}", tracker.sweep_all, config.sweep_interval))
        webhooks = Webhooks(name, config.webhooks, database, sidecar, tracker)
        await stack.enter_async_context(webhooks.running())
        yield ConnectedEngine(sidecar, adapter, tracker)


def read_definition(path: Path, adapter: Adapter) -> Any:
    text = read_text(path)
    try:
        parse_json(text)  # for its stricter checks
        definition = load_exact(text)
        adapter.check_definition(definition, definition)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return definition
