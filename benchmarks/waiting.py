"""What 100,000 waiting processes cost a gateway that nobody calls, and how soon it learns that one has completed."""

# ruff: noqa: S608 (its statements hold only ids that it has made)

import asyncio
import functools
import json
import random
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import asyncpg
import psutil
from aiohttp import web

from benchmarks import filling, generators
from benchmarks.costs import RATE, Case, take_turns
from benchmarks.measuring import Figures, Run, spread
from benchmarks.provider import Provider, new_provider, until
from benchmarks.site import Running
from perpro._service.http import serving
from tests.postgres import running_postgres

FEW, MANY = 50, 100_000
OBSERVED = 500
REPLICAS = 3
COMPLETIONS = 10
"""Of each kind, observed and not, in each set-up."""

_Query = Callable[[str], Awaitable[Sequence[Any]]]

_IDLE_FOR = 30  # seconds: all that a gateway repeats comes round in that time, but for what it does once a minute
_UNSETTLED = """SELECT id FROM activations WHERE is_urgent AND NOT released
UNION ALL SELECT activation_id FROM observers JOIN activations ON activations.id = activation_id
WHERE ended IS NULL AND (changes > changes_told OR mark IS NULL)"""


@dataclass
class Receiver:
    url: str = ""
    completed_at: dict[str, float] = field(default_factory=dict)

    async def take(self, request: web.Request) -> web.Response:
        if (report := json.loads(await request.read())["data"])["state"] == "completed":
            self.completed_at.setdefault(report["id"], time.perf_counter())
        return web.Response(status=204)


@asynccontextmanager
async def _receiving() -> AsyncIterator[Receiver]:
    app, receiver = web.Application(), Receiver()
    app.router.add_post("/hook", receiver.take)
    async with serving(app, "127.0.0.1:0") as address:
        receiver.url = f"http://{address}/hook"
        yield receiver


@dataclass
class Crowd:
    """A provider's waiting activations."""

    provider: Provider
    receiver: Receiver
    observed: list[str] = field(default_factory=list)
    unobserved: list[str] = field(default_factory=list)

    @property
    def path(self) -> Path:
        return self.provider.site.folder / "gateway.db"

    async def query(self, statement: str) -> Sequence[Any]:
        with filling.opened(self.path) as database:
            return database.execute(statement).fetchall()

    async def gather(self, size: int, observed: int) -> None:
        async with self.provider.gateway() as gateway:
            (original,) = await self.provider.start(gateway, 1)
        await filling.copy_waiting(self.provider, self.path, original, size - 1)
        ids = [one for (one,) in await self.query("SELECT id FROM activations")]
        random.Random(1).shuffle(ids)  # noqa: S311
        self.observed, self.unobserved = ids[:observed], ids[observed:]
        async with self.provider.gateway() as gateway, self.provider.client(gateway) as client:
            for one in self.observed:
                await client.observe(self.provider.voucher, one, self.receiver.url)
        # As if an hour had passed since they subscribed.
        await self.query(
            f"UPDATE activations SET stirred_at_ms = stirred_at_ms - 3600000 WHERE {_among(self.observed)}"
        )

    async def idle(self, gateways: Sequence[Running], seconds: float, **others: Callable[[], float]) -> Figures:
        meters = {"gateway": lambda: sum(one.cpu_seconds() for one in gateways), **others}
        meters["sidecar"] = self.provider.sidecar.cpu_seconds
        requests, before = await self.provider.engine_requests(), {name: read() for name, read in meters.items()}
        await asyncio.sleep(seconds)
        shares = {name: (read() - before[name]) / seconds * 100 for name, read in meters.items()}
        return {
            **{f"{name}, % of a core": round(share, 2) for name, share in shares.items()},
            "engine requests a second": round((await self.provider.engine_requests() - requests) / seconds, 2),
            "megabytes for a gateway": round(max(one.megabytes() for one in gateways)),
        }

    async def completions(self, gateway: Running, query: _Query) -> dict[str, list[float]]:
        """Seconds from the last task's end, made in the engine, until the gateway has acted on it."""
        observed, unobserved = ([ids.pop() for _ in range(COMPLETIONS)] for ids in (self.observed, self.unobserved))
        which = _among([*observed, *unobserved])
        refs = {row["id"]: row["ref"] for row in await query(f"SELECT id, ref FROM activations WHERE {which}")}
        ended: dict[str, float] = {}
        recorded: dict[str, float] = {}

        async def complete_all() -> None:
            for one in random.sample(list(refs), len(refs)):
                await asyncio.sleep(0.3)  # so that they fall at every phase of the gateway's asking
                await self._complete(refs[one])
                ended[one] = time.perf_counter()

        async def all_are_known() -> bool:
            for (one,) in await query(f"SELECT id FROM activations WHERE state = 'completed' AND {which}"):
                recorded.setdefault(one, time.perf_counter())
            return len(recorded) == len(refs) and self.receiver.completed_at.keys() >= set(observed)

        await asyncio.gather(complete_all(), until(all_are_known, "completions to be recorded and posted", 0.05))
        for one in refs:
            if not (await self.provider.read(gateway, f"/progress/{one}"))["variables"].get("billed"):
                raise SystemExit("a completion is on record without its result")
        return {
            "on record": [recorded[one] - ended[one] for one in refs],
            "at an observer": [self.receiver.completed_at[one] - ended[one] for one in observed],
        }

    async def _complete(self, wfid: str) -> None:
        ask = self.provider.ask_engine
        for _ in ("print", "ship", "archive"):
            while not (waiting := (await ask(f"/_ruote/workitems/{wfid}"))["workitems"]):
                pass
            await ask(f"/_ruote/workitems/{waiting[0]['fei']}", "PUT", {"_proceed": "1"})


