"""Search for a difference between perpro and its reference model."""

import argparse
import gc
import itertools
import logging
import secrets
import sys
import time

from perpro._service.logs import configure_logging
from tests.model.customers_machine import Customers
from tests.model.machine import SlowMachine
from tests.model.names import Names
from tests.model.providers import Provider
from tests.model.rights_machine import Approvals, Renewals
from tests.model.search import Search
from tests.model.secrecy import Secrecy
from tests.model.site import running_site
from tests.model.totals_machine import Totals

MACHINES = {
    machine.__name__.lower(): machine for machine in (Renewals, Approvals, Totals, Secrecy, Provider, Customers, Names)
}
RUNS_IN_A_TURN = 60
SLOW_RUNS_IN_A_TURN = 20


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.model", description=__doc__)
    parser.add_argument("--minutes", type=float, default=20)
    parser.add_argument("--seed", type=int, default=secrets.randbelow(1_000_000))
    parser.add_argument("--keep-going", action="store_true", help="list every kind of violation, not just the first")
    parser.add_argument("--only", action="append", choices=MACHINES, help="run this machine, and not all")
    options = parser.parse_args()
    gc.freeze()  # as the perpro command does
    gc.set_threshold(50_000)
    configure_logging()
    logging.disable(logging.ERROR)
    print(f"Seed {options.seed}, for {options.minutes:g} minutes.", flush=True)
    with running_site() as site:
        search = Search(site, options.keep_going, time.monotonic() + 60 * options.minutes)
        for turn, name in enumerate(itertools.cycle(options.only or MACHINES)):
            if search.is_over:
                break
            runs = SLOW_RUNS_IN_A_TURN if issubclass(MACHINES[name], SlowMachine) else RUNS_IN_A_TURN
            search.run(MACHINES[name], runs, f"{options.seed} {turn}")
        for outcome, count in sorted(search.outcomes.items()):
            print(f"{count:10,}  {outcome}")
        print(f"{search.runs:,} runs, {search.steps:,} steps, {time.process_time():.0f} s of CPU.", flush=True)
        print(f"\n{search.report() or 'No violation.'}")
    return bool(search.findings)


if __name__ == "__main__":
    sys.exit(main())
