"""Companies in folders of their own, which are set up by the commands alone."""

import json
import shlex
from contextlib import ExitStack

import tomlkit

from perpro import Credentials, GatewayClient, Voucher, load_signing_key
from tests.compatibility.running import free_ports
from tests.e2e.processes import Launcher


class Folders(ExitStack):
    def __init__(self, root, forks):
        super().__init__()
        self.launcher, self.root = forks.serve(Launcher(root)), root
        self.callback(self.launcher.kill_all)
        self.launcher.env["XDG_STATE_HOME"] = str(self.root / "state")
        self.urls, self._ports = {}, free_ports(6)

    def perpro(self, line, status=0):
        done = self.launcher.run("perpro", *shlex.split(line))
        assert done.returncode == status, f"{line}\n{done.stdout}{done.stderr}"
        return done.stdout

    def provider(self, folder, engine, workflow, steps, outsourced=None):
        """FOLDER.example, with a mock Ruote."""
        port, engine_port = self._ports.pop(), self._ports.pop()
        (self.root / "definition.json").write_text(json.dumps(["define", {"name": workflow}, steps]))
        self.perpro(
            f"provider create {folder} --name {folder}.example --port {port} --engine {engine} --kind ruote "
            f"--url http://127.0.0.1:{engine_port}/_ruote --workflow {workflow} --definition definition.json"
        )
        home, self.urls[folder] = self.root / folder / "engines" / engine, f"http://127.0.0.1:{port}"
        mock = {"kind": "ruote", "listen": f"127.0.0.1:{engine_port}", "worker_delay_ms": 5}
        if outsourced:
            mock["outsourcing"] = {
                "sidecar": tomlkit.parse((home / "sidecar.toml").read_text())["listen"],
                "principal": f"{engine}@{folder}.example",
                "secret_file": f"../../principals/{engine}/secret",
                "key_file": f"../../principals/{engine}/key.jwk",
                "trust": "../../trust.toml",
                "steps": outsourced,
            }
        (home / "engine.toml").write_text(tomlkit.dumps(mock))

    def up(self, *folders):
        started = [self.enter_context(self.launcher.start("perpro", "up", folder)) for folder in folders]
        for process in started:
            self.callback(process.terminate)
        for process in started:
            while "/console" not in (line := process.stdout.readline()):
                assert line, process.stderr.read()

    def join(self, name, org, options=""):
        self.perpro(f"org join {name} --name {name} --from {org}/joining.json")
        self.perpro(f"org add {name} --org {org} --public-key {name}/key.pub.jwk {options}")

    def voucher(self, line):
        """From `issue` or `delegate`."""
        return Voucher(self.perpro(line).strip())

    def client(self, url, name, folder):
        return GatewayClient(url, Credentials(name, key=load_signing_key(self.root / folder / "key.jwk")))

    def decisions(self, folder, engine, action):
        """From a sidecar's audit log, whose last line may be half written."""
        lines = (self.root / folder / "engines" / engine / "audit.jsonl").read_text().split("\n")[:-1]
        return [one for one in map(json.loads, lines) if (one.get("rpc"), one.get("action")) == ("Verify", action)]
