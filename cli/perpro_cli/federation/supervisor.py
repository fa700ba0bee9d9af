"""Running a federation's services as child processes, none of which outlives this one."""

import asyncio
import os
import signal
import subprocess
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from pathlib import Path

import aiohttp

from perpro import InputError
from perpro._files.settings import read_settings
from perpro_cli.federation.lifeline import Lifeline
from perpro_gateway.config import GatewayConfig

_START_TIMEOUT = 60
_READY_TIMEOUT = 10
_RESTART_PAUSE = 2
_NEW_GROUP = getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0)  # what Windows has for a new session


class Service:
    def __init__(self, command: str, config: Path, log: Path) -> None:
        self.name = log.stem
        self._arguments = (sys.executable, "-P", "-m", "perpro_cli", command, "--config", str(config))
        self._log = log
        self.process: asyncio.subprocess.Process | None = None
        self._lifeline: Lifeline | None = None

    async def start(self) -> None:
        """Return once the service listens."""
        self._lifeline = Lifeline()
        with self._log.open("ab") as log:
            offset = log.tell()
            self.process = await asyncio.create_subprocess_exec(
                *self._arguments,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, **self._lifeline.environment},
                start_new_session=True,  # Ctrl-C reaches us alone, and we stop the rest
                creationflags=_NEW_GROUP,
            )
        outcomes = [asyncio.create_task(self._lifeline.wait_until_held()), asyncio.create_task(self.process.wait())]
        try:
            await asyncio.wait(outcomes, timeout=_START_TIMEOUT, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for outcome in outcomes:
                outcome.cancel()
            await asyncio.wait(outcomes)
        if self._lifeline.is_held:
            return
        await self.stop()
        said = self._log.read_bytes()[offset:].decode(errors="replace").replace("\r\n", "\n")
        said = said.strip().removeprefix("Error: ")
        raise InputError(f"{self.name} did not start: {said[-2_000:] or 'it gave no reason'}")

    async def keep_running(self, tell: Callable[[str], None]) -> None:
        while self.process is not None:
            status = await self.process.wait()
            tell(f"{self.name} ended with status {status}; see {self._log}. Restarting it.")
            await self.stop()
            await asyncio.sleep(_RESTART_PAUSE)
            with suppress(InputError):
                await self.start()

    async def stop(self) -> None:
        if self._lifeline is None:
            return
        self._lifeline.close()
        if (process := self.process) is not None:
            with suppress(ProcessLookupError, TimeoutError):
                if not self._lifeline.is_held:  # on Windows this would leave it no time to end its calls
                    process.terminate()
                await asyncio.wait_for(process.wait(), 8)
            with suppress(ProcessLookupError):
                if process.returncode is None and sys.platform != "win32" and hasattr(os, "killpg"):
                    os.killpg(process.pid, signal.SIGKILL)  # with its workers, if it has any
                process.kill()
            await process.wait()


def _services(folder: Path) -> list[Service]:
    logs = folder / "logs"
    try:
        logs.mkdir(mode=0o700, exist_ok=True)
    except OSError as error:
        raise InputError(f"{logs}: cannot be made: {error.strerror}") from None
    others = [
        Service(command, config, logs / f"{config.parent.name}-{command}.log")
        for command, parent in (("engine", "engines"), ("sidecar", "engines"), ("agent", "principals"))
        for config in sorted(folder.glob(f"{parent}/*/{command}.toml"))
    ]
    return [Service("gateway", folder / "gateway.toml", logs / "gateway.log"), *others]


@asynccontextmanager
async def run_federation(folder: Path, tell: Callable[[str], None]) -> AsyncIterator[tuple[str, list[Service]]]:
    """Run the services for the length of the block. Gives the gateway's URL, once it is ready."""
    if not (folder / "gateway.toml").exists():
        raise InputError(f"{folder}: is not a federation, as it has no gateway.toml; make one with `perpro init`")
    url = f"http://{read_settings(folder / 'gateway.toml', GatewayConfig).listen}"
    services = _services(folder)
    async with AsyncExitStack() as stack:
        stack.push_async_callback(lambda: asyncio.gather(*(service.stop() for service in services)))
        for outcome in await asyncio.gather(*(service.start() for service in services), return_exceptions=True):
            if outcome is not None:
                raise outcome
        if trouble := await _not_ready(url):
            tell(f"The gateway is up, but not ready. {trouble}")
        yield url, services


async def _not_ready(url: str) -> str | None:
    trouble = "It does not answer."
    async with aiohttp.ClientSession() as session:
        with suppress(TimeoutError):
            async with asyncio.timeout(_READY_TIMEOUT):
                while True:
                    with suppress(aiohttp.ClientError):
                        async with session.get(f"{url}/readyz") as response:
                            if response.ok:
                                return None
                            trouble = (await response.json())["detail"]
                    await asyncio.sleep(0.05)
    return trouble
