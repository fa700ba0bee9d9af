"""perpro's rules for totals and own instances. It imports nothing from the product.

A counter is an object here, and has no name. Whatever carries a caveat along, such as a renewal, carries its counter.
Two sums bound what the product may have counted: the `least`, which took effect, and the `most`, which is still drawn.
They differ only while a request is neither acted on nor given back.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import UTC, datetime


@dataclass(frozen=True)
class Total:
    """A caveat as it is written."""

    kind: str
    """uses, budget or own_instances."""
    at_most: int = 0
    per: str | None = None
    actions: tuple = ("start",)
    excuses: bool = False
    """It stands in the `unless` of an approval for starts."""


@dataclass(frozen=True, eq=False)
class Counter:
    total: Total
    signers: frozenset
    """Of its link and those above. Any of them could have granted as much without it."""
    claimed: str | None = None
    """A `counter` member that a forger wrote."""


@dataclass(frozen=True)
class Ask:
    counters: frozenset
    subject: str
    action: str
    instance: str
    amount: int | None = None
    key: str | None = None

    @property
    def content(self):
        return self.subject, self.key, self.action, self.amount

    def is_listed(self, counter):
        return self.action in counter.total.actions

    def is_limited_by(self, counter):
        """The uses in an exception for starts only count another action."""
        return self.action == "start" or not (counter.total.excuses and counter.total.kind == "uses")

    def _bears_on(self, counter):
        return counter.total.kind == "budget" and (self.is_listed(counter) or self.action != "start")

    def lacks_amount(self, counter):
        return self._bears_on(counter) and (self.is_listed(counter) if self.amount is None else self.amount < 0)

    def wants(self):
        uses = {one: 1 for one in self.counters if one.total.kind == "uses" and self.is_listed(one)}
        has_amount = self.amount is not None and self.amount >= 0
        return uses | {one: self.amount for one in self.counters if has_amount and self._bears_on(one)}

    def cost(self, counter, paid):
        """Any but a listed action costs only what it raises the instance's amount by."""
        wanted = self.wants()[counter]
        return wanted if self.is_listed(counter) else max(wanted - paid, 0)


@dataclass(eq=False)
class Draw:
    ask: Ask
    at: int
    parts: dict
    """By counter, what is still drawn."""
    is_sure: bool
    """Otherwise the product may have taken it for a repeat, and the model never counts on having it back."""
    claims: list = field(default_factory=list)
    took_effect: bool = False
    """At once. Otherwise it may yet pay for an effect in a later period."""


@dataclass(frozen=True, eq=False)
class Claim:
    """One allowed request. A repeat has the draw of the first."""

    ask: Ask
    draw: Draw
    is_repeat: bool


@dataclass(frozen=True)
class Effect:
    counter: Counter
    at: int
    cost: int
    is_excused: bool
    """It was approved, or needed no approval whatever the count."""


