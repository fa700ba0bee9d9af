"""Northwind's folder, and two providers that `perpro provider create` wrote, served in the test's event loop."""

import json
from contextlib import AsyncExitStack
from pathlib import Path

import pytest

import perpro
from perpro._files.settings import read_settings
from perpro_cli.federation.sample import free_ports
from perpro_gateway.config import GatewayConfig
from perpro_gateway.runtime.server import run_gateway
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.runtime.server import run_sidecar
from tests.cli.conftest import Shell


class Provider:
    """Its engine is never reached: the tests only ask how requests would be decided."""

    def __init__(self, run, short):
        self.run, self.folder, self.name = run, Path(short), f"{short}.example"
        self.engine = f"print@{self.name}"
        self._services = AsyncExitStack()

    async def create(self):
        Path("flyers.json").write_text(json.dumps(["define", {"name": "flyers"}, [["participant", {"ref": "a"}, []]]]))
        port, unused = free_ports(2)
        self.url = f"http://127.0.0.1:{port}"
        await self.run(
            f"provider create {self.folder} --name {self.name} --port {port} --engine print --kind ruote "
            f"--url http://127.0.0.1:{unused}/_ruote --workflow flyers --definition flyers.json"
        )

    async def admit(self, options="--workflow print/flyers"):
        await self.run(f"provider admit northwind/card.jwt --provider {self.folder} {options} --yes")

    async def start(self):
        sidecar = read_settings(self.folder / "engines/print/sidecar.toml", SidecarConfig)
        limits = sidecar.limits.model_copy(update={"staleness": 3_600})
        await self._services.enter_async_context(run_sidecar(sidecar.model_copy(update={"limits": limits, "drain": 0})))
        gateway = read_settings(self.folder / "gateway.toml", GatewayConfig)
        await self._services.enter_async_context(run_gateway(gateway.model_copy(update={"drain": 0})))

    async def stop(self):
        await self._services.aclose()

    def issue(self, issuer, subject, key=None):
        return perpro.issue(
            key_of(key or issuer),
            issuer=f"{issuer}@northwind.example",
            subject=f"{subject}@northwind.example",
            engine=self.engine,
            workflow="flyers",
            actions=["get"],
            valid_for="1h",
        )

    async def outcome(self, voucher, key=None):
        name = voucher.unverified.subject
        credentials = perpro.Credentials(name, key=key_of(key or name.partition("@")[0]))
        async with perpro.GatewayClient(self.url, credentials) as gateway:
            try:
                (decision,) = await gateway.verify_batch([perpro.Check(voucher, "get")])
            except perpro.Denied as denial:
                return denial.reason
        return decision.reason or "allowed"


def key_of(name):
    return perpro.load_signing_key(f"{name}.jwk")


@pytest.fixture
async def run(tmp_path, monkeypatch):
    """In a folder with Northwind's, and a key for each of its people."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PERPRO_ORG", "northwind")
    shell = Shell()
    await shell("org create northwind --name northwind.example")
    for name in ("ann", "bob", "dan", "spare"):
        await shell(f"keygen {name}.jwk")
    return shell


@pytest.fixture
async def connected(run):
    """Makes a provider that has admitted Northwind, and connects it."""
    async with AsyncExitStack() as stack:

        async def connect(short):
            provider = Provider(run, short)
            await provider.create()
            await provider.admit()
            stack.push_async_callback(provider.stop)
            await provider.start()
            await run(f"org connect {short}/card.jwt --yes")
            return provider

        yield connect


@pytest.fixture
async def printco(run, connected):
    provider = await connected("printco")
    await run("org add ann --public-key ann.pub.jwk --device laptop --owner print/flyers")
    await run("org add dan --public-key dan.pub.jwk")
    return provider
