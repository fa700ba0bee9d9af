"""A gateway's client of a sidecar, which the middleware shares, as it verifies over streams."""

import asyncio
import sys
from collections import Counter
from functools import partial

import grpc
import pytest
from aiohttp import web

import perpro
from perpro import Denied, ServiceError
from perpro._clients import verify_streams
from perpro._service.http import serving
from perpro.v1 import voucher_service_pb2 as pb
from perpro_cli.federation.certificates import Authority
from perpro_gateway.sidecars.client import Sidecar
from perpro_sidecar.concurrency.worker_group import WorkerGroup
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.rpc import verify_stream
from perpro_sidecar.runtime.server import run_sidecar
from tests.dishonest.lying_sidecar import GREETING, YES, LyingSidecar, unimplemented
from tests.federation import eventually
from tests.sidecar.streaming import HELD, Watch, question, until

ALLOWED = pb.VerifyResponse(decision=YES).SerializeToString()


@pytest.fixture
def store():
    return None


@pytest.fixture(autouse=True)
def _searching_often(monkeypatch):
    monkeypatch.setattr(verify_streams, "SEARCH_EVERY", 0.02)


@pytest.fixture
def watch(monkeypatch):
    return Watch(monkeypatch)


class Caller:
    def __init__(self, fed, address=None, timeout=60, tls=None):
        address = address or fed.addresses["ruote-sidecar"]
        self.sidecar = fed.closing(Sidecar(address, engine="ruote", timeout=timeout, tls=tls))
        self._credentials, self._question = fed.credentials("manager"), question(fed, fed.issue())

    async def decide(self, **changes):
        (request := pb.VerifyRequest(**changes)).MergeFrom(self._question)
        return await self.sidecar.decide(self._credentials, request)

    async def outcome(self, **changes):
        try:
            return (await self.decide(**changes)).decision.allowed
        except Denied as denial:
            return denial.message.partition("(")[2].partition(")")[0]


def settings(fed, **changes):
    changes |= {"limits": {"staleness": "1h"}}
    return fed.settings("ruote-sidecar", "engines/ruote/sidecar.toml", SidecarConfig, changes)


async def start_liar(fed, serve):
    await fed.start_sidecar()
    (liar := LyingSidecar()).lies["VerifyStream"] = serve
    await fed.start("liar", liar.serving(fed.addresses["ruote-sidecar"]))
    return liar


async def test_requests_share_messages_and_each_caller_gets_its_own_outcome(fed, watch, monkeypatch):
    await fed.start_sidecar()
    caller, sizes, take = Caller(fed), [], verify_stream.VerifyStream._take  # noqa: SLF001
    monkeypatch.setattr(verify_stream, "LIFETIME", 600)
    monkeypatch.setattr(verify_stream.VerifyStream, "_take", lambda *a: sizes.append(len(a[1].requests)) or take(*a))
    await watch.until_streamed(caller.decide)
    sizes.clear()

    def marked(number, size=0):
        return caller.decide(links=[pb.Link(rel=str(number), action="inspect", href="x" * size)])

    leaving, slow = (asyncio.create_task(caller.outcome(facts=HELD)) for _ in range(2))
    answers = await asyncio.gather(*map(marked, range(40)))
    assert [int(answer.links[0].rel) for answer in answers] == list(range(40))
    assert sizes == [42]

    leaving.cancel()
    await until(lambda: fed.audit()[-1].get("reason") == "abandoned")
    with pytest.raises(ServiceError, match="256 links filtered at most") as refusal:
        await caller.decide(links=[pb.Link()] * 257)
    with pytest.raises(ServiceError, match="limit_reached"):
        await marked(0, 5 << 20)
    answers = await asyncio.gather(*(marked(number, 60_000) for number in range(80)))
    assert [int(answer.links[0].rel) for answer in answers] == list(range(80))
    watch.go_on.set()
    assert (refusal.value.status, await slow) == (400, True)


