"""How long after one replica acknowledges a revocation does another refuse the voucher?

Two sidecar processes share a database. For each voucher: the second allows it, the first revokes it, and
the second is asked again without pause. The lag runs from the acknowledgement to the first refusal, so it
includes that last call's round trip.
"""

import asyncio
import secrets
import statistics
import tempfile
import time
from pathlib import Path

from benchmarks.measuring import Run, spread
from tests.e2e.processes import Launcher
from tests.e2e.replica import Replica
from tests.federation import Federation
from tests.postgres import running_postgres

SAMPLES = 1_000
TARGET_MS = 100


async def lags_ms(run: Run, store: str, postgres: str | None) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        federation, launcher = Federation(Path(folder) / "federation", postgres), Launcher(Path(folder))
        first, second = Replica(federation, launcher), Replica(federation, launcher)
        try:
            await first.start()
            await second.start()
            return [
                await one_lag_ms(federation, first, second)
                for _ in run.track(range(run.count(SAMPLES)), f"Revoking, on {store}")
            ]
        finally:
            await federation.close()
            launcher.kill_all()


async def one_lag_ms(federation: Federation, first: Replica, second: Replica) -> float:
    voucher = federation.issue("clerk")
    if await second.decide(voucher) is not None:
        raise SystemExit("a good voucher was refused")
    await asyncio.sleep(secrets.randbelow(25) / 1000)  # or each revocation would fall at one phase of a poll
    await first.client.revoke(federation.credentials("manager"), voucher)
    acknowledged = time.perf_counter()
    here = asyncio.create_task(first.decide(voucher))
    while await second.decide(voucher) != "revoked":
        if time.perf_counter() > acknowledged + 30:
            raise SystemExit("the revocation never reached the second replica")
    lag = time.perf_counter() - acknowledged
    if await here != "revoked":
        raise SystemExit("the acknowledging replica did not refuse at once")
    return lag * 1000


async def measure(run: Run) -> None:
    with running_postgres() as server:  # with its default, durable settings
        for store, url in {"SQLite": None, "PostgreSQL": await asyncio.to_thread(server.new_database)}.items():
            lags = await lags_ms(run, store, url)
            p99 = statistics.quantiles(lags, n=100, method="inclusive")[-1]
            run.figures.setdefault("revocation lag, milliseconds", {})[store] = spread(lags)
            run.also(f"Revocation lag on {store}, p99 in ms", p99, f"<= {TARGET_MS}", p99 <= TARGET_MS)
