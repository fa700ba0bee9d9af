"""The same tests run on the mocks, and with --real-engines on the real products.

A real engine is shared by all the tests, so none may expect it to be empty.
"""

import os

import pytest

from tests.kie_server import KieServer


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


@pytest.fixture(scope="session")
def kie_server(tmp_path_factory):
    # Unless a server has Quartz keep its timers in the database, its successor finds them through this folder.
    timers = {"jbpm.data.dir": tmp_path_factory.mktemp("kie-data")}
    with KieServer(tmp_path_factory.mktemp("kie-server"), properties=timers) as server:
        yield server


@pytest.fixture(params=["ruote", "jbpm"])
def engine(request):
    """The kind under test. A module that is about one kind overrides this."""
    return request.param


@pytest.fixture
def fed(fed, engine, request):
    fed.engines = [engine]
    if request.config.option.real_engines and engine == "jbpm":
        fed.use_kie_server(request.getfixturevalue("kie_server"))
    elif request.config.option.real_engines:
        fed.real["ruote"] = os.environ.get("PERPRO_RUOTE_URL", "").rstrip("/") or pytest.skip(
            "PERPRO_RUOTE_URL is unset"
        )
    return fed


@pytest.fixture
def ruote(live, engine):
    """A running federation, for a module whose `engine` is "ruote"."""
    assert engine == "ruote", 'give the module a fixture `engine` that returns "ruote"'
    return live
