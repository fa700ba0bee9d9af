import pytest

from tests.e2e.conftest import launcher  # noqa: F401


@pytest.fixture
def store():
    """A client cannot tell which database the services use."""
