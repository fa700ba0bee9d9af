import pytest

from tests.cli.conftest import online, run  # noqa: F401
from tests.cli.provider.conftest import site  # noqa: F401
from tests.evidence.dispute import Dispute


@pytest.fixture
def store():
    """Checking a file needs no database, and the gateway's tests make files on both kinds."""


@pytest.fixture
async def dispute(fed):
    return await Dispute(fed).play()
