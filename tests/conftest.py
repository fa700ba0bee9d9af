import pytest

from tests.federation import Federation
from tests.postgres import running_postgres


@pytest.fixture(scope="session")
def postgres():
    # The machine is never crashed, so fsync adds nothing. The others are defaults that perpro must override.
    hostile = {
        "synchronous_commit": "off",
        "wal_writer_delay": "10s",
        "default_transaction_isolation": "repeatable read",
    }
    with running_postgres(fsync="off", **hostile) as server:
        yield server


@pytest.fixture(params=["sqlite", "postgres"])
def store(request):
    """The URL of a new PostgreSQL database, or None for SQLite. Whatever needs a database runs on both."""
    if request.param == "sqlite":
        yield None
        return
    server = request.getfixturevalue("postgres")
    url = server.new_database()
    yield url
    server.drop_database(url)


@pytest.fixture
async def fed(tmp_path, store):
    """A federation, written but not started."""
    federation = Federation(tmp_path / "federation", store)
    yield federation
    await federation.close()


@pytest.fixture
async def live(fed):
    """A federation, running."""
    await fed.start_all()
    return fed
