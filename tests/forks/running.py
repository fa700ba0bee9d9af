"""A running fork server, and the stand-ins for `perpro` and `python` that call it."""

import os
import shlex
import sys
from contextlib import contextmanager
from pathlib import Path

from tests.e2e.processes import BIN, Launcher, wait_until

HERE = Path(__file__).parent

# These count only when Python starts or a library is imported. A command that is given other values starts afresh.
_READ_EARLY = ("PYTHONPATH", "SSL_CERT_FILE", "SSL_CERT_DIR")


class Forks:
    def __init__(self, folder):
        self.folder = folder
        self.python = str(folder / "python-standing-in")
        """For `sys.executable`, with which `perpro up` starts its services."""

    def serve(self, launcher):
        """From now on, the launcher's `perpro` is the stand-in."""
        launcher.env["PATH"] = f"{self.folder}{os.pathsep}{launcher.env['PATH']}"
        launcher.pid_of = self.pid_of
        return launcher

    def pid_of(self, stand_in):
        wait_until((link := self.folder / f"{stand_in.pid}.pid").is_symlink)
        return int(link.readlink().name)

    def write_stand_ins(self):
        same = " && ".join(f'[ "${name}" = {shlex.quote(os.environ.get(name, ""))} ]' for name in _READ_EARLY)
        client = shlex.join([sys.executable, "-I", "-S", str(HERE / "client.py"), str(self.folder)])
        is_service = '[ "$1 $2 $3" = "-P -m perpro_cli" ]'
        for path, condition, real in (
            (self.folder / "perpro", same, BIN / "perpro"),
            (Path(self.python), f"{same} && {is_service} && shift 3", sys.executable),
        ):
            path.write_text(f'#!/bin/sh\n{condition} && exec {client} "$@"\nexec {shlex.quote(str(real))} "$@"\n')
            path.chmod(0o700)


@contextmanager
def running_forks(folder):
    forks, launcher = Forks(folder), Launcher(folder)
    forks.write_stand_ins()
    launcher.env |= {"GRPC_VERBOSITY": "NONE", "PYDANTIC_DISABLE_PLUGINS": "__all__"}  # as the entry point does first
    with launcher.start(sys.executable, "-P", HERE / "server.py", folder, forks.python) as server:
        try:
            assert server.stdout.readline() == "listening\n", server.stderr.read()
            yield forks
        finally:
            launcher.kill_all()
