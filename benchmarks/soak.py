"""A mixed load on real processes, with one fault after another. It fails on a wrong allow, a lost write or a leak.

A process that is killed forgets what it has leaked. So the gateway never is, and the sidecar only in the first
third of the run; memory is compared between the fourth tenth and the last.
"""

import argparse
import asyncio
import itertools
import json
import random
import sys
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AbstractContextManager, asynccontextmanager, nullcontext
from pathlib import Path
from statistics import median

from benchmarks.soak_load import Load
from tests.e2e.processes import Launcher
from tests.e2e.rig import WRONG_ANSWERS, Rig
from tests.federation import Federation
from tests.postgres import Postgres, running_postgres

GROWTH = 0.05
_SERVICES = ("gateway", "sidecar")

Fault = Callable[[], AbstractAsyncContextManager[object]]


def _faults(rig: Rig, postgres: Postgres | None) -> dict[str, Fault]:
    @asynccontextmanager
    async def during(fault: AbstractContextManager[object]) -> AsyncIterator[None]:
        with fault:
            yield

    @asynccontextmanager
    async def nonsense() -> AsyncIterator[None]:
        with rig.down("engine"):
            for answer in WRONG_ANSWERS:
                async with rig.in_the_engines_place(answer):
                    await asyncio.sleep(0.4)
            yield

    @asynccontextmanager
    async def crashed(server: Postgres) -> AsyncIterator[None]:
        await asyncio.to_thread(server.crash)
        yield
        await asyncio.to_thread(server.start)

    faults: dict[str, Fault] = {
        "sidecar killed": lambda: during(rig.down("sidecar")),
        "sidecar hung": lambda: during(rig.hung("sidecar")),
        "sidecar's disk full": lambda: during(rig.disk_full("sidecar")),
        "engine killed, and nonsense in its place": nonsense,
        "engine hung": lambda: during(rig.hung("engine")),
    }
    if postgres is None:
        return faults | {"gateway's disk full": lambda: during(rig.disk_full("gateway"))}
    return faults | {"database crashed": lambda: crashed(postgres), "database hung": lambda: during(postgres.frozen())}


async def _inject(rig: Rig, faults: dict[str, Fault], seconds: float) -> Counter[str]:
    began, chance, done = time.monotonic(), random.Random(1), Counter[str]()  # noqa: S311
    for name in itertools.cycle(faults):
        if (passed := time.monotonic() - began) > seconds - 15:
            break
        if name != "sidecar killed" or passed < seconds / 3 - 15:
            await asyncio.sleep(chance.uniform(3, 8))
            async with faults[name]():
                await asyncio.sleep(chance.uniform(1, 7))
            await rig.ready()
            done[name] += 1
    return done


async def _sample(rig: Rig, seconds: float) -> dict[str, list[float]]:
    samples: dict[str, list[float]] = {name: [] for name in _SERVICES}
    for _ in range(100):
        for name in _SERVICES:
            is_up = rig.processes[name].poll() is None
            samples[name].append(rig.megabytes(name) if is_up else samples[name][-1])
        await asyncio.sleep(seconds / 100)
    return samples


async def soak(folder: Path, seconds: float, postgres: Postgres | None) -> dict[str, object]:
    url = postgres and await asyncio.to_thread(postgres.new_database)
    fed, launcher = Federation(folder / "federation", url), Launcher(folder)
    # A cache that is still filling would look like a leak.
    rig = Rig(fed, launcher, sidecar={"limits": {"cache_size": 1 << 19, "inbox_items_per_sender": 100_000}})
    try:
        rig.start()
        await rig.ready()
        load = Load(fed)
        faults, samples, _ = await asyncio.gather(
            _inject(rig, _faults(rig, postgres), seconds), _sample(rig, seconds), load.run(seconds)
        )
        lost = await load.lost_writes()
    finally:
        await fed.close()
        launcher.kill_all()
    memory = {
        name: [round(median(found[at : at + 10]), 1) for at in range(0, 100, 10)] for name, found in samples.items()
    }
    is_flat = all(tenths[-1] <= tenths[3] * (1 + GROWTH) for tenths in memory.values())
    return {
        "passed": is_flat and not load.wrong and not any(lost.values()) and all(load.acknowledged.values()),
        "faults": faults,
        "answers": dict(sorted(load.answers.items())),
        "slowest answer, seconds": round(load.slowest, 1),
        "wrong answers": load.wrong[:10],
        "acknowledged": load.acknowledged,
        "lost": lost,
        "megabytes, by tenth": memory,
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--store", choices=["postgres", "sqlite"], default="postgres")
    options = parser.parse_args()
    with (
        tempfile.TemporaryDirectory() as folder,
        running_postgres() if options.store == "postgres" else nullcontext() as server,
    ):
        outcome = asyncio.run(soak(Path(folder), options.minutes * 60, server))
    print(json.dumps(outcome, indent=2))
    sys.exit(not outcome["passed"])


if __name__ == "__main__":
    main()
