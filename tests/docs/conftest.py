import pytest


@pytest.fixture
def store():
    """SQLite alone: what the manual says does not depend on the database."""
