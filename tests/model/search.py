"""Running the machines, counting what happens, and cutting a failing run down to its shortest steps."""

import inspect
import time
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

from hypothesis import HealthCheck, Phase, Verbosity, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.model.machine import Violation

STEPS = 12


class _Enough(KeyboardInterrupt):
    """Hypothesis would take any other exception for a failure, and play the run again."""


@dataclass
class Finding:
    play_type: type
    violation: Violation
    steps: list
    seconds: float
    run: int
    count: int = 0

    def __str__(self):
        moves = (f"{move}({', '.join(f'{k}={v!r}' for k, v in given.items())})" for move, given in self.steps)
        lines = [f"first after {self.seconds:.0f} s, in run {self.run}; {self.count} in all", *moves]
        return "\n    ".join([self.violation.kind, *lines, self.violation.detail]).rstrip()


@dataclass
class Search:
    site: object
    keep_going: bool = False
    deadline: float = float("inf")
    runs: int = 0
    steps: int = 0
    outcomes: Counter = field(default_factory=Counter)
    findings: dict = field(default_factory=dict)
    last_moves: set = field(default_factory=set)
    last_run: int = 0
    """The number of the run that ends this turn."""
    began: float = field(default_factory=time.monotonic)

    @property
    def is_over(self):
        return time.monotonic() > self.deadline or (bool(self.findings) and not self.keep_going)

    def run(self, machine, runs, number):
        """The same `number` gives the same runs."""
        self.last_run = self.runs + runs
        options = settings(
            max_examples=runs * machine.draws_per_run,
            stateful_step_count=STEPS,
            database=None,
            deadline=None,
            phases=[Phase.generate],
            suppress_health_check=list(HealthCheck),
            verbosity=Verbosity.quiet,
        )
        with suppress(_Enough):
            run_state_machine_as_test(seed(number)(lambda: machine(self)), settings=options)

    def begin(self, play_type):
        if self.is_over or self.runs >= self.last_run:
            raise _Enough
        return play_type(self.site)

    def end(self, play):
        self.runs += 1
        self.steps += len(play.steps)
        self.outcomes += play.outcomes
        for kind, (violation, steps) in play.violations.items():
            new = Finding(type(play), violation, steps, time.monotonic() - self.began, self.runs)
            finding = self.findings.setdefault(kind, new)
            finding.count += 1
            if len(steps) < len(finding.steps):
                finding.violation, finding.steps = violation, steps

    def report(self):
        return "\n\n".join(str(self._shortened(finding)) for finding in self.findings.values())

    def _shortened(self, finding):
        """Leave out steps, and then optional arguments, for as long as the same kind of violation remains."""
        while True:
            before = finding.steps
            for position in reversed(range(len(before))):
                self._try(finding, finding.steps[:position] + finding.steps[position + 1 :])
            for position in range(len(finding.steps)):
                for name in _optional(finding, position):
                    steps = list(finding.steps)
                    for move, given in steps[position : position + 1]:
                        steps[position] = move, {other: value for other, value in given.items() if other != name}
                    self._try(finding, steps)
            if finding.steps == before:
                return finding

    def _try(self, finding, steps):
        if found := replay(finding.play_type(self.site), steps).get(finding.violation.kind):
            finding.violation, finding.steps = found


def replay(play, steps):
    for step in steps:
        play.do(*step)
    return play.violations


def _optional(finding, position):
    for move, given in finding.steps[position : position + 1]:
        owner = finding.play_type if hasattr(finding.play_type, move) else finding.play_type.moves
        parameters = inspect.signature(getattr(owner, move)).parameters
        yield from (name for name in given if parameters[name].default is not inspect.Parameter.empty)
