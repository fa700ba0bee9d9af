"""What else it takes to size a provider: a start, a process's whole life, PostgreSQL, and a second gateway worker."""

import asyncio
import functools
import time
from collections.abc import Awaitable, Callable

from benchmarks import generators
from benchmarks.costs import RATE, Case, take_turns
from benchmarks.measuring import Run, ratio
from benchmarks.provider import VARIABLES, Provider, new_provider, until
from benchmarks.proxy import CALLERS
from benchmarks.site import Running
from perpro import GatewayClient, State
from tests.postgres import running_postgres

_TASKS = 3


async def _start(provider: Provider, client: GatewayClient) -> str:
    return (await client.start(provider.voucher, VARIABLES)).id


async def _life(provider: Provider, client: GatewayClient) -> None:
    """A start, three tasks that are each listed and completed, and an inspection for the result."""
    voucher, one = provider.voucher, await _start(provider, client)
    for _ in range(_TASKS):
        while not (tasks := [task async for task in client.tasks(voucher, one)]):  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        await client.complete(voucher, one, tasks[0].id)
    while (await client.inspect(voucher, one)).state is not State.COMPLETED:  # noqa: ASYNC110
        await asyncio.sleep(0.01)


def _case(
    provider: Provider, gateway: Running, work: Callable[[Provider, GatewayClient], Awaitable[object]], each: int
) -> Case:
    """The callers are in Python, so only the CPU times mean anything."""

    async def caller(client: GatewayClient) -> None:
        for _ in range(each):
            await work(provider, client)

    async def is_quiet() -> bool:
        before = gateway.cpu_seconds()
        await asyncio.sleep(1.5)
        return gateway.cpu_seconds() - before < 0.06

    async def send() -> generators.Sent:
        began, cpu = time.perf_counter(), time.process_time()
        async with provider.client(gateway) as client:
            await asyncio.gather(*(caller(client) for _ in range(CALLERS)))
        sent = generators.Sent(each * CALLERS, time.perf_counter() - began, time.process_time() - cpu)
        await until(is_quiet, "the gateway to do what follows a start or an end")
        return sent

    return Case(send, {"gateway": gateway, "sidecar": provider.sidecar})


async def _changes(run: Run, provider: Provider) -> None:
    async with provider.gateway(database="sqlite:///changes.db") as gateway:
        cases = {
            "a start": _case(provider, gateway, _start, max(round(8 * run.scale), 1)),
            "a whole life": _case(provider, gateway, _life, max(round(2 * run.scale), 1)),
        }
        run.figures["sizing"] |= await take_turns(run, "Starts and whole lives", 4, cases)


async def _reads(run: Run, provider: Provider) -> None:
    with running_postgres() as postgres:  # with its default, durable settings
        async with (
            provider.gateway(database="sqlite:///one.db") as one,
            provider.gateway(database="sqlite:///two.db", workers=2) as two,
            provider.gateway(database=await asyncio.to_thread(postgres.new_database)) as on_postgres,
        ):
            cases, count = {}, max(run.count(640), 96)
            for name, gateway in {"GET": one, "GET, two workers": two, "GET on PostgreSQL": on_postgres}.items():
                (activation,) = await provider.start(gateway, 1)
                get = functools.partial(provider.get, gateway, f"/activations/{activation}", count, CALLERS)
                servers = {"gateway": gateway, "sidecar": provider.sidecar, "engine": provider.engine}
                cases[name] = Case(get, servers, provider.site.audit_log())
            run.figures["sizing"] |= await take_turns(run, "Two workers, and PostgreSQL", 8, cases)
    run.figures["sizing"]["two workers / one"] = ratio(cases["GET, two workers"].found[RATE], cases["GET"].found[RATE])


async def measure(run: Run) -> None:
    run.figures["sizing"] = {}
    async with new_provider() as provider:
        await _reads(run, provider)
        await _changes(run, provider)