async def test_it_follows_a_sidecar_that_is_upgraded_and_downgraded(fed, monkeypatch):
    monkeypatch.setattr(verify_stream, "LIFETIME", 0.1)
    liar, streamed = await start_liar(fed, unimplemented), []
    caller = Caller(fed, fed.addresses["liar"])

    async def noting(request, context):
        streamed.append(not hasattr(context, "peer"))

    async def is_streamed(expected):
        assert await caller.outcome() is True
        return streamed[-1] is expected

    liar.lies["Verify"] = noting
    assert [await is_streamed(False) for _ in range(10)] == [True] * 10
    del liar.lies["VerifyStream"]
    await eventually(lambda: is_streamed(True))
    liar.lies["VerifyStream"] = unimplemented
    await eventually(lambda: is_streamed(False))
    assert len(fed.audit()) == len(streamed)


async def test_no_answer_but_its_own_allows_a_request_and_none_in_doubt_is_sent_again(fed, monkeypatch):
    monkeypatch.setattr(verify_streams, "WITHOUT_STREAMS_FOR", 0)
    script, streamed = {}, []

    async def serve(requests, context):
        await context.write(pb.VerifyStreamResponse(greeting=GREETING))
        async for data in requests:
            for one in pb.VerifyStreamRequest.FromString(data).requests:
                streamed.append(case := pb.VerifyRequest.FromString(one.request).draw_id)
                if isinstance(told := script[case](one.id), grpc.StatusCode):
                    await context.abort(told, "")
                await context.write(told)

    def saying(*responses):
        return pb.VerifyStreamResponse(responses=responses)

    liar, answer = await start_liar(fed, serve), pb.StreamedResponse
    caller = Caller(fed, fed.addresses["liar"])
    others = (0, -1, 1, 1 << 40)
    cases = {
        "empty": (lambda n: saying(answer(id=n)), False),
        "others": (lambda n: saying(*(answer(id=d and n + d, response=ALLOWED) for d in others), answer(id=n)), False),
        "twice": (lambda n: saying(answer(id=n), answer(id=n, response=ALLOWED)), False),
        "unknown code": (lambda n: saying(answer(id=n, response=ALLOWED, code=99)), "UNKNOWN"),
        "unreadable": (lambda n: saying(answer(id=n, response=ALLOWED + b"\xff")), "INTERNAL"),
        "broken off": (lambda n: grpc.StatusCode.INVALID_ARGUMENT, "UNAVAILABLE"),
        "unimplemented": (lambda n: grpc.StatusCode.UNIMPLEMENTED, "UNAVAILABLE"),
        "not taken": (lambda n: pb.VerifyStreamResponse(last_id=n - 1), True),
    }
    script[""] = lambda n: saying(answer(id=n))

    async def is_streamed():
        return await caller.outcome() is False

    for case, (lie, expected) in cases.items():
        script[case] = lie
        await eventually(is_streamed)
        assert (case, await caller.outcome(draw_id=case)) == (case, expected)
    assert list(filter(None, streamed)) == list(cases)
    assert [request.draw_id for request in liar.seen if request.draw_id] == ["not taken"]


async def test_streams_that_keep_being_cut_give_way_to_single_calls(fed):
    opened = []

    async def serve(requests, context):
        opened.append(context)
        await context.write(pb.VerifyStreamResponse(greeting=GREETING))
        async for _ in requests:
            await context.abort(grpc.StatusCode.UNKNOWN, "413")

    await start_liar(fed, serve)
    caller, outcomes = Caller(fed, fed.addresses["liar"]), Counter()

    async def has_failed_twice():
        outcomes.update([await caller.outcome()])
        return outcomes["UNAVAILABLE"] == 2

    await eventually(has_failed_twice)
    before = len(opened)
    for _ in range(10):
        await asyncio.sleep(verify_streams.SEARCH_EVERY)
        assert await caller.outcome() is True
    assert len(opened) <= before + 1


async def test_a_silent_peer_is_left_for_a_new_connection(fed):
    peers, silent = [], []

    async def serve(requests, context):
        await context.write(pb.VerifyStreamResponse(greeting=GREETING))
        async for data in requests:
            if (message := pb.VerifyStreamRequest.FromString(data)).requests:
                peers.append(context.peer())
            if context.peer() not in silent:
                answers = [pb.StreamedResponse(id=one.id) for one in message.requests]
                await context.write(pb.VerifyStreamResponse(responses=answers))

    liar = await start_liar(fed, serve)
    caller = Caller(fed, fed.addresses["liar"], timeout=0.5)

    async def is_streamed():
        return await caller.outcome() is False

    await eventually(is_streamed)
    silent.append(peers[-1])
    assert await caller.outcome(draw_id="lost") == "DEADLINE_EXCEEDED"
    await eventually(is_streamed)
    assert peers[-1] not in silent
    assert not liar.has_seen("lost")


