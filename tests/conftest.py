import gc
import itertools
import os
from contextlib import contextmanager, nullcontext
from pathlib import Path
from unittest.mock import patch

import pytest
import uvloop

from perpro._service.logs import configure_logging
from perpro_engines.ruote.engine import Engine
from perpro_gateway.store import tables as gateway_tables
from perpro_sidecar.store import tables as sidecar_tables
from tests import choosing
from tests.economies import keep_files_in_memory, share_compiled_statements, trust_no_public_authority
from tests.federation import Federation, migrate
from tests.forks.running import running_forks
from tests.lending import lent_database
from tests.pgbouncer import pooled
from tests.postgres import HOSTILE, running_postgres
from tests.proxy import start_proxy

_FOLDERS = itertools.count()


def pytest_configure(config):
    """A child that runs as another user, or under limits, is forked. gRPC's fork handlers would run in it before
    its program does, and now and then print there or abort it. No child uses the gRPC of this process."""
    os.environ["GRPC_ENABLE_FORK_SUPPORT"] = "0"
    gc.set_threshold(50_000)
    keep_files_in_memory()
    share_compiled_statements()
    if not config.option.real_engines:
        trust_no_public_authority()


def pytest_asyncio_loop_factories():
    """The loop that the services run on."""
    return {"uvloop": uvloop.new_event_loop}


def pytest_addoption(parser):
    parser.addoption("--real-engines", action="store_true", help="Run tests/contract and tests/java on real engines.")
    parser.addoption("--pgbouncer", action="store_true", help="Reach every PostgreSQL `store` through PgBouncer.")
    parser.addoption("--quick", action="store_true", help="Run a cross-section, as tests/choosing.py picks it.")


def pytest_ignore_collect(collection_path, config):
    has_no_mock = collection_path.match("tests/java") or collection_path.match("tests/contract/test_operaton*.py")
    return True if has_no_mock and not config.option.real_engines else None


@pytest.hookimpl(wrapper=True)
def pytest_collection_modifyitems(config, items):
    # One worker has each real engine to itself, since tests count its processes.
    for item in items if config.option.real_engines else ():
        kind = next((kind for kind in ("operaton", "ruote") if kind in item.nodeid), "jbpm")
        item.add_marker(pytest.mark.xdist_group(kind if item.path.parent.name == "contract" else item.path.stem))
    yield
    if config.option.quick:
        chosen = choosing.quick(items)
        config.hook.pytest_deselected(items=list(set(items) - set(chosen)))
        items[:] = chosen
    elif hasattr(config, "workerinput"):
        items[:] = choosing.longest_first(items) if config.option.real_engines else choosing.spread(items)


@pytest.fixture(scope="session", autouse=True)
def _logging():
    """As in a real service. structlog's default would take seconds to draw each traceback."""
    configure_logging()


@pytest.fixture(scope="session", autouse=True)
def _less_collecting():
    """As the perpro command does. Walking every imported object again and again slows the tests down."""
    gc.freeze()


@pytest.fixture
def tmp_path(tmp_path):
    """pytest uses a removed folder's name again, and a sidecar would take that for its own folder gone back in time."""
    (folder := tmp_path / str(next(_FOLDERS))).mkdir()
    return folder


@pytest.fixture(scope="session")
def postgres():
    with running_postgres(**HOSTILE) as server:
        yield server


@pytest.fixture(scope="session")
def migrated(postgres):
    migrate(url := postgres.new_database(), sidecar_tables, gateway_tables)
    return url


@pytest.fixture(params=["sqlite", "postgres"])
def store(request):
    """The URL of a PostgreSQL database that is as new, or None for SQLite. Whatever needs a database runs on both."""
    if request.param == "sqlite":
        yield None
        return
    server, is_pooled = (
        request.getfixturevalue("postgres"),
        request.param == "pgbouncer" or request.config.option.pgbouncer,
    )
    with (
        lent_database(server, request.getfixturevalue("migrated")) as url,
        pooled(server, url) if is_pooled else nullcontext(url) as reached,
    ):
        yield reached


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


@pytest.fixture
async def proxy(live):
    return await start_proxy(live)


@pytest.fixture(scope="session")
def forks(tmp_path_factory):
    if not Path("/proc").exists():
        pytest.skip("these tests find processes through /proc")
    with running_forks(tmp_path_factory.mktemp("forks")) as running:
        yield running


@pytest.fixture
def held_worker():
    """Within this context the mock Ruote's worker takes up nothing new, so a test need not race its delay."""

    @contextmanager
    def held():
        waiting = []
        with patch.object(Engine, "queue", lambda engine, message: waiting.append((engine, message))):
            yield
        for engine, message in waiting:
            engine.queue(message)

    return held
