"""HTTP as clients really speak it, clocks that are off, and callers who fail again and again."""

import asyncio
import json
import re
import sqlite3
import time
from contextlib import closing

import pytest

from perpro import Credentials, SigningKey
from perpro._core.credentials import basic_authorization
from perpro._core.proofs import make_proof
from tests import minting
from tests.federation import eventually
from tests.gateway.driving import Job, start_body


@pytest.fixture
def store():
    return None


def proven(live, key, voucher, method="GET", path="/activations", off=0):
    proof = make_proof(key, method, f"http://{live.addresses['gateway']}{path}", voucher.token, time.time() + off)
    return {"Authorization": f"DPoP {voucher.token}", "DPoP": proof}


async def test_a_start_is_the_same_however_it_is_dressed(live):
    voucher, text = live.issue(), json.dumps(start_body(variables={"to": "Zoë"}), ensure_ascii=False)
    basic, with_cr = (
        basic_authorization(Credentials("manager", live.credentials("manager").secret + end)) for end in ("", "\r")
    )
    dpop = proven(live, live.key("manager"), voucher, "POST", "/activations/")
    requests = [
        ("/activations", {"Content-Type": "application/json; charset=utf-8"}, text.encode()),
        ("/activations", {"Content-Type": "application/x-www-form-urlencoded"}, text.encode()),
        ("/activations/", {"Authorization": basic.replace("Basic", "BASIC  ")}, text.encode("utf-8-sig")),
        ("/activations", {"Authorization": with_cr.replace("Basic", "basic")}, f"{text}\r\n".encode("utf-16")),
        ("/activations/", {**dpop, "Authorization": f"dpop {voucher.token}"}, text.encode()),
    ]
    for path, headers, data in requests:
        started = await live.call("POST", path, voucher, headers=headers, data=data)

        assert started.status == 201, started.text
        assert (await live.call("GET", f"/progress/{started.json['id']}/", voucher)).json["variables"] == {"to": "Zoë"}
    head = await live.call("HEAD", started.headers["Location"], voucher)
    assert (head.status, head.text, int(head.headers["Content-Length"]) > 0) == (200, "", True)


async def test_a_body_that_cannot_be_read_says_why(live):
    bodies = {
        json.dumps(start_body(variables={"to": "Zoë"}), ensure_ascii=False).encode(
            "cp1252"
        ): "is not UTF-8 text, in line 1",
        b"engine=ruote&workflow=billing": "it is not JSON",
        json.dumps(start_body(varaibles={})).encode(): "did you mean 'variables'?",
    }
    for data, cause in bodies.items():
        answer = await live.call("POST", "/activations", live.issue(), data=data)

        assert (answer.status, cause in answer.json["detail"]) == (400, True), answer.text


async def test_a_clock_a_little_off_is_tolerated_and_one_further_off_is_told_by_how_much(live):
    now, key = int(time.time()), live.key("manager")

    async def by_voucher(**times):
        token = minting.sign(
            minting.claims("manager", "manager", **{"iat": now, "exp": now + 999, "actions": ["get"], **times}), key
        )
        return (await live.call("GET", "/activations", who="manager", headers={"Voucher": token})).json.get("detail")

    async def by_proof(off):
        return (await live.call("GET", "/activations", headers=proven(live, key, live.issue(), off=off))).json.get(
            "detail"
        )

    assert [
        await by_voucher(iat=now + 8),
        await by_voucher(iat=0, exp=now - 8),
        await by_proof(8),
        await by_proof(-8),
    ] == [None] * 4
    assert "not valid for another 5m" in await by_voucher(iat=now + 330)
    assert "'exp' looks like milliseconds" in await by_voucher(exp=now * 1000.0)
    assert re.search(r"its 'iat' is 30\d s behind the sidecar's clock", await by_proof(-303))
    assert "'iat' looks like milliseconds" in await by_proof(now * 999)


async def test_failures_past_the_limit_get_a_429_and_no_record_and_lock_nobody_out(live):
    await live.start_sidecar(limits={"failures_per_minute": 2})
    voucher = live.issue("clerk")

    async def attempt(name):
        return await live.call(
            "GET", "/activations", voucher, headers={"Authorization": basic_authorization(Credentials(name, "x"))}
        )

    async def works():
        return (await live.call("GET", "/activations", voucher)).status == 200

    await eventually(works)
    before = len(live.audit())
    answers = [await attempt(name) for name in ("clerk", "nobody") for _ in range(4)]

    assert [answer.status for answer in answers] == [401, 401, 429, 429] * 2
    assert (answers[2].json["reason"], 0 < int(answers[2].headers["Retry-After"]) <= 60) == ("bad_credentials", True)
    assert len(live.audit()) == before + 4
    for number in range(100):
        last = await attempt(f"made-up-{number}")
    assert (last.status, len(live.audit())) == (429, before + 100)
    assert await works()