async def test_replicas_share_the_requests_and_a_rolling_restart_loses_none(fed, watch, monkeypatch):
    monkeypatch.setattr(verify_stream, "LIFETIME", 0.3)
    outcomes, logs = Counter(), {name: fed.folder / f"{name}.jsonl" for name in "ab"}

    def start(name, drain="0s"):
        return fed.start_sidecar(name=name, audit_log=str(logs[name]), drain=drain)

    def decided(name):
        return logs[name].read_text().count("\n")

    async def is_shared():
        before = decided("a"), decided("b"), watch.came["single"]
        outcomes.update([await caller.outcome() for _ in range(6)])
        return decided("a") > before[0] and decided("b") > before[1] and watch.came["single"] == before[2]

    async def load():
        while not restarting.done():
            outcomes.update([await caller.outcome()])

    await start("a", drain="1s")
    await start("b")
    caller = Caller(fed, f"{fed.addresses['a']},{fed.addresses['b']}")
    await eventually(is_shared)
    restarting = asyncio.create_task(start("a"))
    await asyncio.gather(load(), load(), load())
    await eventually(is_shared)

    assert outcomes == {True: decided("a") + decided("b")}


async def test_new_certificates_are_used_at_once_and_fail_no_request(fed, watch):
    authority = Authority.in_folder(fed.folder)
    for name, text in authority.issue(["127.0.0.1"]).items():
        (fed.folder / name).write_text(text)

    def credentials(by):
        files = by.issue(["gateway"], client=True)
        return grpc.ssl_channel_credentials(*map(str.encode, (authority.bundle, files["tls.key"], files["tls.crt"])))

    tls = {"certificate": "../../tls.crt", "key": "../../tls.key", "ca": "../../ca.crt"}
    await fed.start("ruote-sidecar", run_sidecar(settings(fed, tls=tls)))
    caller = Caller(fed, tls=credentials(authority))
    await watch.until_streamed(caller.outcome)
    slow = asyncio.create_task(caller.outcome(facts=HELD))
    await until(lambda: watch.held)

    caller.sidecar.reconnect(credentials(Authority.in_folder(fed.folder / "strangers")))
    assert await caller.outcome() == "UNAVAILABLE"
    watch.go_on.set()
    assert await slow is True
    caller.sidecar.reconnect(credentials(authority))
    await watch.until_streamed(caller.outcome)


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux deals out the connections")
async def test_a_gateway_and_a_middleware_each_use_every_worker_also_after_a_restart(fed, monkeypatch):
    monkeypatch.setattr(verify_stream, "LIFETIME", 600)
    address, workers, voucher, fed.engines = fed.reserve(), range(3), fed.issue(), ["ruote"]
    fed.addresses["ruote-sidecar"] = address

    def start(number):
        config = settings(fed, workers=len(workers), audit_log=str(fed.folder / f"{number}.jsonl"))
        return fed.start(f"worker {number}", run_sidecar(config, workers=WorkerGroup(fed.folder / "workers")))

    def decided():
        return [(fed.folder / f"{number}.jsonl").read_text().count('"Verify"') for number in workers]

    async def is_shared_evenly(server):
        before = decided()
        statuses = {(await fed.call("GET", "/activations", voucher, gateway=server)).status for _ in range(6)}
        return statuses == {200} and decided() == [count + 2 for count in before]

    async def nothing(request):
        return web.Response()

    for number in workers:
        await start(number)
    await fed.start_engine("ruote")
    await fed.start_gateway()
    app = web.Application()
    app.router.add_get("/activations", nothing)
    perpro.protect_aiohttp(
        app, sidecar=address, engine="ruote", workflow="billing", routes={"GET /activations": "inspect"}
    )
    await fed.start("service", serving(app, "127.0.0.1:0"))

    for is_restarted in (False, True):
        if is_restarted:
            await start(0)
        for server in ("gateway", "service"):
            await eventually(partial(is_shared_evenly, server), 60)
