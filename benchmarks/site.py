"""What the benchmarks run on: a federation's files in one suite, its vouchers, and its services as processes."""

import asyncio
import functools
import re
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
import tomlkit

import perpro
from perpro import Credentials, SealingKey, SigningKey, Verifier, Voucher
from perpro._core.addresses import split_address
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
        """From Linux's clock for each process, which counts nanoseconds where /proc counts hundredths of a second."""
        return sum(time.clock_gettime(~one.pid << 3 | 2) for one in (self.process, *self.process.children()))

    def megabytes(self) -> float:
        return self.process.memory_info().rss / 1e6

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


class DecisionLog:
    """A file with a line for each decision. What has been counted is cut off, or it would grow to gigabytes."""

    def __init__(self, path: Path, allowed: bytes) -> None:
        self._path, self._allowed = path, re.compile(allowed)

    def skip(self) -> None:
        self._path.write_bytes(b"")

    async def expect(self, count: int) -> None:
        """That many allows since `skip`. A server may write them some time after it has answered."""
        for _ in range(500):
            if (found := len(self._allowed.findall(self._path.read_bytes()))) >= count:
                break
            await asyncio.sleep(0.02)
        if found != count:
            raise SystemExit(f"{self._path.name} records {found} allows for {count} requests")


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

    def chain(
        self, depth: int = DEPTH, caveats: Sequence[Caveat] = (), actions: Sequence[str] = ACTIONS
    ) -> list[Voucher]:
        """Root first. Each link after the root adds one of the caveats, for as long as they last."""
        issuer, subject = PEOPLE[:2]
        root = perpro.issue(
            self.keys[issuer], issuer=issuer, subject=subject, actions=actions, valid_for="1d", **TARGET
        )
        chain = [root]
        for hop in range(depth - 1):
            chain.append(self.child(chain[-1], caveats[hop : hop + 1]))
        return chain

    def child(self, parent: Voucher, caveats: Sequence[Caveat] = ()) -> Voucher:
        holder = parent.unverified.subject
        subject = PEOPLE[PEOPLE.index(holder) + 1]
        return perpro.delegate(parent, self.keys[holder], subject=subject, sealing_key=self.sealing, caveats=caveats)

    def audit_log(self) -> DecisionLog:
        return DecisionLog(self.home / "audit.jsonl", rb'"rpc":"Verify".*?"allowed":true')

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


@asynccontextmanager
async def running(address: str, *command: str, **options: Any) -> AsyncIterator[Running]:
    """Any server, from when it listens at `address`."""
    process = await asyncio.create_subprocess_exec(*command, **options)
    try:
        while not await _listens(address):
            if process.returncode is not None:
                raise SystemExit(f"{' '.join(command)} ended with status {process.returncode}")
            await asyncio.sleep(0.05)
        yield Running(address, psutil.Process(process.pid))
    finally:
        with suppress(ProcessLookupError):
            process.kill()
        await process.wait()


def running_module(name: str, *arguments: str) -> AbstractAsyncContextManager[Running]:
    """One of the servers in this package."""
    address = f"127.0.0.1:{free_ports(1)[0]}"
    return running(address, sys.executable, "-m", f"benchmarks.{name}", address, *arguments)


async def _listens(address: str) -> bool:
    try:
        _, writer = await asyncio.open_connection(*split_address(address))
    except OSError:
        return False
    writer.close()
    return True


@contextmanager
def new_site(suite: Suite = "default") -> Iterator[Site]:
    with tempfile.TemporaryDirectory() as folder:
        yield Site(Path(folder) / "site", suite)


@functools.cache
def _keys(suite: Suite) -> tuple[dict[str, SigningKey], SealingKey]:
    return {name: SigningKey.generate(suite) for name in PEOPLE}, SealingKey.generate(suite)
