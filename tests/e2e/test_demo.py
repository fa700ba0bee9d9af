import compileall
import json
import signal
import sys
import zipfile

import pytest

from tests.e2e.processes import ROOT, wait_until


def test_the_billing_case_runs_from_a_wheel_and_leaves_nothing_behind(launcher, tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    build = f"import os, hatchling.build as b; os.chdir({str(ROOT)!r}); print(b.build_wheel({str(site)!r}))"
    with zipfile.ZipFile(site / launcher.run(sys.executable, "-c", build).stdout.strip()) as wheel:
        wheel.extractall(site)
        claimed = {name.split("/")[0] for name in wheel.namelist() if ".dist-info" not in name}
    console = "perpro_gateway/console"
    assert {path.name for path in (site / console).iterdir()} == {
        path.name for path in (ROOT / "gateway" / console).iterdir()
    }
    compileall.compile_dir(site, quiet=1)  # as pip would
    launcher.env["PYTHONPATH"] = str(site)
    assert claimed == {"perpro", "perpro_cli", "perpro_engines", "perpro_gateway", "perpro_sidecar"}
    assert str(site) in launcher.run(sys.executable, "-c", "import perpro_engines as e; print(e)").stdout

    result = launcher.run("perpro", "demo", "--json")

    assert result.returncode == 0, result.stdout + result.stderr
    checks = json.loads(result.stdout)["checks"]
    refusals = {check["outcome"].removeprefix("refused: ") for check in checks if check["decision_id"]}
    assert refusals >= {"action_not_granted", "rights_exceeded", "wrong_subject", "revoked"}
    assert [check["outcome"] for check in checks if check["what"].endswith("inspections")] == [
        "stand still",
        "go on",
        "stand still",
    ]
    assert launcher.alive() == {}
    assert list(launcher.folder.iterdir()) == []


@pytest.mark.parametrize("store", ["postgres"], indirect=True)  # test_leaks.py plays each on the other database
@pytest.mark.usefixtures("forking")
def test_reverse_factoring_runs(launcher, store):
    result = launcher.run("perpro", "demo", "factoring", "--json", "--postgres", store)

    assert result.returncode == 0, result.stdout + result.stderr
    outcomes = {check["what"]: check["outcome"] for check in json.loads(result.stdout)["checks"]}
    assert (outcomes["she is offered"], outcomes["she cancels it"]) == ("progress", "refused: action_not_granted")
    assert outcomes["the accountant's signed webhook says completed, with"] == "paid=47500"
    assert outcomes["she sends 50,000.01"] == "refused: caveat_failed"
    assert outcomes["she sends 24,000 on her own"] == "refused: approval_required"
    assert outcomes["the large invoice ends with"] == "paid=23750"
    assert (
        outcomes["the clerk sends 8,000"] == outcomes["the accountant herself sends 0.01"] == "refused: caveat_failed"
    )
    assert outcomes["every request in it is"] == "proven"
    assert outcomes["the abort was signed by the last of"] == "manager → accountant → assistant"
    assert outcomes["a copy that blames the clerk has"] == outcomes["a copy that leaves the abort out has"] == "failed"
    assert launcher.alive() == {}


@pytest.mark.slow
@pytest.mark.usefixtures("forking")
def test_three_companies_run_their_own_people(launcher):
    result = launcher.run("perpro", "demo", "companies", "--json")

    assert result.returncode == 0, result.stdout + result.stderr
    outcomes = {check["what"]: check["outcome"] for check in json.loads(result.stdout)["checks"]}
    assert outcomes["dan calls printco"] == outcomes["dan calls swift"] == "refused: bad_credentials"
    assert outcomes["the removal is not called done"] == "refused: incomplete"
    assert outcomes["bob lists the jobs with the new voucher"] == "allowed"
    assert launcher.alive() == {}


def test_the_demo_fails_when_a_sidecar_decides_wrongly(launcher, tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    sabotage = "import perpro._core.revocations as r\nr.RevocationIndex.add = lambda *_, **__: None\n"
    (site / "sitecustomize.py").write_text(sabotage)
    launcher.env["PYTHONPATH"] = str(site)

    result = launcher.run("perpro", "demo")

    assert result.returncode == 1
    assert "allowed (expected refused: revoked)" in result.stdout
    assert launcher.alive() == {}


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL], ids=lambda how: how.name)
def test_an_interrupted_demo_leaves_no_process(launcher, how):
    with launcher.start("perpro", "demo") as demo:
        wait_until(lambda: len(launcher.alive()) == 8)

        demo.send_signal(how)

        assert demo.wait() != 0
        wait_until(lambda: not launcher.alive())
