import os
import shlex
import shutil
import signal
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.e2e.processes import Launcher

HERE = Path(__file__).parent


@pytest.fixture
def launcher(tmp_path):
    if not Path("/proc").exists():
        pytest.skip("these tests find processes through /proc")
    made = Launcher(tmp_path)
    made.env |= {"XDG_STATE_HOME": str(tmp_path / ".state"), "COLUMNS": "400"}  # so that no table's row is wrapped
    yield made
    made.kill_all()


@pytest.fixture(scope="session")
def forks(tmp_path_factory):
    """The fork server's launcher, which finds its children too. Its folder holds the `perpro` that calls it."""
    made = Launcher(tmp_path_factory.mktemp("forks"))
    made.env["GRPC_VERBOSITY"] = "NONE"  # as the entry point does, before gRPC is imported
    address, command = str(made.folder / "socket"), made.folder / "perpro"
    client = shlex.join([sys.executable, "-I", "-S", str(HERE / "fork_client.py"), address])
    command.write_text(f'#!/bin/sh\nexec {client} "$@"\n')
    command.chmod(0o700)
    with made.start(sys.executable, "-P", str(HERE / "fork_server.py"), address) as server:
        try:
            assert server.stdout.readline() == "listening\n", server.stderr.read()
            yield made, server.pid
        finally:
            made.kill_all()


@pytest.fixture
def reader(launcher, forks):
    """A launcher with `perpro` on its PATH."""
    if not all(map(shutil.which, ("curl", "jq"))) and not os.environ.get("CI"):
        pytest.skip("it needs curl and jq")
    made, server = forks
    launcher.env["PATH"] = f"{made.folder}{os.pathsep}{launcher.env['PATH']}"
    yield launcher
    for pid in made.alive().keys() - {server}:  # what a page that failed has left running
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
