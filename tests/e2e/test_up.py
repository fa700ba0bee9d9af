import os
import re
import shutil
import signal
import socket
import sys
import urllib.error
import urllib.request

import pytest

from perpro._core.credentials import Credentials, basic_authorization
from perpro_cli.federation.sample import free_ports
from tests.e2e.processes import ROOT, wait_until


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def status(port, path):
    try:
        return urllib.request.urlopen(f"http://127.0.0.1:{port}{path}").status
    except urllib.error.HTTPError as error:
        return error.code
    except OSError:
        return None


@pytest.fixture
def port(launcher):
    (free,) = free_ports(1)
    assert launcher.run("perpro", "init", "federation", "--port", str(free)).returncode == 0
    return free


@pytest.fixture
def up(launcher, port):
    with launcher.start("perpro", "up", "federation") as process:
        assert any(f"http://127.0.0.1:{port}/console" in line for line in process.stdout)
        assert status(port, "/console") == status(port, "/readyz") == 200
        yield process
        process.terminate()
        assert process.wait() == 0
    assert launcher.alive() == {}


needs_curl_and_jq = pytest.mark.skipif(
    not (shutil.which("curl") and shutil.which("jq")) and not os.environ.get("CI"), reason="it needs curl and jq"
)


@needs_curl_and_jq
def test_the_tutorial_works_as_written_and_the_logs_keep_its_secrets(launcher, port, up):
    _, *steps = blocks("docs/start/tutorial.md", "sh")  # the first block is what the fixtures have done
    expected = re.findall(r"^# → (.*)", "".join(steps), re.MULTILINE)

    result = launcher.run("bash", "-c", "".join(steps).replace("8080", str(port)))

    assert len(expected) > 10
    assert re.search(".*".join(map(re.escape, expected)), result.stdout, re.DOTALL), result.stdout + result.stderr

    folder = launcher.folder / "federation"
    secrets = {path.parent.name: path.read_text().strip() for path in folder.glob("principals/*/secret")}
    tokens = [path.read_text().strip() for path in folder.glob("*.voucher")]
    header = basic_authorization(Credentials("clerk", secrets["clerk"]))
    for line in (f"Authorization : {header}", f"Voucher: {tokens[0]}\x00", f"Voucher: {tokens[0] * 999}"):
        with socket.create_connection(("127.0.0.1", port)) as connection:  # what aiohttp itself refuses
            connection.sendall(f"GET /activations HTTP/1.1\r\nHost: x\r\n{line}\r\n\r\n".encode()[:150_000])
            assert b" 400 " in connection.recv(20)
    logs = "".join(path.read_text() for path in [*folder.glob("logs/*"), *folder.glob("engines/*/audit.jsonl")])
    assert '"reason":"revoked"' in logs
    assert len(tokens) >= 3
    assert '"level": "error"' not in logs
    assert [text for text in (*secrets.values(), header[6:30], *(token[:60] for token in tokens)) if text in logs] == []


@needs_curl_and_jq
@pytest.mark.usefixtures("forking")
def test_the_examples_of_caveats_and_totals_work_as_written(launcher, up):
    script = "".join(blocks("docs/reference/caveats.md", "sh") + blocks("docs/reference/totals.md", "sh"))

    result = launcher.run("bash", "-c", f"cd federation\n{script}")

    outcomes = re.findall(r"^[a-z_0-9]+$", result.stdout, re.MULTILINE)
    assert outcomes == re.findall(r"^# → (.*)", script, re.MULTILINE) != [], result.stdout + result.stderr


@pytest.mark.usefixtures("forking")
def test_the_readmes_program_runs_once_a_service_that_died_has_been_restarted(launcher, port, up):
    (program,) = blocks("README.md", "python")
    (pid,) = [pid for pid, command in launcher.alive().items() if "ruote/sidecar.toml" in command]
    os.kill(pid, signal.SIGKILL)
    wait_until(lambda: status(port, "/readyz") == 503)
    wait_until(lambda: status(port, "/readyz") == 200)

    result = launcher.run(sys.executable, "-c", program.replace("8080", str(port)))

    assert result.stdout.strip() == "pending", result.stderr


@pytest.mark.usefixtures("forking")
def test_a_port_in_use_is_named_and_nothing_is_left_running(launcher, port):
    with socket.create_server(("127.0.0.1", port)):
        result = launcher.run("perpro", "up", "federation")

    assert result.returncode == 2
    assert f"gateway did not start: cannot listen on 127.0.0.1:{port}: Address already in use" in result.stderr
    assert launcher.alive() == {}


def test_a_folder_that_is_no_federation_is_named(launcher):
    result = launcher.run("perpro", "up", ".")

    assert (result.returncode, "is not a federation" in result.stderr) == (2, True)
