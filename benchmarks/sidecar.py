"""A sidecar over gRPC, with its audit log on: beside an empty handler, under slow chains, and on two cores."""

import asyncio
import functools
import statistics
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack

from benchmarks.load import Call, calling, messages, saturate
from benchmarks.measuring import Figures, Run, ratio, spread, spreads
from benchmarks.site import Running, new_site, running_module

VOUCHERS = 1_000


async def _rates(
    run: Run, what: str, rounds: int, servers: Mapping[str, tuple[Running, Call]], asked: Sequence[bytes]
) -> tuple[dict[str, list[float]], Figures]:
    rates, costs, order = defaultdict(list), defaultdict(list), list(servers)
    for name in order:
        await saturate(*servers[name], asked)
    for _ in run.track(range(run.count(rounds)), what):
        order.reverse()
        for name in order:
            rate, cost = await saturate(*servers[name], asked)
            rates[name].append(rate)
            costs[name].append(cost)
    return rates, {"calls a second": spreads(rates), "server CPU microseconds": spreads(costs)}


async def throughput(run: Run) -> None:
    with new_site() as site:
        asked = messages(site, [site.chain()[-1] for _ in range(run.count(VOUCHERS))])
        async with (
            site.serving("sidecar") as sidecar,
            running_module("empty_server") as empty,
            calling(sidecar) as to_sidecar,
            calling(empty) as to_empty,
        ):
            servers = {"sidecar": (sidecar, to_sidecar), "empty": (empty, to_empty)}
            rates, figures = await _rates(run, "Verify beside an empty handler", 15, servers, asked * 2)
            one_by_one = {name: functools.partial(call, asked[0]) for name, (_, call) in servers.items()}
            figures["round trip microseconds"] = spreads(await run.interleave("Round trips", 1_000, one_by_one))
    run.at_least("gRPC throughput / empty handler", rates["sidecar"], rates["empty"], 0.8)
    run.figures["throughput"] = figures


async def workers(run: Run) -> None:
    """The callers need a core too. On two cores, a second worker gains only what they leave."""
    with new_site() as site:
        asked = messages(site, [site.chain()[-1] for _ in range(run.count(VOUCHERS))])
        for kind, limits in {"first sight": {"cache_size": 0}, "seen before": {}}.items():
            async with AsyncExitStack() as stack:
                servers = {}
                for count in (1, 2):
                    server = await stack.enter_async_context(site.serving("sidecar", workers=count, limits=limits))
                    servers[f"{count}"] = server, await stack.enter_async_context(calling(server, 16))
                    for _ in range(4 * (not limits)):  # so that each worker has met nearly every voucher
                        await saturate(*servers[f"{count}"], asked[1:])
                rates, figures = await _rates(run, f"One worker and two, {kind}", 8, servers, asked)
            run.figures.setdefault("workers", {})[kind] = {**figures, "two / one": ratio(rates["2"], rates["1"])}


async def slow_suite(run: Run) -> None:
    with new_site("rsa4096") as site:
        rounds, at_once = run.count(10), 4
        (known,) = messages(site, site.chain(5)[-1:])
        unseen = [site.chain()[-1] for _ in run.track(range(rounds * 35), "Signing RSA-4096 chains")]
        fresh, times, slow_calls = messages(site, unseen), defaultdict(list), []
        async with site.serving("sidecar") as sidecar, calling(sidecar) as call, calling(sidecar) as call_slowly:

            async def stream(chains: list[bytes]) -> None:
                while chains:
                    await call_slowly(chains.pop())

            async def time_one(name: str) -> None:
                began = time.perf_counter()
                await call(known)
                times[name].append((time.perf_counter() - began) * 1e6)

            await call(known)
            for number in run.track(range(rounds), "Known chains, beside new RSA-4096 ones"):
                for _ in range(500):
                    await time_one("alone")
                chains, began = fresh[number::rounds], time.perf_counter()
                streams = asyncio.gather(*(stream(chains) for _ in range(at_once)))
                while chains:
                    await time_one("beside RSA-4096")
                await streams
                slow_calls.append(len(fresh) / rounds / (time.perf_counter() - began))
    figures = spreads(times)
    tails = {name: round(statistics.quantiles(found, n=100)[-1]) for name, found in times.items()}
    slowed = figures["beside RSA-4096"]["median"] / figures["alone"]["median"]
    run.figures["slow suite"] = {"microseconds": figures, "p99": tails, "RSA-4096 chains a second": spread(slow_calls)}
    run.also("Known chains beside new RSA-4096 ones / alone", slowed, "<= 2", slowed <= 2)
