import os
import shutil
from pathlib import Path

import pytest

from tests.e2e.processes import Launcher


@pytest.fixture
def launcher(tmp_path):
    if not Path("/proc").exists():
        pytest.skip("these tests find processes through /proc")
    made = Launcher(tmp_path)
    made.env |= {"XDG_STATE_HOME": str(tmp_path / ".state"), "COLUMNS": "400"}  # so that no table's row is wrapped
    yield made
    made.kill_all()


@pytest.fixture
def reader(launcher, forks):
    """A launcher with `perpro` on its PATH."""
    if not all(map(shutil.which, ("curl", "jq"))) and not os.environ.get("CI"):
        pytest.skip("it needs curl and jq")
    return forks.serve(launcher)
