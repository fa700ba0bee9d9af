import shutil
from contextlib import AsyncExitStack
from pathlib import Path

import pytest

import perpro
import perpro_engines
from perpro import Credentials, GatewayClient
from perpro._files.cards import load_card
from perpro._files.settings import check_settings, read_settings
from perpro_cli.federation.sample import free_ports
from perpro_engines.server import EngineConfig, run_engine
from perpro_gateway.config import GatewayConfig
from perpro_gateway.runtime.server import run_gateway
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.runtime.server import run_sidecar
from tests.cli.conftest import Shell
from tests.federation import BASES, eventually
from tests.raw_sidecar import RawSidecarClient

SAMPLES = Path(perpro_engines.__file__).with_name("samples")


class Site:
    """Companies' folders, made by the real commands, and their services in the test's event loop."""

    def __init__(self, stack):
        self.run = Shell()
        self._stack = stack
        self._running = {}
        self.ports = free_ports(6)

    async def engine(self, kind="ruote"):
        """Start a mock, and give the options that describe it."""
        members = {"kind": kind, "listen": "127.0.0.1:0", "worker_delay_ms": 5}
        if kind == "jbpm":
            members |= {"repository": str(SAMPLES / "delivery/repository"), "password_file": "password"}
        address = await self._stack.enter_async_context(run_engine(check_settings(members, EngineConfig, "mock")))
        account = " --password-file password" if kind == "jbpm" else ""
        return f"--kind {kind} --url http://{address}{BASES[kind]} --workflow flyers --definition {kind}.json{account}"

    async def provider(self, name="printco", kind="ruote", more=""):
        options = f"--port {self.ports.pop()} --engine print {await self.engine(kind)} {more}"
        return await self.run(f"provider create {name} --name {name}.example {options}")

    async def up(self, name="printco"):
        await self.down(name)
        stack = self._running[name] = await self._stack.enter_async_context(AsyncExitStack())
        for path in Path(name).glob("engines/*/sidecar.toml"):
            config = read_settings(path, SidecarConfig)
            patient = config.model_copy(update={"limits": config.limits.model_copy(update={"staleness": 3_600})})
            async with RawSidecarClient(await stack.enter_async_context(run_sidecar(patient))) as client:
                await eventually(client.is_ready)
        await stack.enter_async_context(run_gateway(read_settings(f"{name}/gateway.toml", GatewayConfig)))

    async def down(self, name="printco"):
        if name in self._running:
            await self._running.pop(name).aclose()

    async def customer(self, provider="printco", target="print/flyers", more=""):
        """Admit and connect northwind.example, whose member ann owns the workflow."""
        await self.run("org create northwind --name northwind.example")
        await self.run(f"provider admit northwind/card.jwt --provider {provider} --workflow {target} --yes {more}")
        await self.run(f"org connect {provider}/card.jwt --org northwind --yes")
        await self.run("keygen ann.jwk")
        await self.run(f"org add ann --org northwind --public-key ann.pub.jwk --owner {target}")

    def voucher(self, engine="print@printco.example", workflow="flyers"):
        name, key = "ann@northwind.example", perpro.load_signing_key("ann.jwk")
        target = {"engine": engine, "workflow": workflow, "actions": ["start", "inspect"], "valid_for": "1h"}
        return perpro.issue(key, issuer=name, subject=name, **target)

    def sealed(self, provider="printco"):
        """A voucher whose parent is sealed to the first key on the card."""
        key = load_card(f"{provider}/card.jwt").engines[f"print@{provider}.example"].sealing_keys[0]
        signer = perpro.load_signing_key("ann.jwk")
        return perpro.delegate(self.voucher(), signer, subject="ann@northwind.example", sealing_key=key)

    async def start(self, voucher=None, provider="printco"):
        """Start a job as ann, and inspect it. Gives "allowed", or the reason for the denial."""
        credentials = Credentials("ann@northwind.example", key=perpro.load_signing_key("ann.jwk"))
        voucher = voucher or self.voucher()
        async with GatewayClient(load_card(f"{provider}/card.jwt").gateway, credentials) as gateway:
            try:
                await gateway.inspect(voucher, (await gateway.start(voucher)).id)
            except perpro.Denied as denial:
                return denial.reason
        return "allowed"

    def files(self, name="."):
        return {path: path.is_file() and path.read_bytes() for path in Path(name).rglob("*") if path.name != ".lock"}


@pytest.fixture
async def site(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(SAMPLES / "delivery/delivery.json", "jbpm.json")
    (tmp_path / "ruote.json").write_text('["define", {}, [["participant", {"ref": "printer"}, []]]]')
    (tmp_path / "password").write_text("the engine's password\n")
    async with AsyncExitStack() as stack:
        yield Site(stack)


@pytest.fixture
async def serving(site):
    """A provider that runs, with one customer."""
    await site.provider()
    await site.up()
    await site.customer()
    return site
