"""What the benchmarks run on: a federation's files in one suite, its vouchers, and its services as processes."""

import asyncio
import functools
import tempfile
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import tomlkit

import perpro
from perpro import Credentials, SealingKey, SigningKey, Verifier, Voucher
from perpro._core.caveats import Caveat
from perpro._core.keys import Suite
from perpro._files.text import read_secret
from perpro_cli.federation.sample import free_ports, write_sample
from perpro_cli.federation.scenarios import SampleEngine, Scenario
from perpro_cli.federation.supervisor import Service
from tests.federation import replace_key

DEPTH = 6
PEOPLE = ("manager", "accountant", "controller", "deputy", "assistant", "trainee", "clerk", "auditor", "courier")
ACTIONS = ("start", "get", "inspect", "pause", "resume", "abort")
TARGET = {"engine": "ruote", "workflow": "billing"}

_SCENARIO = Scenario(
    dict.fromkeys(PEOPLE, "acme"), (SampleEngine("ruote", "ruote", "provider", "billing", PEOPLE[:1]),)
)


@dataclass(frozen=True)
class Running:
    address: str
    process: psutil.Process

    def cpu_seconds(self) -> float:
        return sum(sum(one.cpu_times()[:2]) for one in (self.process, *self.process.children()))

    def megabytes(self) -> float:
        return self.process.memory_info().rss / 1e6

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


class Site:
    """Ten principals and one engine."""

    def __init__(self, folder: Path, suite: Suite) -> None:
        self.folder, self.home = folder, folder / "engines/ruote"
        write_sample(folder, _SCENARIO, free_ports(1)[0])
        self.keys, self.sealing = _keys(suite)
        pairs = {folder / "principals" / name / "key": key for name, key in self.keys.items()}
        for stem, key in {**pairs, self.home / "sealing": self.sealing}.items():
            replace_key(stem, key)
        self.trust = perpro.load_trust(folder / "trust.toml")

    def verifier(self, **limits: int) -> Verifier:
        return Verifier(self.trust, "ruote", [self.sealing], perpro.Limits(**limits))

    def credentials(self, voucher: Voucher) -> Credentials:
        name = voucher.unverified.subject
        return Credentials(name, read_secret(self.folder / "principals" / name / "secret"))

    def chain(self, depth: int = DEPTH, caveats: Sequence[Caveat] = ()) -> list[Voucher]:
        """Root first. Each link after the root adds one of the caveats, for as long as they last."""
        issuer, subject = PEOPLE[:2]
        root = perpro.issue(
            self.keys[issuer], issuer=issuer, subject=subject, actions=ACTIONS, valid_for="1d", **TARGET
        )
        chain = [root]
        for hop in range(depth - 1):
            chain.append(self.child(chain[-1], caveats[hop : hop + 1]))
        return chain

    def child(self, parent: Voucher, caveats: Sequence[Caveat] = ()) -> Voucher:
        holder = parent.unverified.subject
        subject = PEOPLE[PEOPLE.index(holder) + 1]
        return perpro.delegate(parent, self.keys[holder], subject=subject, sealing_key=self.sealing, caveats=caveats)

    def settings(self, path: Path) -> dict[str, Any]:
        return tomlkit.parse(path.read_text()).unwrap()

    @asynccontextmanager
    async def serving(self, command: str, **changes: Any) -> AsyncIterator[Running]:
        """`perpro COMMAND` on a port of its own."""
        sample, (port,) = (self.folder if command == "gateway" else self.home) / f"{command}.toml", free_ports(1)
        config = sample.with_stem(str(port))
        config.write_text(tomlkit.dumps(self.settings(sample) | {"listen": f"127.0.0.1:{port}", **changes}))
        service = Service(command, config, config.with_suffix(".log"))
        await service.start()
        try:
            yield Running(f"127.0.0.1:{port}", psutil.Process(service.process.pid))
        finally:
            await asyncio.shield(service.stop())


@contextmanager
def new_site(suite: Suite = "default") -> Iterator[Site]:
    with tempfile.TemporaryDirectory() as folder:
        yield Site(Path(folder) / "site", suite)


@functools.cache
def _keys(suite: Suite) -> tuple[dict[str, SigningKey], SealingKey]:
    return {name: SigningKey.generate(suite) for name in PEOPLE}, SealingKey.generate(suite)
