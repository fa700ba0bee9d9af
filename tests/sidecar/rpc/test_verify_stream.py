"""The sidecar's side of VerifyStream, with a client that is written from the proto file."""

import asyncio
import itertools

import grpc
import pytest

from perpro import Credentials
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.rpc import verify_stream, verify_streams
from tests.federation import eventually
from tests.sidecar.streaming import HELD, Watch, question, until

CODES = {code.value[0]: code.name for code in grpc.StatusCode}


@pytest.fixture
def store():
    return None


@pytest.fixture(autouse=True)
def _streams_last(monkeypatch):
    monkeypatch.setattr(verify_stream, "LIFETIME", 600)


class Stream:
    def __init__(self, sidecar):
        self.call, self.ids, self.messages = sidecar.stub.VerifyStream(), itertools.count(1), []

    async def send(self, *requests, abandoned=(), **each):
        data = [one if isinstance(one, bytes) else one.SerializeToString() for one in requests]
        streamed = [pb.StreamedRequest(id=next(self.ids), request=one, **each) for one in data]
        await self.call.write(pb.VerifyStreamRequest(requests=streamed, abandoned=abandoned))
        return [one.id for one in streamed]

    async def read(self):
        self.messages.append(await self.call.read())
        return self.messages[-1]

    async def answers(self, ids):
        while set(ids) - set(found := {one.id: one for message in self.messages for one in message.responses}):
            await self.read()
        return [found[number] for number in ids]

    async def outcomes(self, ids):
        decisions = [(one.code, pb.VerifyResponse.FromString(one.response).decision) for one in await self.answers(ids)]
        return [CODES[code] if code else decision.allowed or decision.reason for code, decision in decisions]


async def test_each_request_is_answered_and_recorded_as_a_single_call_is(fed, sidecar):
    voucher, stream = fed.delegate(fed.issue("accountant"), "clerk", ["inspect"]), Stream(sidecar)
    requests = [
        question(fed, voucher, links=[pb.Link(rel="a", action="inspect"), pb.Link(rel="b", action="abort")]),
        question(fed, voucher, who=Credentials("clerk", "wrong")),
        question(fed, voucher, who=fed.credentials("manager")),
        question(fed, voucher, "abort"),
        question(fed, voucher, links=[pb.Link()] * 257),
        question(fed, voucher, facts=pb.Facts(variables="{")),
        pb.VerifyRequest(),
        question(fed, fed.issue("accountant")),
    ]

    def plain(code, message, response):
        response.decision.ClearField("id")
        return code, message, response

    async def single(request):
        try:
            return plain("OK", "", await sidecar.stub.Verify(request))
        except grpc.aio.AioRpcError as error:
            return plain(error.code().name, error.details(), pb.VerifyResponse())

    expected = [await single(request) for request in requests]
    unreadable, *answers = await stream.answers(await stream.send(b"\x12\x01\xff", *requests))

    assert (CODES[unreadable.code], unreadable.response) == ("UNKNOWN", b"")
    assert [plain(CODES[a.code], a.message, pb.VerifyResponse.FromString(a.response)) for a in answers] == expected
    assert {(code, one.decision.allowed) for code, _, one in expected} == {
        ("OK", True),
        ("OK", False),
        ("INVALID_ARGUMENT", False),
    }
    records = [str(record | {"time": "", "decision_id": ""}) for record in fed.audit()]
    assert sorted(records[: len(requests)]) == sorted(records[len(requests) :])
    assert stream.messages[0].greeting.workers == 1
    assert max(len(message.responses) for message in stream.messages) > 1


async def test_nothing_is_decided_for_the_stream_as_a_whole(fed, sidecar):
    stream, short, other = Stream(sidecar), fed.issue("clerk", valid_for="1h"), fed.issue("clerk")

    async def outcome(voucher, **each):
        return (await stream.outcomes(await stream.send(question(fed, voucher), **each)))[0]

    assert await outcome(short, traceparent=f"00-{'a' * 32}-{'b' * 16}-01") is True
    assert await outcome(other) is True
    assert [record.get("trace_id") for record in fed.audit()] == ["a" * 32, None]
    await sidecar.revoke(fed.credentials("manager"), other)
    assert await outcome(other) == pb.REASON_REVOKED
    fed.ahead = 7_200
    assert await outcome(short) == pb.REASON_EXPIRED
    fed.edit_trust({"principals": {"clerk": {"require_dpop": True}}})
    assert await outcome(fed.issue("clerk")) == pb.REASON_BAD_CREDENTIALS


