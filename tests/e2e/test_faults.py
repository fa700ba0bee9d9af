"""Each fault gives a 502, 503 or 504 or a message at start, and nothing else needs a restart once it is over."""

import asyncio
import ctypes
import json
import os
import socket
import sqlite3
import subprocess
from contextlib import closing

import pytest

from perpro._core.credentials import basic_authorization
from tests.e2e.rig import WRONG_ANSWERS, Rig
from tests.federation import eventually, listed
from tests.gateway.driving import Job, start_body
from tests.postgres import HOSTILE, running_postgres

UNAVAILABLE = (503, "unavailable")

on_sqlite = pytest.mark.parametrize("store", ["sqlite"], indirect=True)


@pytest.fixture(scope="module")
def postgres():
    """Not the one that other tests are using."""
    with running_postgres(**HOSTILE) as server:
        yield server


@pytest.fixture(scope="module")
def migrated(postgres):
    return postgres.new_database()


class Probe(Job):
    async def ask(self, method="GET", path=None, **options):
        async with asyncio.timeout(20):  # an answer comes, and it is the gateway's
            return await self.live.call(method, path or f"/progress/{self.id}", self.voucher, **options)

    async def problems(self):
        """Of a read and of a start."""
        answers = await asyncio.gather(self.ask(), self.ask("POST", "/activations", json=start_body()))
        return [answer.problem for answer in answers]

    async def recovers(self):
        async def works():
            return (await self.ask()).status == 200 and (
                await self.ask("POST", "/activations", json=start_body())
            ).status == 201

        await eventually(works, 60, pause=0.1)


@pytest.fixture
async def rig(fed, forking):
    limits = {"requests_per_engine": 4, "body_timeout": "1s"}
    made = Rig(
        fed,
        forking,
        gateway={"limits": limits, "engines": {"ruote": {"timeout": "2s", "sidecar_timeout": "3s"}}},
        sidecar={"limits": {"staleness": "2s"}},
    )
    made.start()
    await made.ready()
    gateway = made.processes["gateway"]
    yield made
    assert gateway.poll() is None
    assert "a request failed" not in "".join(made.logs["gateway"])
    assert "a call failed" not in "".join(made.logs["sidecar"])


@pytest.fixture
async def probe(rig):
    job = await Probe(rig.fed).start()
    await job.task()
    return job


@on_sqlite
async def test_a_sidecar_that_hangs_dies_or_has_a_full_disk(rig, probe, fed):
    await probe.client.revoke(revoked := fed.issue("clerk"))
    with rig.hung("sidecar"):
        assert await probe.problems() == [UNAVAILABLE] * 2
    await probe.recovers()
    with rig.down("sidecar"):
        assert await probe.problems() == [UNAVAILABLE] * 2
    await probe.recovers()
    assert (await fed.call("GET", "/activations", revoked)).problem == (403, "revoked")

    audit, later = fed.folder / "engines/ruote/audit.jsonl", fed.issue("clerk")
    with rig.disk_full("sidecar", at=audit.stat().st_size + 50):  # in the middle of a record
        assert await probe.problems() == [UNAVAILABLE] * 2
        assert "audit log cannot be written" in (await probe.ask()).json["detail"]
        assert (await probe.ask("POST", "/revocations", json={"voucher": later.token})).problem == UNAVAILABLE
    await probe.client.revoke(later)
    await probe.recovers()

    assert (await fed.call("GET", "/activations", later)).problem == (403, "revoked")
    lines = audit.read_text().splitlines()
    (cut,) = [number for number, line in enumerate(lines) if not line.endswith("]}")]
    assert json.loads(lines[cut + 1])["rpc"] == "Revoke"


@on_sqlite
async def test_an_engine_that_hangs_dies_or_answers_nonsense(rig, probe):
    with rig.hung("engine"):
        holders = [rig.fed.issue(name) for name in ("manager", "accountant", "clerk")]
        path = f"/progress/{probe.id}"
        alone = await asyncio.gather(*(probe.ask() for _ in range(4)))
        crowd = await asyncio.gather(*(rig.fed.call("GET", path, voucher) for voucher in holders * 2))
        assert (await probe.ask(path="/inbox")).status == 200
    assert sorted(answer.problem for answer in crowd) == [UNAVAILABLE] * 2 + [(504, "engine_timeout")] * 4
    assert sorted(answer.status for answer in alone) == [503, 503, 504, 504]
    await probe.recovers()

    with rig.down("engine"):
        assert await probe.problems() == [(502, "engine_unreachable")] * 2
        for answer in WRONG_ANSWERS:
            async with rig.in_the_engines_place(answer):
                assert await probe.problems() == [(502, "engine_error")] * 2, answer
                assert "maintenance" not in (await probe.ask()).text
        assert rig.fed.sql("gateway", f"SELECT state FROM activations WHERE id = '{probe.id}'") == [("active",)]
    await probe.recovers()


