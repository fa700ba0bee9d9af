"""What the state machines share. Their rules only choose moves, so a run can be played again without Hypothesis."""

from collections import Counter

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, rule

from perpro import Denied, ServiceError

FRESH_MOVES = 9

picks = st.sampled_from([0, 0, 0, 1, 1, 2, 3, 4, 5, 6, 7])


class Violation(Exception):
    """The product and the model disagree. Unless the run `goes_on`, the model no longer describes the product."""

    def __init__(self, kind, detail="", *, goes_on=False):
        super().__init__(kind)
        self.kind, self.detail, self.goes_on = kind, detail, goes_on


class Impossible(Exception):
    """The move needs something that this run has not made."""


class Made(dict):
    def __missing__(self, label):
        raise Impossible


class Play:
    """One run on the real servers. A move is a coroutine method with plain arguments."""

    seconds_per_step = 10

    def __init__(self, site):
        self.site = site
        self.outcomes = Counter()
        self.steps = []
        self.violations = {}
        """By kind, the first one and the steps that led to it."""
        self.tag = site.run(site.begin_run())

    def do(self, move, arguments):
        if all(violation.goes_on for violation, _ in self.violations.values()):
            self.steps.append((move, arguments))
            try:
                self.site.run(self.step(move, arguments))
            except Impossible:
                self.steps.pop()
            except Violation as violation:
                self.violations.setdefault(violation.kind, (violation, list(self.steps)))

    async def step(self, move, arguments):
        self.site.now += self.seconds_per_step
        await getattr(self, move)(**arguments)
        await self.check(move)

    async def check(self, move):
        """What must hold after every move."""


class Machine(RuleBasedStateMachine):
    play_type = Play
    draws_per_run = 1

    def __init__(self, search):
        super().__init__()
        self.search = search
        self.play = search.begin(self.play_type)

    def do(self, move, **arguments):
        self.play.do(move, {name: value for name, value in arguments.items() if value not in (None, (), [])})

    def label(self):
        return f"v{len(self.play.steps) + 1}"

    def teardown(self):
        self.search.end(self.play)


class SlowMachine(Machine):
    """For runs that take a second. Most of what Hypothesis draws repeats the run before, and that is not played."""

    draws_per_run = 20

    def __init__(self, search):
        RuleBasedStateMachine.__init__(self)
        self.search, self.plan = search, []

    def teardown(self):
        moves = {repr(move) for move in self.plan}
        if len(moves - self.search.last_moves) >= FRESH_MOVES:
            self.search.last_moves, self.play = moves, self.search.begin(self.play_type)
            for method, drawn in self.plan:
                getattr(self, method)(**drawn)
            self.closing_moves()
            super().teardown()

    def closing_moves(self):
        """What ends every run."""


class Moves:
    """The rules of a `SlowMachine`, as one rule. Hypothesis would leave most of them out of most runs."""

    def __init__(self):
        self._choices = []

    def __call__(self, **strategies):
        def note(method):
            self._choices.append(st.tuples(st.just(method.__name__), st.fixed_dictionaries(strategies)))
            return method

        return note

    def as_rule(self):
        @rule(chosen=st.one_of(self._choices))
        def any_move(machine, chosen):
            machine.plan.append(chosen)

        return any_move


def pick(items, number):
    """Low numbers give the newest. What Hypothesis draws thus never depends on what a server answered."""
    items = list(items)
    return items[-1 - number % len(items)]


def seldom(strategy, usual=None, one_in=4):
    return st.tuples(st.sampled_from(range(one_in)), strategy).map(lambda drawn: drawn[1] if drawn[0] == 1 else usual)


async def refusal_of(call):
    """None if the product did it."""
    try:
        await call
    except (Denied, ServiceError) as error:
        if error.reason == "unavailable":
            raise Violation("the sidecar could not decide", error.message) from None
        return error
    return None
