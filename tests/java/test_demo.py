import json
import os
import signal
import sys

import pytest

from tests.e2e.processes import ROOT, wait_until

DEMO = (sys.executable, "-m", "tests.java.demo")

pytestmark = pytest.mark.timeout(600)


@pytest.fixture(autouse=True)
def _importable(launcher):
    launcher.env["PYTHONPATH"] = str(ROOT)


def servers(launcher):
    return [command for command in launcher.alive().values() if "kieserver.TestServer" in command]


def test_the_billing_case_runs_on_two_real_servers_and_leaves_nothing_behind(launcher):
    with launcher.start(*DEMO, "--json") as demo:
        wait_until(lambda: demo.poll() is not None or any(" gateway " in c for c in launcher.alive().values()), 500)
        real, mocks = servers(launcher), [command for command in launcher.alive().values() if " engine " in command]
        out, errors = demo.communicate()

    assert demo.returncode == 0, out + errors
    assert len(real) == 2
    assert all("/ruote/" in command for command in mocks)
    outcomes = [check["outcome"] for check in json.loads(out)["checks"] if check["what"].endswith("inspections")]
    assert outcomes == ["stand still", "go on", "stand still"]
    assert launcher.alive() == {}
    assert list(launcher.folder.glob("perpro-demo-*")) == []


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=lambda how: how.name)
def test_an_interrupted_demo_leaves_no_process(launcher, how):
    with launcher.start(*DEMO) as demo:
        wait_until(lambda: len(servers(launcher)) == 2, 500)

        demo.send_signal(how)

        assert demo.wait() == {signal.SIGINT: 130, signal.SIGKILL: -signal.SIGKILL}[how]
        wait_until(lambda: not launcher.alive())


def test_it_says_what_is_missing(launcher):
    launcher.env["PATH"] = os.devnull

    result = launcher.run(*DEMO)

    assert result.returncode == 2
    assert "needs a JDK and Maven, but javac and mvn cannot be found" in result.stderr
