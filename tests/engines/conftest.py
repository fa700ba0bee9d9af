import pytest


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""