@dataclass
class Books:
    now: int = 0
    forgers: set = field(default_factory=set)
    draws: list = field(default_factory=list)
    effects: list = field(default_factory=list)
    highest: dict = field(default_factory=lambda: defaultdict(int))
    """By counter and instance, the highest amount that took effect."""
    unsure: set = field(default_factory=set)
    """Instances for which the product may have forgotten what was paid."""
    approved: list = field(default_factory=list)

    def is_spoilt(self, counter):
        """Who reuses an id or writes a `counter` can mix up her own counters and those below her, and no others."""
        return bool(counter.signers & self.forgers)

    # What may have been counted

    def least(self, counter, *, unapproved=False):
        """A request counts in the period in which it was first allowed, though it may take effect in a later one."""
        effects = [one for one in self.effects if one.counter is counter and self._is_now(counter, one.at)]
        earlier = [one for one in self.draws if not one.took_effect and not self._is_now(counter, one.at)]
        taken = sum(one.cost for one in effects if not (unapproved and one.is_excused))
        return max(taken - sum(one.parts.get(counter, 0) for one in earlier), 0)

    def most(self, counter):
        if self.is_spoilt(counter):
            forgers = counter.signers & self.forgers
            return sum(part for one in self.draws for other, part in one.parts.items() if other.signers & forgers)
        return sum(one.parts.get(counter, 0) for one in self.draws if self._is_now(counter, one.at))

    def overdrawn(self, counters):
        """The invariant. Approved requests may pass a total that only excuses approval."""
        kept = [one for one in counters if not self.is_spoilt(one)]
        return [one for one in kept if self.least(one, unapproved=one.total.excuses) > one.total.at_most]

    def _is_now(self, counter, time):
        return _period(counter.total.per, time) == _period(counter.total.per, self.now)

    # Decisions

    def surely_passed(self, ask):
        """The counters that cannot take the request, whatever has become of those that are under way."""
        passed = {one for one in ask.counters if ask.lacks_amount(one)}
        for counter in () if self._twins(ask) else ask.wants():
            paid = max((one.ask.wants()[counter] for one in self._draws_on(counter, ask.instance)), default=0)
            if not self.is_spoilt(counter) and _passes(counter, ask, self.least(counter), paid):
                passed.add(counter)
        return passed

    def perhaps_passed(self, ask):
        """Any other counter must take the request."""
        passed = {one for one in ask.counters if ask.lacks_amount(one)}
        for counter in () if self._repeated(ask) else ask.wants():
            if self.is_spoilt(counter) or _passes(counter, ask, self.most(counter), self._paid(counter, ask.instance)):
                passed.add(counter)
        return passed

    def may_change_approved_value(self, ask):
        return ask.amount is not None and any(one.instance == ask.instance for one in self.approved)

    # Drawing, giving back and acting

    def allow(self, ask, *, is_approved=False):
        self.approved += [ask] if is_approved else []
        if (draw := self._repeated(ask)) is None:
            twins = self._twins(ask)
            self.unsure |= {one.ask.instance for one in twins} | ({ask.instance} if twins else set())
            self.unsure |= {ask.instance} if self._is_being_repeated(ask.instance) else set()
            parts = {one: ask.cost(one, self._paid(one, ask.instance)) for one in ask.wants()}
            self.draws.append(draw := Draw(ask, self.now, parts, is_sure=not twins))
        draw.claims.append(claim := Claim(ask, draw, is_repeat=bool(draw.claims)))
        return claim

    def give_back(self, claim):
        """What a later request for the instance has relied on stays drawn."""
        if claim in (draw := claim.draw).claims:
            draw.claims.remove(claim)
            if not draw.claims and draw.is_sure:
                draw.parts = {one: part for one, part in draw.parts.items() if not self._is_last(draw, one)}

    def act(self, claim):
        ask, draw = claim.ask, claim.draw
        draw.took_effect |= draw.at == self.now
        seen = [
            one for one in self.approved if one.instance == ask.instance or (ask.key and one.content == ask.content)
        ]
        is_approved = any((one.amount or 0) >= (ask.amount or 0) for one in seen)
        for counter, wanted in ask.wants().items():
            highest = self.highest[counter, ask.instance]
            is_excused = is_approved or not ask.is_limited_by(counter)
            self.effects.append(Effect(counter, self.now, ask.cost(counter, highest), is_excused))
            self.highest[counter, ask.instance] = max(highest, wanted)

    def _twins(self, ask):
        return [one for one in self.draws if ask.key and one.claims and one.ask.content == ask.content]

    def _repeated(self, ask):
        """The draw that the request must share."""
        for draw in self._twins(ask) if not any(map(self.is_spoilt, ask.counters)) else ():
            is_same = draw.is_sure and draw.parts.keys() == ask.wants().keys()
            if is_same and all(self._is_last(draw, counter) for counter in draw.parts):
                return draw
        return None

    def _draws_on(self, counter, instance):
        return [one for one in self.draws if one.ask.instance == instance and counter in one.parts]

    def _is_last(self, draw, counter):
        return counter.total.kind == "uses" or self._draws_on(counter, draw.ask.instance)[-1] is draw

    def _is_being_repeated(self, instance):
        return any(claim.is_repeat for one in self.draws if one.ask.instance == instance for claim in one.claims)

    def _paid(self, counter, instance):
        if instance in self.unsure or self._is_being_repeated(instance) or self.is_spoilt(counter):
            return 0
        return max((one.ask.wants()[counter] for one in self._draws_on(counter, instance)), default=0)


def _passes(counter, ask, used, paid):
    """A request that raises nothing always fits."""
    cost = ask.cost(counter, paid)
    return ask.is_limited_by(counter) and used + cost > counter.total.at_most and (cost > 0 or ask.is_listed(counter))


def _period(per, time):
    day = datetime.fromtimestamp(time, UTC).date()
    return per and {"day": day, "week": day.isocalendar()[:2], "month": (day.year, day.month), "year": day.year}[per]


def next_period(per, time):
    """When it begins."""
    midnight = time - time % 86_400
    while _period(per, midnight) == _period(per, time):
        midnight += 86_400
    return midnight
