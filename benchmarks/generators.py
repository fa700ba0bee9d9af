"""Load from wrk and h2load, which cost a small part of what the servers that they call do."""

import asyncio
import json
import re
import resource
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

_PACKAGES = {"wrk": "wrk", "h2load": "nghttp2-client"}
_LONGEST_ROUND = "300s"


@dataclass(frozen=True)
class Sent:
    """Requests that have all had a good answer."""

    requests: int
    seconds: float
    generator_cpu_seconds: float


def program(name: str) -> str:
    if (path := shutil.which(name)) is None:
        raise SystemExit(f"This benchmark needs {name}. On Debian and Ubuntu: apt-get install {_PACKAGES[name]}")
    return path


async def get(address: str, path: str, headers: Sequence[Mapping[str, str]], count: int, callers: int) -> Sent:
    """Exactly `count` requests, which take their headers from `headers` in turn."""
    with tempfile.NamedTemporaryFile("w", newline="") as requests:
        for one in headers:
            lines = "".join(f"{name}: {value}\r\n" for name, value in {"Host": address, **one}.items())
            requests.write(f"GET {path} HTTP/1.1\r\n{lines}\r\n")
        requests.flush()
        said = await _output(
            program("wrk"),
            *("--threads=1", f"--connections={callers}", f"--duration={_LONGEST_ROUND}", f"--timeout={_LONGEST_ROUND}"),
            *(f"--script={Path(__file__).with_name('wrk.lua')}", f"http://{address}", "--", requests.name, str(count)),
        )
    return Sent(**json.loads(said.splitlines()[-1]))


async def call(address: str, method: str, messages: Sequence[bytes], count: int, at_once: int) -> tuple[Sent, int]:
    """`count` gRPC calls on one connection, each of which sends all the messages. Also gives the answers' bytes."""
    with tempfile.NamedTemporaryFile() as body:
        body.writelines(b"\0" + len(message).to_bytes(4) + message for message in messages)
        body.flush()
        before = _childrens_cpu_seconds()
        said = await _output(
            program("h2load"),
            *(f"--requests={count}", f"--max-concurrent-streams={at_once}", f"--data={body.name}"),
            *("--header=content-type: application/grpc", "--header=te: trailers", f"http://{address}{method}"),
            f"--connection-active-timeout={_LONGEST_ROUND}",
        )
    found = re.search(rf"finished in ([\d.]+)(u|m|)s.* {count} succeeded.* \((\d+)\) data", said, re.DOTALL)
    if found is None:
        raise SystemExit(f"some calls of {method} failed: {said[-1_000:]}")
    seconds = float(found[1]) * {"u": 1e-6, "m": 1e-3, "": 1}[found[2]]
    return Sent(count, seconds, _childrens_cpu_seconds() - before), int(found[3])


def _childrens_cpu_seconds() -> float:
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


async def _output(*command: str) -> str:
    process = await asyncio.create_subprocess_exec(*command, stdout=asyncio.subprocess.PIPE)
    said = (await process.communicate())[0].decode(errors="replace")
    if process.returncode:
        raise SystemExit(f"{Path(command[0]).name} failed: {said[-1_000:]}")
    return said
