"""Does one organisation's roster hold up another's calls, and how soon does a removal hold on another replica?

Two sidecar processes share 1,000 organisations of 100 members. One takes the rosters that are published, and the other
only follows. Each is asked about a known chain of a bystander, over and over. The hold-up is the longest such call.
"""

import asyncio
import statistics
import tempfile
import time
from collections.abc import Awaitable, Callable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack
from itertools import islice
from pathlib import Path

from benchmarks.companies import TARGET, Company, Publish, admit, publishing, store
from benchmarks.measuring import Figures, Run, spread
from benchmarks.site import Site, new_site
from perpro import Credentials, SidecarClient, Voucher, load_trust
from perpro._core.verifier import ChainVerifier, read_chain, recall_chain
from perpro._files.rosters import open_roster, read_roster
from perpro._service.process import settle_again
from tests.e2e.processes import Launcher
from tests.e2e.replica import Replica
from tests.federation import Federation, eventually
from tests.postgres import running_postgres

ORGANISATIONS, MEMBERS = 1_000, 100
CHANGES, LARGEST = 30, 12
HOLD_UP_MS, LAG_MS = 50, 1_000

Ask = Callable[[], Awaitable[bool]]


def _asking(client: SidecarClient, credentials: Credentials, voucher: Voucher) -> Ask:
    async def is_allowed() -> bool:
        decision = await client.verify(credentials, voucher, engine="ruote", workflow="billing", action="inspect")
        if decision.reason == "unavailable":
            raise SystemExit(f"a sidecar could not decide: {decision.message}")
        return decision.allowed

    return is_allowed


async def _calls_ms(streams: Mapping[str, Ask], during: Awaitable[object]) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {name: [] for name in streams}
    work = asyncio.ensure_future(during)

    async def stream(name: str) -> None:
        while not work.done() or len(times[name]) < 2:
            began = time.perf_counter()
            if not await streams[name]():
                raise SystemExit("a bystander's good voucher was refused")
            times[name].append((time.perf_counter() - began) * 1000)
            await asyncio.sleep(0.004)

    await asyncio.gather(work, *map(stream, streams))
    return times


async def _lag_ms(company: Company, leaver: int, publish: Publish, elsewhere: Ask) -> float:
    """From the acknowledgement to the first refusal, that call's round trip included."""
    await eventually(elsewhere)
    company.remove(leaver)
    if not await publish(company.roster()):
        raise SystemExit("a good roster was refused")
    acknowledged = time.perf_counter()
    while await elsewhere():
        if time.perf_counter() > acknowledged + 30:
            raise SystemExit("the removal never reached the second replica")
        await asyncio.sleep(0.002)
    return (time.perf_counter() - acknowledged) * 1000


async def _flood(publish: Publish, rosters: Iterator[str]) -> None:
    """Two at a time, so that one is always waiting for its turn."""

    async def send() -> int:
        return sum([await publish(token) for token in rosters])

    if not sum(await asyncio.gather(send(), send())):
        raise SystemExit("none of the largest rosters was taken")


def _note_lags(run: Run, name: str, lags: Sequence[float]) -> None:
    run.figures.setdefault("rosters", {}).setdefault("lag of a removal, milliseconds", {})[name] = spread(lags)
    run.also(f"Longest lag of a removal {name}, in ms", max(lags), f"< {LAG_MS}", max(lags) < LAG_MS)


def _summary(times: Sequence[float]) -> Figures:
    p99 = statistics.quantiles(times, n=100, method="inclusive")[-1]
    return {"all": spread(times), "p99": round(p99, 1), "longest": round(max(times), 1)}


