"""perpro's rules for totals and own instances. It imports nothing from the product.

A counter is an object here, and has no name. Whatever carries a caveat along, such as a renewal, carries its counter.
A count is what the requests that were not given back need. It is known exactly, so that `least` equals `most`, unless
a give-back frees part of what was drawn in several periods.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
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
    is_first: bool = False
    """The caller has no record of an earlier request with this key."""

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
    """One allowed request that is no repeat."""

    ask: Ask
    at: int
    holds: dict
    """By counter, its entries. It may have taken some over from requests that were given back."""
    given_back_at: int | None = None
    took_effect: bool = False


@dataclass(frozen=True)
class Effect:
    counter: Counter
    at: int
    cost: int
    is_excused: bool
    """It was approved, or needed no approval whatever the count."""


@dataclass(frozen=True)
class Entry:
    """An amount of a count, in the period of `at`."""

    counter: Counter
    at: int
    least: int
    most: int


@dataclass
class Books:
    now: int = 0
    forgers: set = field(default_factory=set)
    draws: list = field(default_factory=list)
    entries: list = field(default_factory=list)
    effects: list = field(default_factory=list)
    highest: dict = field(default_factory=lambda: defaultdict(int))
    """By counter and instance, the highest amount that took effect."""
    approved: list = field(default_factory=list)

    def is_spoilt(self, counter):
        """Who reuses an id or writes a `counter` can mix up her own counters and those below her, and no others."""
        return bool(counter.signers & self.forgers)

    # What has been counted

    def least(self, counter):
        return 0 if self.is_spoilt(counter) else max(sum(one.least for one in self._of_now(self.entries, counter)), 0)

    def most(self, counter):
        if forgers := counter.signers & self.forgers:
            wants = [pair for one in self._standing() for pair in one.ask.wants().items()]
            return sum(wanted for other, wanted in wants if other.signers & forgers)
        return sum(one.most for one in self._of_now(self.entries, counter))

    def settled(self, counter):
        """What took effect, if all else has been given back and nothing was drawn in an earlier period."""
        draws = [one for one in self.draws if counter in one.holds]
        is_settled = all((one.took_effect or one.given_back_at) and self._is_now(counter, one.at) for one in draws)
        if is_settled and not self.is_spoilt(counter):
            return sum(one.cost for one in self._of_now(self.effects, counter))
        return None

    def overdrawn(self, counters):
        """The invariant. Approved requests may pass a total that only excuses approval."""
        return [one for one in counters if not self.is_spoilt(one) and self._taken(one) > one.total.at_most]

    def _taken(self, counter):
        """A draw of an earlier period that had no effect then may pay for one now."""
        effects = [one for one in self._of_now(self.effects, counter) if not (counter.total.excuses and one.is_excused)]
        earlier = [one for one in self.draws if not one.took_effect and not self._is_now(counter, one.at)]
        kept = [one for one in earlier if self._is_now(counter, one.given_back_at or self.now)]
        return sum(one.cost for one in effects) - sum(one.ask.wants().get(counter, 0) for one in kept)

    def _of_now(self, items, counter):
        return [one for one in items if one.counter is counter and self._is_now(counter, one.at)]

    def _is_now(self, counter, time):
        return _period(counter.total.per, time) == _period(counter.total.per, self.now)

    # Decisions

    def surely_passed(self, ask):
        """The counters that cannot take the request."""
        return self._passed(ask, self.least, if_spoilt=False)

    def perhaps_passed(self, ask):
        """Any other counter must take the request."""
        return self._passed(ask, self.most, if_spoilt=True)

    def _passed(self, ask, used, *, if_spoilt):
        passed = {one for one in ask.counters if ask.lacks_amount(one)}
        for counter in ask.wants():
            paid = max((one.ask.wants()[counter] for one in self._standing_on(counter, ask.instance)), default=0)
            if if_spoilt if self.is_spoilt(counter) else _passes(counter, ask, used(counter), paid):
                passed.add(counter)
        return passed

    def may_change_approved_value(self, ask):
        return ask.amount is not None and any(one.instance == ask.instance for one in self.approved)

    def is_repeat(self, ask):
        """None if either answer will do: under a forger's counters, or if the key was drawn under twice at once."""
        twins = [one for one in self.draws if one.ask.content == ask.content]
        if not (ask.key and ask.wants() and twins) or ask.is_first:
            return False
        if any(map(self.is_spoilt, ask.counters.union(*(one.ask.counters for one in twins)))):
            return None
        same = [one for one in twins if one.holds.keys() == ask.wants().keys()]
        if not all(one.given_back_at for one in same):
            return True
        return None if any(one.ask.is_first for one in same) else False

    def reaches(self, ask, started_under):
        """Given the counters of the chain that started the instance. None if a forger's caveats leave it open."""
        lacking = {one for one in ask.counters - started_under if one.total.kind == "own_instances"}
        return None if lacking and all(map(self.is_spoilt, lacking)) else not lacking

    # Drawing, giving back and acting

    def allow(self, ask, *, is_approved=False):
        self.approved += [ask] if is_approved else []
        self.draws.append(draw := Draw(ask, self.now, {counter: [] for counter in ask.wants()}))
        for counter in ask.wants():
            cost = _replayed(counter, self._standing_on(counter, ask.instance))[draw]
            draw.holds[counter].append(entry := Entry(counter, self.now, cost, cost))
            self.entries.append(entry)
        return draw

    def give_back(self, draw):
        """Replays the instance's requests without it, and says whether the others have taken any of it over."""
        if draw.given_back_at:
            return False
        costs = {one: _replayed(one, self._standing_on(one, draw.ask.instance)) for one in draw.holds}
        draw.given_back_at, is_taken_over = self.now, False
        for counter, before in costs.items():
            after = _replayed(counter, self._standing_on(counter, draw.ask.instance))
            freed = sum(before.values()) - sum(after.values())
            for one in _part_of(draw.holds[counter], before[draw], freed):
                self.entries.append(replace(one, least=-one.most, most=-one.least))
            for heir in (one for one in after if after[one] > before[one]):
                heir.holds[counter] += _part_of(draw.holds[counter], before[draw], after[heir] - before[heir])
                is_taken_over = True
        return is_taken_over

    def act(self, draw):
        ask, draw.took_effect = draw.ask, True
        is_approved = any(
            one.instance == ask.instance and (one.amount or 0) >= (ask.amount or 0) for one in self.approved
        )
        for counter, wanted in ask.wants().items():
            highest = self.highest[counter, ask.instance]
            is_excused = is_approved or not ask.is_limited_by(counter)
            self.effects.append(Effect(counter, self.now, ask.cost(counter, highest), is_excused))
            self.highest[counter, ask.instance] = max(highest, wanted)

    def _standing(self):
        return [one for one in self.draws if not one.given_back_at]

    def _standing_on(self, counter, instance):
        return [one for one in self._standing() if one.ask.instance == instance and counter in one.holds]


def _part_of(entries, whole, part):
    """How much of `part` may be from each period, if the entries add up to `whole`."""
    periods, parts = defaultdict(list), []
    for one in entries:
        periods[_period(one.counter.total.per, one.at)].append(one)
    for same in periods.values():
        least, most = sum(one.least for one in same), sum(one.most for one in same)
        parts.append(replace(same[0], least=max(part - (whole - least), 0), most=min(part, most)))
    return parts


def _replayed(counter, draws):
    """What each of one instance's requests costs, if they are the only ones."""
    costs, paid = {}, 0
    for draw in draws:
        costs[draw] = draw.ask.cost(counter, paid)
        paid = max(paid, draw.ask.wants()[counter])
    return costs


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