def _among(ids: Sequence[str]) -> str:
    return f"id IN ({', '.join(map(repr, ids))})"


async def _settled(query: _Query) -> None:
    async def is_settled() -> bool:
        return not await query(_UNSETTLED)

    await until(is_settled, "the gateway to catch up with its observers", 0.5)


async def _latency(run: Run, gateways: Mapping[str, tuple[Crowd, Running]]) -> dict[str, list[float]]:
    """Milliseconds for an inspection. Each round asks about another activation."""

    def inspect(crowd: Crowd, gateway: Running) -> Awaitable[generators.Sent]:
        path = f"/progress/{random.choice(crowd.unobserved)}"  # noqa: S311
        return crowd.provider.get(gateway, path, max(run.count(150), 20), 1)

    cases = {
        name: Case(functools.partial(inspect, crowd, gateway), {"gateway": gateway}, crowd.provider.site.audit_log())
        for name, (crowd, gateway) in gateways.items()
    }
    await take_turns(run, "Inspections among few and many", 20, cases)
    return {name: [1000 / rate for rate in case.found[RATE]] for name, case in cases.items()}


def _judge(run: Run, how: str, idle: Figures, delays: Mapping[str, Sequence[float]]) -> Figures:
    share, requests = idle["gateway, % of a core"], idle["engine requests a second"]
    run.target(f"Idle gateway CPU in % of a core, {how}", share, "<= 3", share <= 3)
    run.target(f"Idle engine requests a second, {how}", requests, "<= 5", requests <= 5)
    for where, seconds in delays.items():
        run.also(f"Longest time until a completion is {where} in s, {how}", max(seconds), "<= 5", max(seconds) <= 5)
    return idle | {f"seconds until a completion is {where}": spread(seconds) for where, seconds in delays.items()}


async def _one_gateway(run: Run, few: Crowd, many: Crowd, size: int, seconds: float) -> None:
    async with few.provider.gateway() as small, many.provider.gateway() as large:
        await asyncio.gather(_settled(few.query), _settled(many.query))
        at_ease, idle = await asyncio.gather(few.idle([small], seconds), many.idle([large], seconds))
        times = await _latency(run, {"few": (few, small), "many": (many, large)})
        delays = await many.completions(large, many.query)
    figures = _judge(run, how := f"{size:,} waiting, one gateway on SQLite", idle, delays)
    run.at_most(f"Inspection latency, {size:,} waiting / {FEW}", times["many"], times["few"], 1.2)
    run.figures["waiting"] = {
        f"{FEW} waiting": at_ease | {"inspection milliseconds": spread(times["few"])},
        how: figures
        | {"inspection milliseconds": spread(times["many"])}
        | {"database bytes for an activation": round(many.path.stat().st_size / size)},
    }


async def _replicas(run: Run, many: Crowd, size: int, seconds: float) -> None:
    async with AsyncExitStack() as stack:
        postgres = stack.enter_context(running_postgres(max_wal_size="8GB"))
        await filling.move_to_postgres(many.path, url := await asyncio.to_thread(postgres.new_database))
        connection = await asyncpg.connect(url)
        stack.push_async_callback(connection.close)
        gateways = [await stack.enter_async_context(many.provider.gateway(database=url)) for _ in range(REPLICAS)]
        server = psutil.Process(int((postgres.home / "data/postmaster.pid").read_text().split()[0]))

        def postgres_cpu() -> float:
            """With that of its children that have ended."""
            return sum(server.cpu_times()[:4]) + sum(sum(child.cpu_times()[:2]) for child in server.children())

        await _settled(connection.fetch)
        idle = await many.idle(gateways, seconds, PostgreSQL=postgres_cpu)
        delays = await many.completions(gateways[0], connection.fetch)
        stored = await connection.fetchval("SELECT pg_database_size(current_database())")
    figures = _judge(run, how := f"{size:,} waiting, {REPLICAS} replicas together on PostgreSQL", idle, delays)
    run.figures["waiting"][how] = figures | {"database bytes for an activation": round(stored / size)}


async def measure(run: Run) -> None:
    size, seconds = max(run.count(MANY), 2 * FEW), max(_IDLE_FOR * run.scale, 10)
    async with _receiving() as receiver, new_provider([receiver.url]) as large:
        await (many := Crowd(large, receiver)).gather(size, max(run.count(OBSERVED), 2 * COMPLETIONS))
        async with new_provider([receiver.url]) as small:
            await (few := Crowd(small, receiver)).gather(FEW, 1)
            await _one_gateway(run, few, many, size, seconds)
        await _replicas(run, many, size, seconds)
