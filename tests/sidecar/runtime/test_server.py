import tempfile

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from perpro import InputError, SealingKey, SidecarClient
from perpro._files.key_files import write_key_pair
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.runtime.server import run_sidecar


async def test_health_and_reflection_are_served(fed, sidecar):
    async with grpc.aio.insecure_channel(fed.addresses["ruote-sidecar"]) as channel:
        check = health_pb2.HealthCheckRequest(service="perpro.v1.VoucherService")
        health = await health_pb2_grpc.HealthStub(channel).Check(check)
        questions = [
            reflection_pb2.ServerReflectionRequest(list_services=""),
            reflection_pb2.ServerReflectionRequest(file_containing_symbol="perpro.v1.VoucherService"),
        ]
        call = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(iter(questions))
        services, file = [answer async for answer in call]

    assert health.status == health_pb2.HealthCheckResponse.SERVING
    assert "perpro.v1.VoucherService" in [service.name for service in services.list_services_response.service]
    assert b"FilterLinksRequest" in file.file_descriptor_response.file_descriptor_proto[0]


async def test_it_serves_on_a_unix_socket_and_takes_over_no_other(fed, decide):
    with tempfile.TemporaryDirectory() as short:
        client = await fed.start_sidecar(name="unix", listen=f"unix:{short}/s")

        with pytest.raises(InputError, match="another server is listening"):
            await fed.start_sidecar(name="usurper", listen=f"unix:{short}/s")
        assert await decide(fed.issue(), client=client) is None


async def test_a_port_is_not_silently_shared(fed, sidecar):
    with pytest.raises(InputError, match="the address is in use"):
        await fed.start_sidecar(name="second", listen=fed.addresses["ruote-sidecar"])


@pytest.mark.parametrize("address", ["0.0.0.0:50051", "[::]:50051", "sidecar.example:50051"])
async def test_plain_text_stays_on_the_machine(fed, address):
    with pytest.raises(InputError, match="neither loopback nor a Unix socket"):
        await fed.start_sidecar(listen=address)
    with pytest.raises(InputError, match="neither loopback nor a Unix socket"):
        SidecarClient(address)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"engine": "camunda"}, "has no engine 'camunda'"),
        ({"sealing_keys": ["sealing.pub.jwk"]}, "holds a public key"),
        ({"sealing_keys": ["../jbpm/sealing.jwk"]}, "lack the private half"),
        ({"trust": "a\0b"}, "trust: a path cannot hold a NUL"),
        ({"database": "postgresql://u@h:bad/db"}, "database: the URL cannot be read"),
        ({"limits": {"leeway": 30}}, "limits.leeway: write a duration with its unit"),
        ({"database": "sidecar.db"}, "database: write"),
        ({"database": "sqlite:///sidecar.toml"}, "cannot be used as a database"),
        ({"audit_log": "no/such/folder"}, "cannot be opened for the audit log"),
    ],
)
async def test_a_fault_in_the_configuration_stops_the_start(fed, changes, cause):
    with pytest.raises(InputError, match=cause):
        await fed.start(
            "sidecar", run_sidecar(fed.settings("sidecar", "engines/ruote/sidecar.toml", SidecarConfig, changes))
        )


async def test_an_older_sealing_key_opens_until_the_trust_file_drops_it(fed, decide):
    voucher, home, new = (
        fed.delegate(fed.issue("accountant"), "clerk"),
        fed.folder / "engines/ruote",
        SealingKey.generate(),
    )
    write_key_pair(new, home / "new.jwk", home / "new.pub.jwk")

    async def with_public_keys(*names):
        fed.edit_trust({"engines": {"ruote": {"sealing_keys": [f"engines/ruote/{name}.pub.jwk" for name in names]}}})
        return await fed.start_sidecar(sealing_keys=["sealing.jwk", "new.jwk"])

    both = await with_public_keys("new", "sealing")
    assert await decide(voucher, client=both) is None
    assert [key.to_jwk() for key in await both.sealing_keys()] == [new.to_jwk(), fed.sealing_key().to_jwk()]
    assert await decide(voucher, client=await with_public_keys("new")) == "broken_chain"


async def test_revocations_that_cannot_be_read_stop_the_start(fed):
    await fed.alter("sidecar", "DROP TABLE revocations")

    with pytest.raises(InputError, match="the revocations cannot be read"):
        await fed.start_sidecar()
