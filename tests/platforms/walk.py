"""A provider and a company, from their first commands to a revocation, in the current folder.

It needs nothing but perpro, so it can be run as it is on any system. The commands run in this process, to save
their imports, and print in the code page that Windows gives to redirected output.
"""

import io
import json
import shlex
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from importlib.resources import files
from pathlib import Path
from unittest.mock import patch

from perpro_cli.__main__ import main
from perpro_cli.federation.sample import free_ports

POLICY = """
principal = '{}'
[[approve]]
subjects = ["bob"]
engine = "ruote"
workflow = "billing"
actions = ["start", "get", "audit"]
valid_for = "3d"
total = "30d"
"""


def perpro(line, *more, status=0):
    output = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    with patch.multiple(sys, argv=["perpro", *shlex.split(line), *map(str, more)], stdout=output, stderr=output):
        try:
            main()
        except SystemExit as ending:
            ended = ending.code
    printed = output.buffer.getvalue().decode("cp1252")
    assert ended == status, f"perpro {line}: {printed}"
    return printed


def result(line, *more):
    printed = perpro(line, *more, "--json")
    return json.loads(printed[printed.index("{") :])


def first_item(name):
    deadline = time.monotonic() + 90
    while not (items := result(f"inbox --as {name}")["items"]):
        assert time.monotonic() < deadline, f"nothing came for {name}"
        time.sleep(0.2)
    return items[0]["id"]


@contextmanager
def running(line, ready):
    """Until Ctrl-C, or Ctrl-Break on Windows, which it must take as a request to stop."""
    process = subprocess.Popen(
        [sys.executable, "-m", "perpro_cli", *line.split()],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )
    with process:
        try:
            said = b""
            while ready not in said and (more := process.stdout.readline()):
                said += more
            assert ready in said, said
            yield
            process.send_signal(getattr(signal, "CTRL_BREAK_EVENT", signal.SIGINT))
            assert process.wait(60) == 0, process.stdout.read()
        finally:
            process.kill()


def set_up():
    gateway, engine = free_ports(2)
    shutil.copyfile(files("perpro_engines") / "samples/billing/billing.json", "billing.json")
    made = perpro(
        f"provider create site --name aux.example --port {gateway} --engine ruote --kind ruote "
        f"--url http://127.0.0.1:{engine}/_ruote --workflow billing --definition billing.json"
    )
    assert "perpro up site" in made
    settings = f'kind = "ruote"\nlisten = "127.0.0.1:{engine}"\n'
    Path("site/engines/ruote/engine.toml").write_text(settings, "utf-16", newline="\r\n")
    perpro("org create org --name northwind.example")
    perpro("provider admit org/card.jwt --provider site --workflow ruote/billing --yes")


def enrol():
    perpro("org connect site/card.jwt --org org --yes")
    perpro("keygen own.jwk")
    perpro("org join ann --name ann --from org --key", Path("own.jwk").absolute())
    perpro("org add ann --org org --public-key ann/key.pub.jwk --owner ruote/billing")
    for folder, name in (("bob", "bob"), ("lucja", "łucja")):
        perpro(f"org join {folder} --name {name} --from org/joining.json")
        perpro(f"org add {name} --org org --public-key {folder}/key.pub.jwk")
    assert r"\u0142ucja" in perpro("org list --org org")


def work():
    grant = "issue --as ann --to bob --engine ruote --workflow billing --actions start,get,audit"
    assert "2099-07-01 10:00:00 UTC" in perpro(f"{grant} --out far --until '2099-07-01 12:00 Europe/Brussels'")
    perpro(f"{grant} --for 1h --send")
    perpro(f"take {first_item('bob')} --as bob --out bob.voucher")
    token = perpro("delegate bob.voucher --as bob --to łucja --for 30m").strip()
    Path("lucja.voucher").write_text(f"{token}\r\n", "utf-16", newline="")  # as PowerShell's > leaves it
    assert r"\u0142ucja" in perpro("show lucja.voucher")
    body = {"engine": "ruote@aux.example", "workflow": "billing", "variables": {"town": "Łódź"}}
    Path("body.json").write_text(json.dumps(body, ensure_ascii=False), "utf-8-sig")
    job = result("call POST /activations --as lucja --voucher lucja.voucher --data @body.json")["id"]
    assert " -> " in perpro("holders --as ann")
    perpro(f"history {job} --as bob --voucher bob.voucher")
    perpro(f"evidence export {job} --as bob --voucher bob.voucher --out evidence.json")
    perpro("evidence verify evidence.json --card site/card.jwt --card org/card.jwt --receipt lucja/receipts")

    perpro("renew bob.voucher --as bob")
    perpro(f"approve {first_item('ann')} --as ann --for 2h")
    perpro(f"take {first_item('bob')} --as bob --out second.voucher")
    Path("agent.toml").write_text(POLICY.format(Path("ann").absolute()), "utf-8")
    with running("agent --config agent.toml", b"listening"):
        perpro("renew second.voucher --as bob")
        perpro(f"take {first_item('bob')} --as bob --out third.voucher")

    perpro("backup site --out backup")
    perpro("revoke bob.voucher --as ann")
    assert "revoked" in perpro(f"call GET /activations/{job} --as lucja --voucher lucja.voucher", status=1)


def meet_the_limits():
    settings = (path := Path("site/engines/ruote/sidecar.toml")).read_text("utf-8")
    for line, cause in (("workers = 2", "set it to 1"), ('local_listen = "unix:s"', "no Unix sockets")):
        path.write_text(f"{line}\n{settings}", "utf-8")
        assert cause in perpro("sidecar --config", path, status=2)
    (path := Path("site/gateway.toml")).write_text(f"workers = 2\n{path.read_text('utf-8')}", "utf-8")
    for command in ("gateway --config", "check-config --gateway"):
        assert "set it to 1" in perpro(command, path, status=2)


if __name__ == "__main__":
    set_up()
    with running("up site", b"Ctrl-C"):
        enrol()
        work()
    assert "bob" not in perpro("restore site --from backup")
    if not hasattr(signal, "SIGHUP"):
        meet_the_limits()
    assert "opentelemetry" not in sys.modules, "nothing asked for traces"
    print("All went well.")
