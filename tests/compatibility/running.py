"""Running a stored federation. It imports no perpro, so it serves for the code of any release."""

import json
import re
import secrets
import shutil
import socket
import subprocess
import urllib.request
from contextlib import ExitStack, contextmanager, suppress


def free_ports(count):
    """From below the range in which outgoing connections might take them meanwhile."""
    with ExitStack() as probes:
        ports = []
        while len(ports) < count:
            probe = probes.enter_context(socket.socket())
            with suppress(OSError):
                probe.bind(("127.0.0.1", 20_000 + secrets.randbelow(12_000)))
                ports.append(probe.getsockname()[1])
        return ports


def copy_to_free_ports(source, target):
    """Copy a federation, and change nothing but the ports on which its services listen."""
    shutil.copytree(source, target)
    texts = {path: path.read_text() for path in target.rglob("*.toml")}
    old = set(re.findall(r'^listen = "127\.0\.0\.1:(\d+)"', "\n".join(texts.values()), re.MULTILINE))
    new = dict(zip(old, map(str, free_ports(len(old))), strict=True))
    for path, text in texts.items():
        path.write_text(re.sub(r"(?<=127\.0\.0\.1:)\d+", lambda port: new.get(port[0], port[0]), text))


@contextmanager
def up(launcher):
    """Run `perpro up` on the launcher's folder, and give the gateway's URL once all of its services listen."""
    with launcher.start("perpro", "up", ".", stderr=subprocess.STDOUT) as process:
        try:
            said = ""
            while not (found := re.search(r"(http://127\.0\.0\.1:\d+)/console", said)):
                line = process.stdout.readline()
                assert line, f"perpro up ended: {said}"
                said += line
            yield found[1]
        finally:
            process.terminate()
            status = process.wait()
    assert status == 0


def openapi_of(gateway):
    with urllib.request.urlopen(f"{gateway}/openapi.json") as answer:  # noqa: S310
        return json.load(answer)
