from pathlib import Path

import pytest

from tests.e2e.processes import Launcher


@pytest.fixture
def launcher(tmp_path):
    if not Path("/proc").exists():
        pytest.skip("these tests find processes through /proc")
    made = Launcher(tmp_path)
    yield made
    made.kill_all()


@pytest.fixture
def forking(launcher, forks):
    """The launcher, with a `perpro` that need not import anything."""
    return forks.serve(launcher)