async def test_being_a_stranger_at_one_engine_does_not_cost_a_caller_the_others(live):
    (live.folder / "other.toml").write_text(
        (live.folder / "trust.toml").read_text().replace("principals.clerk", "principals.gone")
    )
    await live.start_sidecar("jbpm", trust="../../other.toml", limits={"failures_per_minute": 1})
    await live.start_gateway()

    assert [(await live.call("GET", "/inbox", who="clerk")).status for _ in range(3)] == [200] * 3


async def test_a_flood_of_forged_proofs_stops_costing_writes_and_real_ones_still_pass_once(live):
    await live.start_gateway(limits={"failures_per_minute": 3})
    voucher, forger = live.issue("clerk"), SigningKey.generate()

    forged = [(await live.call("GET", "/activations", headers=proven(live, forger, voucher))).status for _ in range(10)]
    await live.stop("jbpm-sidecar")
    real = proven(live, live.key("clerk"), voucher)

    assert (forged, live.sql("gateway", "SELECT count(*) FROM gateway_spent")) == ([401] * 10, [(3,)])
    assert [(await live.call("GET", "/activations", headers=real)).status for _ in range(2)] == [200, 401]


async def test_a_full_gateway_sheds_requests_and_stays_alive(live, proxy):
    await live.start_gateway(engines=proxy.engines, limits={"requests_in_flight": 2})
    job, release = await Job(live).start(), asyncio.Event()
    await job.task()

    async def hold(request, forward):
        await release.wait()
        return await forward()

    proxy.tamper = hold
    asking = [asyncio.create_task(live.call("GET", f"/activations/{job.id}", job.voucher)) for _ in range(3)]
    (shed,), _ = await asyncio.wait(asking, return_when=asyncio.FIRST_COMPLETED)
    alive = await live.call("GET", "/healthz")
    release.set()

    assert (shed.result().problem, shed.result().headers["Retry-After"], alive.status) == (
        (503, "unavailable"),
        "1",
        200,
    )
    assert sorted(answer.status for answer in await asyncio.gather(*asking)) == [200, 200, 503]


async def test_a_full_sidecar_sheds_calls(fed):
    sidecar, voucher = await fed.start_sidecar(limits={"calls_in_flight": 2}), fed.issue("clerk")
    with closing(sqlite3.connect(fed.folder / "engines/ruote/sidecar.db", isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        calls = [asyncio.create_task(sidecar.revoke(fed.credentials("clerk"), voucher)) for _ in range(3)]
        (shed,), rest = await asyncio.wait(calls, return_when=asyncio.FIRST_COMPLETED)

    assert "busy with 2 requests" in shed.exception().message
    assert await asyncio.gather(*rest) == [None, None]


async def test_a_write_to_an_engine_is_not_repeated_when_its_connection_breaks(live, proxy):
    job = await Job(live).start()
    task = await job.task()

    async def cut_off(request, forward):
        answer = await forward()
        if request.method == "PUT":
            request.transport.abort()
        return answer

    proxy.tamper = cut_off
    answer = await live.call("POST", f"/activations/{job.id}/tasks/{task.id}", job.voucher)

    assert answer.problem == (502, "engine_error")
    assert [method for method, *_ in proxy.seen].count("PUT") == 1


async def test_senders_who_stall_give_way_to_one_who_does_not(live):
    await live.start_gateway(limits={"requests_in_flight": 2})
    stalled = [await asyncio.open_connection(*live.addresses["gateway"].split(":")) for _ in range(2)]
    for _, writer in stalled:
        writer.write(b"POST /activations HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n")

    async def a_little_late():
        await asyncio.sleep(0.05)
        yield b'{"engine": "ruote",'
        await asyncio.sleep(0.05)
        yield b'"workflow": "billing"}'

    assert (await live.call("POST", "/activations", live.issue(), data=a_little_late())).status == 201
    assert b" 408 " in await asyncio.wait_for(stalled[0][0].readline(), 5)
    for _, writer in stalled:
        writer.close()