async def test_a_slow_request_holds_up_no_other_and_can_be_abandoned(fed, monkeypatch):
    stream = Stream(await fed.start_sidecar(limits={"calls_in_flight": 3}))
    watch, quick, slow = Watch(monkeypatch), question(fed, fed.issue()), question(fed, fed.issue(), facts=HELD)

    first, second, third = await stream.send(slow, slow, quick)
    assert await stream.outcomes([third]) == [True]
    _, surplus = await stream.send(slow, quick)
    assert await stream.outcomes([surplus]) == [pb.REASON_UNAVAILABLE]
    await stream.send(abandoned=[first, first, third, 999])
    assert await stream.outcomes([first]) == ["CANCELLED"]
    assert await stream.outcomes(await stream.send(slow, timeout_ms=1)) == ["DEADLINE_EXCEEDED"]
    answered = [one.id for message in stream.messages for one in message.responses]
    assert (len(answered), second in answered) == (len(set(answered)), False)

    stream.call.cancel()
    await until(lambda: [record.get("reason") for record in fed.audit()].count("abandoned") >= watch.held)
    assert sum(record["allowed"] for record in fed.audit()) == 1


async def test_a_sidecar_that_stops_answers_what_it_took_and_decides_no_more(fed, sidecar, monkeypatch):
    watch, stream = Watch(monkeypatch), Stream(sidecar)
    taken = await stream.send(question(fed, fed.issue(), facts=HELD))
    await until(lambda: watch.held)

    stopping = asyncio.create_task(fed.stop("ruote-sidecar"))
    await stream.read()
    assert [(await stream.read()).last_id] == taken
    await stream.send(question(fed, fed.issue()))
    watch.go_on.set()

    assert await stream.outcomes(taken) == [True]
    await stream.call.done_writing()
    assert await stream.read() is grpc.aio.EOF
    await stopping
    assert len(fed.audit()) == 1


async def test_a_sidecar_that_drains_sends_its_streams_elsewhere_and_still_takes_single_calls(fed):
    sidecar = await fed.start_sidecar(drain="10m")
    await (stream := Stream(sidecar)).read()

    draining = asyncio.create_task(fed.stop("ruote-sidecar"))
    assert (await stream.read()).HasField("last_id")
    with pytest.raises(grpc.aio.AioRpcError, match="takes no streams now"):
        await Stream(sidecar).read()
    assert (await sidecar.stub.Verify(question(fed, fed.issue()))).decision.allowed

    stream.call.cancel()
    draining.cancel()
    await asyncio.wait([draining])


@pytest.mark.parametrize(("ids", "cause"), [([0], "greater"), ([2, 2], "greater"), (range(1, 1_002), "at most")])
async def test_a_message_against_the_rules_ends_the_stream(sidecar, ids, cause):
    call = sidecar.stub.VerifyStream([pb.VerifyStreamRequest(requests=[pb.StreamedRequest(id=one) for one in ids])])

    with pytest.raises(grpc.aio.AioRpcError, match=rf"(?s)INVALID_ARGUMENT.*{cause}"):
        [message async for message in call]


async def test_streams_are_few_and_an_idle_one_is_ended(sidecar, monkeypatch):
    monkeypatch.setattr(verify_streams, "MOST_STREAMS", 2)
    monkeypatch.setattr(verify_stream, "LINGER", 0)
    await (first := Stream(sidecar)).read()
    with monkeypatch.context() as patch:
        patch.setattr(verify_stream, "LIFETIME", 0)
        assert [message.HasField("last_id") async for message in Stream(sidecar).call] == [False, True]

    async def opened():
        try:
            await (stream := Stream(sidecar)).read()
        except grpc.aio.AioRpcError:
            return None
        return stream

    second = await eventually(opened)
    with pytest.raises(grpc.aio.AioRpcError, match="RESOURCE_EXHAUSTED"):
        await Stream(sidecar).read()
    assert not first.call.done()
    assert not second.call.done()


@pytest.mark.parametrize("limit", [("MOST_HELD", 3), ("MOST_BYTES_HELD", 25_000)])
async def test_a_stream_that_holds_its_limit_is_not_read(fed, sidecar, monkeypatch, limit):
    monkeypatch.setattr(verify_stream, *limit)
    watch, stream, other = Watch(monkeypatch), Stream(sidecar), Stream(sidecar)

    ids = await stream.send(*[question(fed, fed.issue(), facts=HELD, links=[pb.Link(href="x" * 10_000)])] * 10)
    await until(lambda: watch.held)
    assert await other.outcomes(await other.send(question(fed, fed.issue()))) == [True]
    assert watch.held == 3
    watch.go_on.set()
    assert await stream.outcomes(ids) == [True] * 10


async def test_a_client_that_does_not_read_is_not_read_either(fed, sidecar, monkeypatch):
    monkeypatch.setattr(verify_stream, "MOST_BYTES_HELD", 1 << 20)
    large = question(fed, fed.issue(), links=[pb.Link(action="inspect", href="x" * 1_500_000)])
    stream, count = Stream(sidecar), 24

    async def flood():
        return [(await stream.send(large))[0] for _ in range(count)]

    flooding = asyncio.create_task(flood())
    await until(fed.audit)
    for _ in range(2 * count):  # time enough, as the sidecar measures it
        await sidecar.is_ready()
    assert len(fed.audit()) < count / 2

    assert await stream.outcomes(range(1, count + 1)) == [True] * count  # each within the default size limit
    await flooding
