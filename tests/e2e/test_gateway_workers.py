import asyncio
import ssl
from contextlib import suppress

import aiohttp
import pytest
import rtoml
from prometheus_client.parser import text_string_to_metric_families

from perpro._core.credentials import basic_authorization
from perpro_cli.federation.certificates import Authority
from perpro_cli.federation.sample import free_ports
from tests.federation import Answer, eventually, merge
from tests.gateway.driving import start_body
from tests.gateway.guard.test_proofs import proof
from tests.gateway.runtime.test_operation import saved


@pytest.fixture
def store():
    return None


class TwoWorkers:
    """A gateway with TLS, whose database is yet to be made."""

    def __init__(self, live, launcher, engines):
        self.live, self.config = live, live.folder / "workers.toml"
        listen, self.admin = (f"127.0.0.1:{port}" for port in free_ports(2))
        self.url = f"https://{listen}"
        patient = {"timeout": "60s", "sidecar_timeout": "15s"}
        settings = {
            "workers": 2,
            "listen": listen,
            "admin_listen": self.admin,
            "tls": self.certify("first"),
            "database": "sqlite:///new.db",
            "drain": "0s",
            "engines": {e: {**engines[e], **patient, "sidecar": live.addresses[f"{e}-sidecar"]} for e in engines},
        }
        rtoml.dump(merge(rtoml.load(live.folder / "gateway.toml"), settings), self.config)
        self.process = launcher.start("perpro", "gateway", "--config", self.config, stdout=None, stderr=None)

    def certify(self, authority):
        files = Authority.in_folder(self.live.folder / authority).issue(["127.0.0.1"])
        self._trust = ssl.create_default_context(cadata=files["ca.crt"])
        paths = saved(self.live.folder / "tls", files)
        return {name: paths[name] for name in ("certificate", "key")}

    async def come_to(self, readiness):
        async def has_come():
            with suppress(aiohttp.ClientError):
                return (await self.live.http("GET", f"http://{self.admin}/readyz")).status == readiness

        await eventually(has_come, 60)

    async def connect_to_each(self):
        """For each worker, a session whose one connection is to it."""
        sessions = {}

        async def one_more():
            connector = aiohttp.TCPConnector(limit=1, ssl=self._trust, keepalive_timeout=70)
            session, before = self.live.closing(aiohttp.ClientSession(connector=connector)), await self._probed()
            with suppress(aiohttp.ClientError):
                await self.send(session, "GET", "/healthz")
            after = await self._probed()
            sessions.update({worker: session for worker, count in before.items() if after.get(worker) == count + 1})
            return len(sessions) == 2

        await eventually(one_more, 60)
        return list(sessions.values())

    async def send(self, session, method, path, **options):
        async with session.request(method, self.url + path, **options) as response:
            return Answer(response.status, response.headers, await response.text())

    async def _probed(self):
        families = text_string_to_metric_families((await self.live.http("GET", f"http://{self.admin}/metrics")).text)
        samples = [one for family in families for one in family.samples if one.name == "perpro_http_requests_total"]
        return {one.labels["worker"]: one.value for one in samples if one.labels["route"] == "GET /healthz"}


@pytest.mark.slow
async def test_two_workers_are_one_gateway(live, proxy, launcher):
    await live.stop("gateway")
    gateway, voucher = TwoWorkers(live, launcher, proxy.engines), live.issue()
    by_secret = {"Authorization": basic_authorization(live.credentials("manager")), "Voucher": voucher.token}
    await gateway.come_to(200)
    both = await gateway.connect_to_each()

    for sessions in (both, both[::-1]):
        made = proof(live.key("manager"), f"{gateway.url}/activations", voucher.token)
        headers = {"Authorization": f"DPoP {voucher.token}", "DPoP": made}
        first, replay = [await gateway.send(one, "GET", "/activations", headers=headers) for one in sessions]
        assert (first.status, replay.status, "used before" in replay.text) == (200, 401, True)

    async def start(session, key):
        headers = {**by_secret, "Idempotency-Key": key}
        while (answer := await gateway.send(session, "POST", "/activations", headers=headers, json=body)).status == 409:
            assert answer.json["reason"] == "start_in_progress"
        return answer

    body = start_body()
    (activation,) = {answer.json["id"] for answer in await asyncio.gather(*(start(one, "once") for one in both * 2))}
    launches = [path for method, path, *_ in proxy.seen if method == "POST" and path.endswith("/processes")]
    assert len(launches) == 1
    histories = [
        await gateway.send(one, "GET", f"/activations/{activation}/history", headers=by_secret) for one in both
    ]
    assert (histories[0].status, histories[0].text) == (200, histories[1].text)  # so they have one record key

    gateway.certify("second")
    session, _ = await gateway.connect_to_each()

    arrived, release = asyncio.Event(), asyncio.Event()

    async def held(request, forward):
        if request.method == "POST":
            arrived.set()
            await release.wait()
        return await forward()

    proxy.tamper, begun = held, asyncio.create_task(start(session, "last"))
    await arrived.wait()
    gateway.process.terminate()
    await gateway.come_to(503)
    release.set()

    assert (await begun).status == 201
    assert await asyncio.to_thread(gateway.process.wait, 60) == 0
    assert not [command for command in launcher.alive().values() if "spawn_main" in command]
