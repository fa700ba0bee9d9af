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
