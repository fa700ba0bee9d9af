"""What the state machines share. Their rules only choose moves, so a run can be played again without Hypothesis."""

from collections import Counter

from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine

from perpro import Denied, ServiceError

picks = st.sampled_from([0, 0, 0, 1, 1, 2, 3, 4, 5, 6, 7])


class Violation(Exception):
    """The product and the model disagree. The text is the kind of disagreement."""

    def __init__(self, kind, detail=""):
        super().__init__(kind)
        self.kind, self.detail = kind, detail


class Impossible(Exception):
    """The move needs something that this run has not made."""


class Made(dict):
    def __missing__(self, label):
        raise Impossible


class Play:
    """One run on the real servers. A move is a coroutine method with plain arguments."""

    def __init__(self, site):
        self.site = site
        self.outcomes = Counter()
        self.tag = site.run(site.begin_run())

    def step(self, move, arguments):
        async def whole():
            await getattr(self, move)(**arguments)
            await self.check(move)

        self.site.now += 10
        self.site.run(whole())

    async def check(self, move):
        """What must hold after every move."""


class Machine(RuleBasedStateMachine):
    play_type = Play

    def __init__(self, search):
        super().__init__()
        self.search = search
        self.play = search.begin(self.play_type)
        self.steps = []
        self.violation = None

    def do(self, move, **arguments):
        """After a violation the model no longer describes the product, so the rest of the run does nothing."""
        arguments = {name: value for name, value in arguments.items() if value not in (None, (), [])}
        if self.violation is None:
            try:
                self.play.step(move, arguments)
            except Impossible:
                return
            except Violation as violation:
                self.violation = violation
            self.steps.append((move, arguments))

    def label(self):
        return f"v{len(self.steps) + 1}"

    def teardown(self):
        self.search.end(self)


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
