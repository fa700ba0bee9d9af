"""The same tests run on the mocks, and with --real-engines on the real products. Operaton has no mock.

A real engine is shared by all the tests, so none may expect it to be empty.
"""

import json
import os
from contextlib import AsyncExitStack, ExitStack

import aiohttp
import pytest

from perpro_gateway.adapters import adapter_for
from perpro_gateway.adapters.engine_http import EngineHttp
from perpro_gateway.config import GatewayConfig
from tests.federation import Federation
from tests.kie_server import KieServer
from tests.operaton_federation import SAMPLE, OperatonFederation
from tests.operaton_server import OperatonServer, RunningEngine


def pytest_generate_tests(metafunc):
    """`engine` is the kind under test. A module that is about one kind has a fixture of that name."""
    if "engine" in metafunc.fixturenames and not hasattr(metafunc.module, "engine"):
        metafunc.parametrize(
            "engine", ["ruote", "jbpm", *(["operaton"] if metafunc.config.option.real_engines else [])]
        )


@pytest.fixture(scope="session")
def kie_server(tmp_path_factory):
    # Unless a server has Quartz keep its timers in the database, its successor finds them through this folder.
    timers = {"jbpm.data.dir": tmp_path_factory.mktemp("kie-data")}
    with KieServer(tmp_path_factory.mktemp("kie-server"), properties=timers) as server:
        yield server


@pytest.fixture(scope="session")
def operaton(tmp_path_factory):
    with ExitStack() as stack:
        if url := os.environ.get("PERPRO_OPERATON_URL", "").rstrip("/"):
            server = RunningEngine(url, os.environ.get("PERPRO_OPERATON_PASSWORD", "unused"))
        else:
            server = stack.enter_context(OperatonServer(tmp_path_factory.mktemp("operaton")))
        server.deploy(SAMPLE)
        yield server


@pytest.fixture
async def fed(tmp_path, engine, request):
    """On SQLite, since nothing here depends on the kind of database."""
    if engine == "operaton":
        federation = OperatonFederation(tmp_path / "federation", request.getfixturevalue("operaton"))
    else:
        federation = Federation(tmp_path / "federation")
    async with AsyncExitStack() as stack:
        stack.push_async_callback(federation.close)
        if request.config.option.real_engines and engine == "jbpm":
            federation.use_kie_server(request.getfixturevalue("kie_server"))
        elif request.config.option.real_engines and engine == "ruote":
            url = os.environ.get("PERPRO_RUOTE_URL", "").rstrip("/")
            federation.real["ruote"] = url or pytest.skip("PERPRO_RUOTE_URL is unset")
        federation.engines = [engine]
        yield federation


@pytest.fixture
async def adapter(fed, engine):
    """On a running engine, with no gateway that could see an end first."""
    await fed.start_engine(engine)
    wiring = {"engines": {engine: {"url": fed.engine_url(engine), "sidecar": "127.0.0.1:1", "timeout": "60s"}}}
    settings = fed.settings("gateway", "gateway.toml", GatewayConfig, wiring).engines[engine]
    async with aiohttp.ClientSession() as session:
        made = adapter_for(settings.kind)(settings, EngineHttp(session, settings.url))
        made.definitions = {flow: json.loads(path.read_text()) for flow, path in settings.definitions.items()}
        yield made


@pytest.fixture
def ruote(live, engine):
    """A running federation, for a module whose `engine` is "ruote"."""
    assert engine == "ruote", 'give the module a fixture `engine` that returns "ruote"'
    return live