async def _hold_ups(run: Run, site: Site, companies: Sequence[Company]) -> None:
    dishonest, changing, bystander = companies[0], companies[1], companies[-1]
    known = bystander.voucher(1, "clerk", site.sealing)
    clerk, changes = site.credentials(known), run.count(CHANGES)
    leavers = [(n, changing.voucher(n, "clerk", site.sealing)) for n in range(1, MEMBERS)]
    async with AsyncExitStack() as stack:
        # The follower meets every roster while it runs, and the other one meets them as it starts.
        follower = await stack.enter_async_context(site.serving("sidecar", limits={"staleness": "1m"}))
        empty, second = follower.megabytes(), await stack.enter_async_context(SidecarClient(follower.address))
        store(site.home / "sidecar.db", companies)
        largest = list(islice(dishonest.largest_rosters(), run.count(LARGEST)))
        await eventually(_asking(second, clerk, known), 120, 0.2)
        began = time.perf_counter()
        taker = await stack.enter_async_context(site.serving("sidecar"))
        first = await stack.enter_async_context(SidecarClient(taker.address))
        await eventually(first.is_ready, 120)
        start = {"seconds": round(time.perf_counter() - began, 2), "megabytes": round(taker.megabytes())}
        publish = await stack.enter_async_context(publishing(taker.address))
        streams = {"publishing": _asking(first, clerk, known), "following": _asking(second, clerk, known)}

        async def remove() -> float:
            number, voucher = leavers.pop()
            await asyncio.sleep(0.1)
            return await _lag_ms(changing, number, publish, _asking(second, clerk, voucher))

        async def change() -> None:
            for _ in run.track(range(changes), "Changing one roster"):
                await remove()

        async def flood() -> None:
            flooding, lags = asyncio.create_task(_flood(publish, iter(largest))), list[float]()
            while leavers and (not flooding.done() or len(lags) < 2):
                lags.append(await remove())
            await flooding
            _note_lags(run, "beside the largest rosters", lags)

        settle_again()  # or a garbage collection here would pass for a hold-up there
        await _calls_ms(streams, asyncio.sleep(1))
        found = {
            "no changes": await _calls_ms(streams, asyncio.sleep(changes / 6)),
            "one roster changes": await _calls_ms(streams, change()),
            "the largest rosters": await _calls_ms(streams, flood()),
        }
    run.figures["rosters"] |= {
        "starting": {**start, "megabytes with no rosters": round(empty)},
        "a bystander's calls, milliseconds": {
            case: {replica: _summary(times) for replica, times in both.items()} for case, both in found.items()
        },
    }
    longest = {case: max(map(max, both.values())) for case, both in found.items()}
    for case in ("one roster changes", "the largest rosters"):
        target = f"< {HOLD_UP_MS}; {longest['no changes']:.0f} with no changes"
        run.also(f"Longest call of a bystander, {case}, in ms", longest[case], target, longest[case] < HOLD_UP_MS)


def _checked_again(run: Run) -> None:
    """In this process, since a sidecar does not say which chains it remembers. Each member holds one."""
    with new_site() as site:
        companies = admit(site.folder, site.sealing, 10, MEMBERS)
        verifier = ChainVerifier(load_trust(site.folder / "trust.toml"), TARGET["engine"], [site.sealing])
        tokens = [one.voucher(n, "clerk", site.sealing).token for one in companies for n in range(1, MEMBERS)]

    def put(company: Company) -> None:
        verifier.rosters.put(company.name, read_roster(*open_roster(company.roster()), "a"))

    for company in companies:
        put(company)
    for token in tokens:
        read_chain(verifier, token, "clerk")
    companies[0].remove(1)
    put(companies[0])
    count = sum(recall_chain(verifier, token, "clerk") is None for token in tokens)
    run.also(f"Of {len(tokens)} remembered chains, those checked again after a removal", count, "1", count == 1)


async def _lags_ms(run: Run, name: str, postgres: str | None) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        federation, launcher = Federation(Path(folder) / "federation", postgres), Launcher(Path(folder))
        sealing, clerk = federation.sealing_key(), federation.credentials("clerk")
        (company,) = admit(federation.folder, sealing, 1, MEMBERS)
        vouchers = [(n, company.voucher(n, "clerk", sealing)) for n in range(1, run.count(CHANGES) + 1)]
        first, second = Replica(federation, launcher), Replica(federation, launcher)
        try:
            await first.start()
            await second.start()
            async with publishing(first.address) as publish:
                await publish(company.roster())
                return [
                    await _lag_ms(company, number, publish, _asking(second.client, clerk, voucher))
                    for number, voucher in run.track(vouchers, f"Removing members, on {name}")
                ]
        finally:
            await federation.close()
            launcher.kill_all()


async def measure(run: Run) -> None:
    with new_site() as site:
        await _hold_ups(run, site, admit(site.folder, site.sealing, run.count(ORGANISATIONS), MEMBERS))
    _checked_again(run)
    with running_postgres() as server:  # with its default, durable settings
        for name, url in {"SQLite": None, "PostgreSQL": await asyncio.to_thread(server.new_database)}.items():
            _note_lags(run, f"on {name}", await _lags_ms(run, name, url))
