"""Run the benchmarks, print a table and write results.json. Use an idle Linux machine."""

import argparse
import json
import os
import platform
import sys
import sysconfig
import time
import traceback
from importlib.metadata import version
from pathlib import Path

from rich.console import Console
from rich.progress import Progress

from benchmarks import (
    cerbos,
    cerbos_server,
    gateway,
    generators,
    pages,
    paper,
    proxy,
    receipts,
    report,
    revocation_lag,
    rosters,
    scale,
    sidecar,
    sizing,
    verifying,
    waiting,
)
from benchmarks.measuring import Figures, Run
from perpro._service.process import run_loop, settle

PARTS = {
    "verifying": verifying.measure,
    "throughput": sidecar.throughput,
    "cerbos": cerbos.measure,
    "gateway": gateway.measure,
    "proxy": proxy.measure,
    "sizing": sizing.measure,
    "waiting": waiting.measure,
    "pages": pages.measure,
    "receipts": receipts.measure,
    "principals": scale.many_principals,
    "vouchers": scale.many_vouchers,
    "slow-suite": sidecar.slow_suite,
    "workers": sidecar.workers,
    "table-1": paper.table_1,
    "table-2": paper.table_2,
    "revocation": revocation_lag.measure,
    "rosters": rosters.measure,
}


def _machine() -> Figures:
    model = Path("/proc/cpuinfo").read_text().partition("model name")[2].partition("\n")[0].strip("\t :")
    libraries = ("grpcio", "cryptography", "PyNaCl", "biscuit-python", "tenuo", "pymacaroons")
    return {
        "processor": model or platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "python": platform.python_version(),
        "python built with PGO": "--enable-optimizations" in sysconfig.get_config_var("CONFIG_ARGS"),
        "cerbos": cerbos_server.VERSION,
        **{name: version(name) for name in libraries},
    }


def _check_tools(parts: list[str]) -> None:
    """Before any part begins."""
    if {"proxy", "sizing", "waiting", "pages"}.intersection(parts):
        generators.program("wrk")
    if "cerbos" in parts:
        generators.program("h2load")
        cerbos_server.program()


async def _measure(run: Run, parts: list[str]) -> None:
    settle()
    seconds = {}
    for name in run.track(parts, "All"):
        began = time.monotonic()
        try:
            await PARTS[name](run)
        except (Exception, SystemExit):  # what the other parts find is still worth having
            traceback.print_exc()
            run.also(f"Parts that failed: {name}", 1, "0", met=False)
        seconds[name] = round(time.monotonic() - began)
    run.figures["seconds that each part took"] = seconds


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS), metavar="PART", help=", ".join(PARTS))
    parser.add_argument("--scale", type=float, default=1, help="below 1, a quick trial whose verdicts mean nothing")
    parser.add_argument("--out", type=Path, default=report.RESULTS)
    options = parser.parse_args()
    _check_tools(options.only)
    with Progress(console=Console(stderr=True), auto_refresh=False, transient=True) as progress:
        run_loop(_measure(run := Run(progress, options.scale), options.only))
    results = {
        "version": 1,
        "machine": _machine(),
        "scale": run.scale,
        "targets": run.targets,
        "other_targets": run.other_targets,
        "figures": run.figures,
    }
    options.out.write_text(json.dumps(results, indent=2) + "\n")
    report.show(results)
    print(f"Everything is in {options.out}.")
    sys.exit(not all(target["met"] for target in (*run.targets, *run.other_targets)))


if __name__ == "__main__":
    main()
