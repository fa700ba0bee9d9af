"""A gateway, a sidecar and the mock Ruote as processes, and the faults that can befall them."""

import asyncio
import os
import signal
import subprocess
import threading
from contextlib import asynccontextmanager, contextmanager, suppress

import aiohttp
import psutil
import rtoml

from perpro_cli.federation.sample import free_ports
from tests.federation import eventually, merge

_HEAD = "HTTP/1.1 {}\r\nContent-Type: {}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n"
_PAGE = "<html><body>Down for maintenance</body></html>"
_ODD = '{"process": {"root_expression_state": NaN}}'
WRONG_ANSWERS = {
    "HTML": _HEAD.format("200 OK", "text/html", len(_PAGE)) + _PAGE,
    "a proxy's 404": _HEAD.format("404 Not Found", "text/html", len(_PAGE)) + _PAGE,
    "half a body": _HEAD.format("200 OK", "application/json", 900) + '{"process": {"wfid": "20',
    "a 500": _HEAD.format("500 Internal Server Error", "application/json", 2) + "{}",
    "NaN": _HEAD.format("200 OK", "application/json", len(_ODD)) + _ODD,
    "endless nesting": _HEAD.format("200 OK", "application/json", 99_999) + "[" * 99_999,
    "no HTTP": "SSH-2.0-OpenSSH\r\n",
    "nothing": "",
}


class Rig:
    def __init__(self, fed, launcher, **changes):
        self.fed, self.launcher, self.processes, self.logs = fed, launcher, {}, {}
        home, names = fed.folder / "engines/ruote", ("engine", "sidecar", "gateway")
        at = {name: f"127.0.0.1:{port}" for name, port in zip(names, free_ports(3), strict=True)}
        fed.addresses |= {"ruote": at["engine"], "ruote-sidecar": at["sidecar"], "gateway": at["gateway"]}
        self.addresses = at
        self.configs = {name: (fed.folder if name == "gateway" else home) / f"{name}.toml" for name in names}
        wiring = {"url": fed.engine_url("ruote"), "sidecar": at["sidecar"], "timeout": "1s", "sidecar_timeout": "2s"}
        own = {"engine": {"worker_delay_ms": 5}, "sidecar": {}, "gateway": {"engines": {"ruote": wiring}}}
        for name, path in self.configs.items():
            settings = merge(merge(rtoml.load(path), {"listen": at[name], **own[name]}), changes.get(name, {}))
            settings.get("engines", {}).pop("jbpm", None)
            rtoml.dump(settings, path)

    def start(self, *names):
        """A log is kept in memory, out of reach of a full disk."""
        for name in names or self.configs:
            command = ("perpro", name, "--config", self.configs[name])
            self.processes[name] = process = self.launcher.start(*command, stderr=subprocess.STDOUT)
            threading.Thread(target=self.logs.setdefault(name, []).extend, args=[process.stdout], daemon=True).start()

    async def ready(self):
        async def is_ready():
            with suppress(aiohttp.ClientError):
                return (await self.fed.call("GET", "/readyz")).status == 200

        await eventually(is_ready, 60, pause=0.1)

    def pid(self, name):
        return self.launcher.pid_of(self.processes[name])

    def megabytes(self, name):
        return psutil.Process(self.pid(name)).memory_info().rss / 1e6

    @contextmanager
    def down(self, name):
        self.launcher.kill(self.processes[name])
        try:
            yield
        finally:
            self.start(name)

    @contextmanager
    def hung(self, name):
        os.kill(pid := self.pid(name), signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(pid, signal.SIGCONT)

    @contextmanager
    def disk_full(self, name, at=0):
        """The kernel fails each write of the process that would reach past `at` bytes into a file."""
        process = psutil.Process(self.pid(name))
        before = process.rlimit(psutil.RLIMIT_FSIZE)
        process.rlimit(psutil.RLIMIT_FSIZE, (at, before[1]))
        try:
            yield
        finally:
            process.rlimit(psutil.RLIMIT_FSIZE, before)

    @asynccontextmanager
    async def in_the_engines_place(self, answer):
        """While the engine is down, something else answers on its port."""

        async def reply(reader, writer):
            with suppress(ConnectionError):
                await reader.read(1 << 16)
                writer.write(WRONG_ANSWERS[answer].encode())
                await writer.drain()
            writer.close()

        async with await asyncio.start_server(reply, *self.addresses["engine"].split(":")):
            yield
