"""Decisions a second on one core, each with its record: a sidecar beside Cerbos and an empty handler."""

import dataclasses
import json
import os
from collections.abc import Iterator
from contextlib import AsyncExitStack, contextmanager, suppress

import grpc

from benchmarks import cerbos_server, generators
from benchmarks.costs import RATE, Case, take_turns
from benchmarks.load import VERIFY, messages
from benchmarks.measuring import Run, ratio
from benchmarks.provider import VARIABLES
from benchmarks.site import DecisionLog, Running, Site, new_site, running_module
from perpro import Condition
from perpro.v1 import voucher_service_pb2 as pb

IN_FLIGHT = 32
IN_A_MESSAGE = 16

_FRAMING = 5  # bytes before each gRPC message


@contextmanager
def _on_core(number: int) -> Iterator[None]:
    """A process that is started in the block stays on that core, with all its threads."""
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < 2:
        raise SystemExit("This benchmark needs two cores: one for the server, and one for its callers.")
    os.sched_setaffinity(0, [cores[number]])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


async def _answer(server: Running, method: str, message: bytes) -> bytes:
    async with grpc.aio.insecure_channel(server.address, [("grpc.enable_http_proxy", 0)]) as channel:
        return await channel.unary_unary(method)(message)


async def _one_by_one(server: Running, method: str, message: bytes, count: int, log: DecisionLog | None) -> Case:
    """h2load shows no answer. The log says that each was an allow, and their size that none was an error."""
    size = _FRAMING + len(await _answer(server, method, message))

    async def send() -> generators.Sent:
        sent, answered = await generators.call(server.address, method, [message], count, IN_FLIGHT)
        if answered != count * size:
            raise SystemExit(f"the answers to {method} were not all alike")
        return sent

    return Case(send, {"server": server}, log)


async def _streamed(sidecar: Running, message: bytes, count: int, together: int, log: DecisionLog) -> Case:
    """One stream, on which `together` requests share each message. Each is decided and recorded by itself."""
    asked = [pb.StreamedRequest(id=number + 1, request=message) for number in range(count)]
    batches = (pb.VerifyStreamRequest(requests=asked[first : first + together]) for first in range(0, count, together))
    sent_as, size = [batch.SerializeToString() for batch in batches], len(await _answer(sidecar, VERIFY, message))

    async def send() -> generators.Sent:
        sent, answered = await generators.call(sidecar.address, f"{VERIFY}Stream", sent_as, 1, 1)
        if answered < count * size:
            raise SystemExit("some requests on the stream got no answer")
        return dataclasses.replace(sent, requests=count)

    return Case(send, {"server": sidecar}, log)


def _with_condition(site: Site) -> bytes:
    (message,) = messages(site, site.chain(caveats=[Condition("amount", at_most=10_000)])[-1:])
    request = pb.VerifyRequest.FromString(message)
    request.action, request.facts.variables = "start", json.dumps(VARIABLES)
    return request.SerializeToString()


async def _check_that_it_refuses(cerbos: Running, log: DecisionLog) -> None:
    for request in (*cerbos_server.bad_requests(), cerbos_server.good_request()):
        with suppress(grpc.aio.AioRpcError):
            await _answer(cerbos, cerbos_server.CHECK, request)
    await log.expect(1)


async def measure(run: Run) -> None:
    count = max(run.count(2_000) // IN_A_MESSAGE, 25) * IN_A_MESSAGE
    async with AsyncExitStack() as stack:
        site = stack.enter_context(new_site())
        with _on_core(0):
            cerbos = await stack.enter_async_context(cerbos_server.serving(site.folder / "cerbos"))
            sidecar = await stack.enter_async_context(site.serving("sidecar"))
            empty = await stack.enter_async_context(running_module("empty_server"))
        audit, decisions = site.audit_log(), cerbos_server.decision_log(site.folder / "cerbos")
        await _check_that_it_refuses(cerbos, decisions)
        (message,) = messages(site, site.chain()[-1:])
        cases = {
            "Cerbos": await _one_by_one(cerbos, cerbos_server.CHECK, cerbos_server.good_request(), count, decisions),
            "empty handler": await _one_by_one(empty, VERIFY, message, count, None),
            "one by one": await _one_by_one(sidecar, VERIFY, message, count, audit),
            "one by one, with a condition": await _one_by_one(sidecar, VERIFY, _with_condition(site), count, audit),
            "over a stream": await _streamed(sidecar, message, 2 * count, IN_A_MESSAGE, audit),
            "over a stream, 4 in a message": await _streamed(sidecar, message, 2 * count, 4, audit),
            "over a stream, 1 in a message": await _streamed(sidecar, message, count, 1, audit),
        }
        with _on_core(-1):
            figures = run.figures["beside Cerbos"] = await take_turns(run, "Verify beside Cerbos", 12, cases)
    rates = {name: case.found[RATE] for name, case in cases.items()}
    theirs = rates.pop("Cerbos")
    run.at_least("Verify calls a second / Cerbos, one by one", rates.pop("one by one"), theirs, 1.1)
    streamed = f"Verify calls a second / Cerbos, over a stream with {IN_A_MESSAGE} in a message"
    run.at_least(streamed, rates.pop("over a stream"), theirs, 2.5)
    figures["calls a second / Cerbos"] = {name: ratio(ours, theirs) for name, ours in rates.items()}
