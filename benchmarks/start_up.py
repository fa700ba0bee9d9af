"""How long commands take, from the start of the process to its end. Run it on an idle machine."""

import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from perpro_cli.federation.sample import free_ports

RUNS = 15
PERPRO = str(Path(sys.executable).with_name("perpro"))

_TARGET = "--engine ruote --workflow billing"
_ISSUE = f"issue --as principals/manager --to clerk {_TARGET} --actions get --for 1d"
_LINES = (
    "--version",
    "--help",
    "new-secret secret{run}",
    "keygen key{run}.jwk",
    "show root",
    _ISSUE,
    "delegate root --as principals/clerk --to accountant",
    f"verify root --trust trust.toml --sealing-key engines/ruote/sealing.jwk {_TARGET} --action get",
    "inbox --as principals/clerk",
    "call GET /activations --as principals/clerk --voucher root",
    "check-config .",
)


def seconds(line: str, folder: str) -> float:
    began = time.perf_counter()
    subprocess.run([PERPRO, *line.split()], cwd=folder, capture_output=True, check=True)  # noqa: S603
    return time.perf_counter() - began


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        seconds(f"init . --port {free_ports(1)[0]}", folder)
        seconds(f"{_ISSUE} --out root", folder)
        with subprocess.Popen([PERPRO, "up", "."], cwd=folder, stdout=subprocess.PIPE) as services:  # noqa: S603
            try:
                if not (services.stdout and services.stdout.readline()):
                    sys.exit("The federation did not start.")
                print("| Command | Median, s |\n|---|---|")
                for line in _LINES:
                    median = statistics.median(seconds(line.format(run=run), folder) for run in range(RUNS))
                    print(f"| `{line.split()[0]}` | {median:.2f} |")
            finally:
                services.terminate()


if __name__ == "__main__":
    main()
