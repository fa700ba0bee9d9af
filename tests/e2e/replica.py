"""A sidecar in a process of its own."""

import subprocess

import tomlkit

from perpro import SidecarClient
from perpro_cli.federation.sample import free_ports
from tests.federation import eventually


class Replica:
    def __init__(self, fed, launcher, changes=(), **limits):
        self.fed, self._launcher = fed, launcher
        (port,) = free_ports(1)
        self.address, home = f"127.0.0.1:{port}", fed.folder / "engines/ruote"
        settings = tomlkit.parse((home / "sidecar.toml").read_text())
        settings.update(changes, listen=self.address)
        settings["limits"].update(inbox_items_per_sender=10_000, **limits)
        self.config = home / f"{port}.toml"
        self.config.write_text(tomlkit.dumps(settings))
        self.client = fed.closing(SidecarClient(self.address, timeout=60))

    async def start(self):
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        self.process = self._launcher.start("perpro", "sidecar", "--config", self.config, **quiet)
        await eventually(self.client.is_ready, 60)
        return self

    async def decide(self, voucher):
        request = {"engine": "ruote", "workflow": "billing", "action": "inspect"}
        return (await self.client.verify(self.fed.credentials("clerk"), voucher, **request)).reason