@on_sqlite
async def test_a_gateway_with_a_full_disk_a_locked_database_or_a_client_that_leaves(rig, probe, fed):
    async def running():
        return len((await fed.native("ruote", "GET", "/processes")).json["processes"])

    with rig.disk_full("gateway"):
        assert (await probe.ask("POST", "/activations", json=start_body())).problem == UNAVAILABLE
    with closing(sqlite3.connect(fed.folder / "gateway.db", isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        assert (await probe.ask("POST", "/activations", json=start_body())).problem == UNAVAILABLE
    assert await running() == 1

    body = json.dumps(start_body())
    head = (
        f"POST /activations HTTP/1.1\r\nHost: x\r\nAuthorization: {basic_authorization(fed.credentials('manager'))}\r\n"
        f"Voucher: {probe.voucher.token}\r\nIdempotency-Key: left\r\nContent-Length: {len(body)}\r\n\r\n"
    )
    for sent, waits in ((head[:40], False), (head + body[:9], False), (head + body[:9], True), (head + body, False)):
        reader, writer = await asyncio.open_connection(*rig.addresses["gateway"].split(":"))
        writer.write(sent.encode())
        if waits:
            assert b" 408 " in await reader.readline()
        writer.close()
    again = await probe.client.start(probe.voucher, idempotency_key="left")

    assert [one.id for one in await listed(probe.client.activations(probe.voucher))] == [again.id, probe.id]
    await probe.client.inspect(probe.voucher, again.id)
    assert await running() == 2


@pytest.mark.parametrize("store", ["postgres"], indirect=True)
async def test_a_postgres_that_hangs_or_crashes(rig, probe, postgres):
    with postgres.frozen():
        assert await probe.problems() == [UNAVAILABLE] * 2
    await probe.recovers()

    await asyncio.to_thread(postgres.crash)
    try:
        assert await probe.problems() == [UNAVAILABLE] * 2
        newcomer = await asyncio.to_thread(rig.launcher.run, "perpro", "sidecar", "--config", rig.configs["sidecar"])
    finally:
        await asyncio.to_thread(postgres.start)
    await probe.recovers()

    assert (newcomer.returncode, "cannot be used as a database" in newcomer.stderr) == (2, True)


def _obey_permissions():
    if os.geteuid() == 0:
        ctypes.CDLL(None).prctl(24, 1)  # PR_CAPBSET_DROP, CAP_DAC_OVERRIDE


def _with_no_room():
    import resource

    resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0))


@on_sqlite
async def test_what_stops_a_start_is_named(fed, launcher):
    rig = Rig(fed, launcher)

    def said(*names, prepare=None):
        options = {"preexec_fn": prepare, "stderr": subprocess.STDOUT}
        started = [launcher.start("perpro", name, "--config", rig.configs[name], **options) for name in names]
        lines = [process.communicate(timeout=30)[0] for process in started]
        assert [(process.returncode, text.count("\n")) for process, text in zip(started, lines, strict=True)] == [
            (2, 1)
        ] * len(names), lines
        return lines

    assert "gateway.db: cannot be used as a database" in said("gateway", prepare=_with_no_room)[0]

    for path in (fed.folder, *fed.folder.rglob("*")):
        path.chmod(0o500)
    sidecar, gateway = said("sidecar", "gateway", prepare=_obey_permissions)
    assert "audit.jsonl: cannot be opened for the audit log: Permission denied" in sidecar
    assert "gateway.db: cannot be used as a database" in gateway
    for path in (fed.folder, *fed.folder.rglob("*")):
        path.chmod(0o700)

    taken = [socket.create_server(("127.0.0.1", int(rig.addresses[name][10:]))) for name in ("sidecar", "engine")]
    with taken[0], taken[1]:
        for name, line in zip(("sidecar", "engine"), said("sidecar", "engine"), strict=True):
            assert f"cannot listen on {rig.addresses[name]}" in line
            assert "in use" in line
