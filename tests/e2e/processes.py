"""Running the real command, and finding what it leaves behind."""

import os
import secrets
import selectors
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).parents[2]
BIN = Path(sys.executable).parent


class Launcher:
    """Marks every process that it starts, and so their children, through the environment."""

    def __init__(self, folder):
        self.folder = folder
        self._mark = f"TEST_RUN_{secrets.token_hex(8)}"
        self.env = {
            **os.environ,
            self._mark: "1",
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "TMPDIR": str(folder),
        }

    def start(self, *command, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
        return subprocess.Popen(command, cwd=self.folder, env=self.env, text=True, **options)

    def run(self, *command):
        return subprocess.run(
            command, cwd=self.folder, env=self.env, text=True, capture_output=True, timeout=180, check=False
        )

    def pid_of(self, process):
        """Of the process that does the work."""
        return process.pid

    def kill(self, process):
        """Return once it holds no port or lock any more."""
        with os.fdopen(os.pidfd_open(pid := self.pid_of(process))) as end, selectors.DefaultSelector() as selector:
            os.kill(pid, signal.SIGKILL)
            selector.register(end, selectors.EVENT_READ)
            selector.select()
        process.wait()

    def alive(self):
        """The marked processes: pid → command line."""
        found = {}
        for entry in Path("/proc").glob("[0-9]*"):
            try:
                if self._mark.encode() in (entry / "environ").read_bytes():
                    found[int(entry.name)] = (entry / "cmdline").read_text().replace("\0", " ")
            except OSError:
                continue
        return found

    def kill_all(self):
        for pid in self.alive():
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)


def wait_until(look, seconds=60):
    deadline = time.monotonic() + seconds
    while not (found := look()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return found
