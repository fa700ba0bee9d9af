"""Each configured engine, with its sidecar, adapter and definitions."""

from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import structlog

from perpro import Denied, InputError, Reason
from perpro._core.encoding import load_exact, parse_json
from perpro._core.errors import quote
from perpro._files.text import read_text
from perpro._service.admin import Admin
from perpro._service.background import repeating
from perpro._service.database import Database
from perpro._service.draws import Draws
from perpro_gateway.adapters import adapter_for
from perpro_gateway.adapters.contract import Adapter
from perpro_gateway.adapters.service import ServiceSettings
from perpro_gateway.config import GatewayConfig
from perpro_gateway.processes.connections import connect
from perpro_gateway.processes.glances import Glances
from perpro_gateway.processes.looks import POLL, Looks
from perpro_gateway.processes.record_keys import RecordKeys
from perpro_gateway.processes.recorder import Recorder
from perpro_gateway.processes.tracker import Tracker
from perpro_gateway.processes.watcher import TURNS, Watcher
from perpro_gateway.processes.webhooks import Webhooks
from perpro_gateway.sidecars.client import Sidecar
from perpro_gateway.store.entries import LEASE, Entries
from perpro_gateway.store.expiry import Expiry
from perpro_gateway.store.given_values import GivenValues
from perpro_gateway.store.plain_rows import seal_plain_rows
from perpro_gateway.store.records import Records
from perpro_gateway.store.schedule import Pace, Schedule
from perpro_gateway.store.turns import Turns

_KEYS_INTERVAL = 60  # seconds

_log = structlog.get_logger()


@dataclass(frozen=True, slots=True)
class ConnectedEngine:
    name: str
    sidecar: Sidecar
    adapter: Adapter
    tracker: Tracker
    glances: Glances
    keys: RecordKeys
    records: Records
    given: GivenValues
    entries: Entries
    recorder: Recorder
    draws: Draws
    service_url: str | None = None
    """Set if the engine is only a sidecar: where callers reach the service that it protects."""

    def refusal(self) -> Denied | None:
        """For a request about activations or deployments, if the engine has none."""
        if self.service_url is None:
            return None
        message = (
            f"The voucher is for {quote(self.name)}, which is a service with no activations or deployments here. "
            f"Send your request to {self.service_url}."
        )
        return Denied(Reason.WRONG_TARGET, message)


@asynccontextmanager
async def connect_engine(
    config: GatewayConfig, name: str, database: Database, admin: Admin
) -> AsyncIterator[ConnectedEngine]:
    settings = config.engines[name]
    async with AsyncExitStack() as stack:
        sidecar, http = await stack.enter_async_context(connect(name, settings, admin))
        adapter = adapter_for(settings.kind)(settings, http)
        adapter.definitions = {flow: read_definition(path, adapter) for flow, path in settings.definitions.items()}
        keys = RecordKeys(name, sidecar, database)
        stays_counted = partial(_log.error, "a request without effect stays counted in its voucher's totals")
        draws = Draws(sidecar.give_back, stays_counted)
        schedule = Schedule(database, name, Pace(config.webhooks.interval, config.sweep_interval))
        records, entries = Records(database, keys, schedule.pace), Entries(database, keys)
        tracker, glances = (
            Tracker(adapter, records, entries, schedule, config.launch_timeout),
            Glances(adapter, schedule),
        )
        recorder = Recorder(name, records, entries)
        for part in (keys, draws, recorder):
            stack.push_async_callback(part.close)
        url = settings.url if isinstance(settings, ServiceSettings) else None
        given = GivenValues(database, keys)
        engine = ConnectedEngine(
            name, sidecar, adapter, tracker, glances, keys, records, given, entries, recorder, draws, url
        )
        if url is None:
            await stack.enter_async_context(_following(engine, schedule, config, database))
        yield engine


@asynccontextmanager
async def _following(
    engine: ConnectedEngine, schedule: Schedule, config: GatewayConfig, database: Database
) -> AsyncIterator[None]:
    name, tracker, pace = engine.name, engine.tracker, schedule.pace
    webhooks = Webhooks(schedule, config.webhooks, database, engine.sidecar, engine.records, tracker, engine.keys)
    looks = Looks(schedule, engine.records, tracker, webhooks.wake)
    watcher = Watcher(engine.adapter, schedule, Turns(database, name, TURNS), engine.glances, looks, config.sweep_rate)
    expiry = Expiry(database, name, config.keep_finished) if config.keep_finished else None
    async with (
        _keeping_records(name, engine.keys, engine.entries, webhooks, database, config.sweep_interval),
        repeating(f"expiring activations of {name}", expiry.sweep, config.sweep_interval) if expiry else nullcontext(),
        repeating(f"closing entries of {name}", engine.recorder.sweep, LEASE / 5),
        webhooks.running(),
        aclosing(looks),
        repeating(f"looking at instances of {name}", looks.take_urgent, POLL, pace.wake),
        repeating(f"asking {name} for news", watcher.ask_for_news, watcher.news_pause),
        repeating(f"sweeping {name}", watcher.do_routine, watcher.routine_pause),
    ):
        yield


@asynccontextmanager
async def _keeping_records(
    name: str, keys: RecordKeys, entries: Entries, webhooks: Webhooks, database: Database, interval: int
) -> AsyncIterator[None]:
    is_all_sealed = False

    async def tidy() -> None:
        nonlocal is_all_sealed
        if (key := await keys.current()) is None:
            is_all_sealed = False
            return
        if not is_all_sealed:
            await seal_plain_rows(database, name, key)
            await webhooks.blind_digests()
            is_all_sealed = True
        if key.keep_for > 0:
            await entries.forget_old(name, key.keep_for)

    async with (
        repeating(f"following the record keys of {name}", keys.refresh, _KEYS_INTERVAL),
        repeating(f"tidying the records of {name}", tidy, interval),
    ):
        yield


def read_definition(path: Path, adapter: Adapter) -> Any:
    text = read_text(path)
    try:
        parse_json(text)  # for its stricter checks
        definition = load_exact(text)
        adapter.check_definition(definition, definition)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return definition
