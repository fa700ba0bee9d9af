import os
import signal
import sys
import time
from contextlib import AsyncExitStack

import grpc
import pytest
from prometheus_client.parser import text_string_to_metric_families

from perpro import Credentials, InputError
from perpro._clients.messages import credentials_message
from perpro._service.shared_port import shared_port
from perpro.v1 import voucher_service_pb2 as pb
from perpro.v1.voucher_service_pb2_grpc import VoucherServiceStub
from perpro_cli.federation.sample import free_ports
from tests.companies import Company, make_provider
from tests.e2e.processes import wait_until
from tests.e2e.replica import Replica
from tests.federation import eventually


@pytest.fixture
def store():
    return None


async def test_two_workers_are_one_sidecar(fed, launcher):
    admin = f"127.0.0.1:{free_ports(1)[0]}"
    sidecar = await Replica(fed, launcher, {"workers": 2, "admin_listen": admin}).start()
    by_secret = credentials_message(fed.credentials("clerk"), "Verify")

    async def at_each(stubs, voucher, credentials=by_secret):
        target = {"engine": "ruote", "workflow": "billing", "action": "inspect"}
        request = pb.VerifyRequest(credentials=credentials, voucher=voucher.token, **target)
        return [(await stub.Verify(request)).decision.reason for stub in stubs]

    async def workers_that_allowed():
        families = text_string_to_metric_families((await fed.http("GET", f"http://{admin}/metrics")).text)
        return {s.labels["worker"] for f in families for s in f.samples if s.labels.get("outcome") == "allowed"}

    async with AsyncExitStack() as stack:

        async def connect_to_both():
            stubs = []

            async def one_more():
                channel = grpc.aio.insecure_channel(sidecar.address, [("grpc.use_local_subchannel_pool", 1)])
                stubs.append(VoucherServiceStub(await stack.enter_async_context(channel)))
                assert await at_each(stubs[-1:], fed.issue("clerk")) == [pb.REASON_UNSPECIFIED]
                return await workers_that_allowed() == {"0", "1"}

            await eventually(one_more, 60)
            return [stubs[-1], stubs[0]]

        stubs = await connect_to_both()
        for _ in range(20):  # another replica would hear of it only at its next look
            await sidecar.client.revoke(fed.credentials("manager"), voucher := fed.issue("clerk"))
            stubs.reverse()
            assert await at_each(stubs, voucher) == [pb.REASON_REVOKED] * 2

        proof = credentials_message(Credentials("clerk", key=fed.key("clerk")), "Verify")
        assert await at_each(stubs, fed.issue("clerk"), proof) == [pb.REASON_UNSPECIFIED, pb.REASON_BAD_CREDENTIALS]
        assert (await fed.http("GET", f"http://{admin}/readyz")).status == 200

        with pytest.raises(InputError, match="in use"):
            await fed.start_sidecar(listen=sidecar.address)
        second = launcher.run("perpro", "sidecar", "--config", sidecar.config)
        assert (second.returncode, "already in use" in second.stderr) == (2, True)

        def workers():
            return {pid for pid, command in launcher.alive().items() if "spawn_main" in command}

        os.kill(victim := workers().pop(), signal.SIGKILL)
        wait_until(lambda: len(workers() - {victim}) == 2)
        await connect_to_both()

    sidecar.process.kill()
    wait_until(lambda: not launcher.alive())


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has workers")
def test_two_servers_that_start_together_cannot_share_a_port():
    with shared_port("127.0.0.1:0") as address, pytest.raises(InputError, match="already in use"), shared_port(address):
        pass
    with shared_port(address) as again:
        assert again == address


async def test_workers_cannot_share_a_unix_socket(fed):
    with pytest.raises(InputError, match="workers: several cannot share a Unix socket"):
        await fed.start_sidecar(listen="unix:sidecar.sock", workers=2)


async def test_a_removal_reaches_each_worker(fed, launcher):
    company = Company(fed, make_provider(fed)).admit().add("ann", owns=["ruote/billing"]).add("dan")
    admin = f"127.0.0.1:{free_ports(1)[0]}"
    fed.addresses["both"] = (await Replica(fed, launcher, {"workers": 2, "admin_listen": admin}).start()).address
    voucher, fresh = company.issue("ann", "dan"), [("grpc.use_local_subchannel_pool", 1)]
    target = {"voucher": voucher.token, "engine": "ruote", "workflow": "billing", "action": "get"}

    async def counts(outcome):
        families = text_string_to_metric_families((await fed.http("GET", f"http://{admin}/metrics")).text)
        wanted = {"rpc": "Verify", "outcome": outcome}.items()
        return {s.labels["worker"]: s.value for f in families for s in f.samples if wanted <= s.labels.items()}

    async def each_worker_comes_to(outcome):
        before = await counts(outcome)

        async def one_more():
            request = pb.VerifyRequest(credentials=credentials_message(company.credentials("dan"), "Verify"), **target)
            async with grpc.aio.insecure_channel(fed.addresses["both"], fresh) as channel:
                await VoucherServiceStub(channel).Verify(request)
            return {worker for worker, n in (await counts(outcome)).items() if n > before.get(worker, 0)} == {"0", "1"}

        await eventually(one_more, 60)

    await company.publish_at("both")
    await each_worker_comes_to("allowed")
    company.remove("dan", time.time())
    await company.publish_at("both")
    await each_worker_comes_to("bad_credentials")
