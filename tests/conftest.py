import pytest

from tests.federation import Federation


@pytest.fixture
async def fed(tmp_path):
    """The sample federation, written but not started."""
    federation = Federation(tmp_path / "federation")
    yield federation
    await federation.close()


@pytest.fixture
async def live(fed):
    """The sample federation, running."""
    await fed.start_all()
    return fed
