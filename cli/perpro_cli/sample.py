"""The sample federation: two customers, a billing provider on Ruote and a courier on jBPM."""

import secrets
import shutil
import socket
from contextlib import suppress
from pathlib import Path

import perpro_engines
from perpro import InputError, SealingKey
from perpro._core.credentials import new_secret
from perpro._files.key_files import write_key_pair
from perpro._files.text import write_new
from perpro_cli.enrolling import enrol_principal

_SAMPLES = Path(perpro_engines.__file__).with_name("samples")
_ENGINES = ("ruote", "jbpm")
_PRINCIPALS = {
    "manager": "acme",
    "accountant": "acme",
    "clerk": "acme",
    "globex-manager": "globex",
    "operator": "billing-provider",
    "ruote-engine": "billing-provider",
    "jbpm-engine": "courier",
}

_TRUST = """\
# Who exists, and who owns which workflow. Paths are relative to this file.
version = 1

[engines.ruote]
sealing_keys = ["engines/ruote/sealing.pub.jwk"]
operators = ["operator"]

[engines.ruote.workflows.billing]
owners = ["manager", "globex-manager"]
actions = ["start", "get", "inspect", "pause", "resume", "abort", "complete", "deploy", "undeploy"]

[engines.jbpm]
sealing_keys = ["engines/jbpm/sealing.pub.jwk"]

[engines.jbpm.workflows.delivery]
owners = ["manager", "globex-manager"]
actions = ["start", "get", "inspect", "pause", "resume", "abort", "complete", "signal", "deploy", "undeploy"]
"""

_SIDECAR = """\
version = 1
engine = "{engine}"
listen = "127.0.0.1:{port}"
trust = "../../trust.toml"
sealing_keys = ["sealing.jwk"]
database = "sqlite:///sidecar.db"
audit_log = "audit.jsonl"

# The engine may ask its sidecar to sign delegations in its name.
[signer]
principal = "{engine}-engine"
key = "../../principals/{engine}-engine/key.jwk"

[limits]
leeway = "{leeway}"
"""

_ENGINE = """\
# A mock. To use a real engine, delete this file and change the engine's url in gateway.toml.
version = 1
kind = "{engine}"
listen = "127.0.0.1:{port}"
"""

_KIE_EXTRAS = """\
repository = "repository"
user = "kieserver"
password_file = "password"
"""

_GATEWAY = """\
version = 1
listen = "127.0.0.1:{gateway}"
database = "sqlite:///gateway.db"

[engines.ruote]
kind = "ruote"
url = "http://127.0.0.1:{ruote}/_ruote"
sidecar = "127.0.0.1:{ruote_sidecar}"
definitions = {{ billing = "engines/ruote/billing.json" }}

[engines.jbpm]
kind = "jbpm"
url = "http://127.0.0.1:{jbpm}/kie-server/services/rest/server"
sidecar = "127.0.0.1:{jbpm_sidecar}"
user = "kieserver"
password_file = "engines/jbpm/password"
definitions = {{ delivery = "engines/jbpm/delivery.json" }}
"""


def write_sample(folder: Path, port: int, *, leeway: str = "30s") -> list[str]:
    """Write the federation, with its gateway on `port` and the rest on ports that are free now."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: is not an empty folder, and is left as it is; choose another")
    names = [name for engine in _ENGINES for name in (engine, f"{engine}_sidecar")]
    ports = dict(zip(names, free_ports(len(names), avoiding=port), strict=True))
    write_new(folder / "trust.toml", _TRUST, private=False)
    write_new(folder / "gateway.toml", _GATEWAY.format(gateway=port, **ports), private=False)
    for engine in _ENGINES:
        home = folder / "engines" / engine
        write_key_pair(SealingKey.generate(), home / "sealing.jwk", home / "sealing.pub.jwk")
        sidecar = _SIDECAR.format(engine=engine, port=ports[f"{engine}_sidecar"], leeway=leeway)
        write_new(home / "sidecar.toml", sidecar, private=False)
        mock = _ENGINE.format(engine=engine, port=ports[engine]) + (_KIE_EXTRAS if engine == "jbpm" else "")
        write_new(home / "engine.toml", mock, private=False)
        shutil.copytree(_SAMPLES / engine, home, dirs_exist_ok=True, copy_function=shutil.copyfile)
    write_new(folder / "engines/jbpm/password", new_secret() + "\n", private=True)
    for name, organisation in _PRINCIPALS.items():
        enrol_principal(folder / "trust.toml", name, organisation, gateway=f"http://127.0.0.1:{port}")
    return list(_PRINCIPALS)


def free_ports(count: int, *, avoiding: int = 0) -> list[int]:
    """Free loopback ports, from below the range in which outgoing connections might take them meanwhile."""
    found: list[int] = []
    for _ in range(1_000):
        port = 20_000 + secrets.randbelow(12_000)
        if port not in (avoiding, *found):
            with socket.socket() as probe, suppress(OSError):
                probe.bind(("127.0.0.1", port))
                found.append(port)
        if len(found) == count:
            return found
    raise InputError("no free loopback port was found")
