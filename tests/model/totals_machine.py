"""Chooses moves for `Drawing`. No rule knows of any fault."""

from hypothesis import strategies as st
from hypothesis.stateful import initialize

from tests.model.machine import Moves, SlowMachine, pick, picks, seldom
from tests.model.site import DISHONEST
from tests.model.total_rules import Total
from tests.model.totals import Drawing

STARTS, BOTH = ("start",), ("start", "complete")

holders = st.sampled_from(["eve", "clerk", "eve", "accountant", "eve-2", "manager"])
periods = st.sampled_from([None, "day", None, "month", "week", "year"])
actions, excuses = st.sampled_from([STARTS, STARTS, STARTS, BOTH]), seldom(st.just(True), False, one_in=3)
budgets = st.builds(Total, st.just("budget"), st.sampled_from([100, 200, 60]), periods, actions, excuses)
uses = st.builds(Total, st.just("uses"), st.sampled_from([3, 6, 1]), periods, actions, excuses)
own, late = st.just(Total("own_instances")), st.just(Total("budget", 100, actions=("complete",)))
total = st.sampled_from([budgets, uses, budgets, own, budgets, uses, own, late]).flatmap(lambda chosen: chosen)
totals = st.lists(total, max_size=2).map(tuple)
hours = st.sampled_from([None, 1, None, 2])
amounts = st.sampled_from([20, 40, 10, 60, 100, 0, 30, 101, 50, None, -10])
keys = st.sampled_from([None, "k", None, "l"])
sometimes, often = seldom(st.just(True)), seldom(st.just(True), one_in=2)
raises = st.lists(st.tuples(st.sampled_from([20, 30, 10, 40]), sometimes), min_size=2, max_size=4)
fates = {"approved": st.sampled_from([True, True, None]), "fails": sometimes, "slow": often}

move = Moves()


class Totals(SlowMachine):
    play_type = Drawing
    draws_per_run = 10

    @initialize(
        per=st.sampled_from(["day", "month", "day", "week", "day", "month", "day", "year"]),
        minutes=st.sampled_from([3, 30, 2, 5]),
        root=st.tuples(holders, st.sampled_from([1, 50, 3]), st.lists(total, min_size=1, max_size=2).map(tuple)),
        children=st.lists(st.tuples(holders, hours, totals), min_size=1, max_size=3),
        overlap=seldom(st.tuples(raises, st.permutations(range(4)), st.sampled_from([1, 2])), one_in=2),
    )
    def first_chain(self, **drawn):
        self.plan.append(("begin", drawn))

    def begin(self, per, minutes, root, children, overlap):
        self.starts = []
        self.do("begin_before", per=per, minutes=minutes)
        self.issue(*root)
        for to, lasts, written in children:
            self.delegate(0, to, lasts, written)
        self.start(0, 20, "k")
        if overlap:
            self.overlap(0, *overlap)

    def voucher(self, number, holders=None):
        """A live one, if there is any."""
        labels = [label for label, held in self.play.vouchers.items() if not holders or held.link.subject in holders]
        live = [label for label in labels if not self.play.model.why_not_live(self.play.vouchers[label].link)]
        return pick(live or labels or [""], number)

    def instance(self, number):
        return pick(self.play.instances or ["none"], number)

    @move(to=holders, hours=st.sampled_from([1, 50]), totals=totals)
    def issue(self, to, hours, totals):
        self.do("issue", new=self.label(), owner="manager", to=to, hours=hours, totals=totals)

    @move(parent=picks, to=seldom(holders, one_in=2), hours=hours, totals=totals)
    def delegate(self, parent, to, hours, totals):
        """With no `to`, the holder wraps her voucher in a link to herself."""
        label = self.voucher(parent)
        to = to or self.play.vouchers[label].link.subject
        self.do("delegate", new=self.label(), parent=label, to=to, hours=hours, totals=totals)

    @move(
        parent=picks,
        original=picks,
        to=seldom(holders),
        copies=st.sampled_from([("counter",), ("id",), ("id", "counter")]),
        changes=st.sampled_from([(), (("at_most", 1_000),), (("per", "day"),)]),
        amount=amounts,
    )
    def imitate(self, parent, original, to, copies, changes, amount):
        limited = [label for label, held in self.play.vouchers.items() if held.link.caveats]
        if label := self.voucher(parent, DISHONEST):
            chosen = {"to": to or self.play.vouchers[label].link.subject, "original": pick(limited, original)}
            self.do("imitate", new=self.label(), parent=label, copies=copies, changes=changes, **chosen)
            self.start(0, amount)

    @move(voucher=picks, hours=st.sampled_from([1, 50]), child=seldom(st.tuples(holders, totals), one_in=2))
    def renew(self, voucher, hours, child=None):
        """A child of the renewal ends with it, so that its own renewal skips links again."""
        self.do("ask_renewal", voucher=pick(self.play.vouchers, voucher))
        self.do("sign_renewal", new=self.label(), hours=hours)
        if child:
            self.delegate(0, child[0], None, child[1])
            self.renew(0, hours)

    @move(voucher=picks, by_holder=st.booleans())
    def revoke(self, voucher, by_holder):
        link = self.play.vouchers[label := self.voucher(voucher)].link
        if link.parent:
            self.do("revoke", voucher=label, by=link.subject if by_holder else link.issuer)
            self.do("request", voucher=label, action="start", instance=self.label(), amount=10)

    @move(hours=st.sampled_from([1, 24]))
    def wait(self, hours):
        self.do("wait", hours=hours)
        if self.play.model.why_not_live(self.play.vouchers[self.voucher(0)].link):
            self.renew(0, 50)

    def send(self, slow=None, **request):
        self.do("request", slow=slow and self.label(), **request)

    @move(voucher=picks, amount=amounts, key=keys, **fates)
    def start(self, voucher, amount, key=None, **fate):
        self.starts.append(request := {"voucher": self.voucher(voucher), "amount": amount, "key": key})
        self.send(action="start", instance=self.label(), **request, **fate)

    @move(voucher=picks, instance=picks, amounts=st.lists(amounts, min_size=1, max_size=2), **fates)
    def complete(self, voucher, instance, amounts, **fate):
        for amount in amounts:
            self.send(
                voucher=self.voucher(voucher),
                action="complete",
                instance=self.instance(instance),
                amount=amount,
                **fate,
            )

    @move(which=picks, newest=st.booleans(), **fates)
    def repeat(self, which, newest, **fate):
        """Perhaps with a later voucher of the same holder."""
        request = pick([one for one in self.starts if one["key"]], which)
        if newest:
            request = request | {"voucher": self.voucher(0, {self.play.vouchers[request["voucher"]].link.subject})}
        self.send(action="start", instance=self.label(), **request, **fate)

    @move(voucher=picks, amount=amounts, fails=sometimes)
    def retry(self, voucher, amount, fails):
        """A start is sent again while the first is under way, and once more after that has been given back."""
        self.start(voucher, amount, "r", fails=True, slow=True)
        first = pick(self.play.pending or [""], 0)
        self.repeat(0, newest=False, fails=fails)
        self.do("give_back", draw=first)
        self.repeat(0, newest=False)

    @move(
        voucher=picks,
        instance=picks,
        amount=amounts,
        key=st.sampled_from([None, "m", "n"]),
        then=st.permutations(["gateway", "give back", "raise"]),
    )
    def prepay(self, voucher, instance, amount, key, then):
        """She draws by herself, for an instance that exists. Then she tries to have more than one effect of it."""
        label, instance, draw = self.voucher(voucher), self.instance(instance), self.label()
        request = {"voucher": label, "amount": amount, "key": key, "action": "start" if key else "complete"}
        self.do("ask_directly", new=draw, instance=instance, **request)
        for step in then:
            if step == "give back":
                self.do("give_back", draw=draw)
            elif step == "gateway" and key:
                self.send(instance=self.label(), **request)
            else:
                self.send(voucher=label, action="complete", instance=instance, amount=amount)

    @move(voucher=picks, raises=raises, order=st.permutations(range(4)), pause_before=st.sampled_from([None, 1, 2]))
    def overlap(self, voucher, raises, order, pause_before=None):
        """Several raises of one instance are under way, perhaps as a period ends. Most fail, in any order."""
        self.start(voucher, 0, approved=True)
        request, labels = {"voucher": self.voucher(voucher), "instance": self.instance(0), "approved": True}, {}
        for position, (amount, acts) in enumerate(raises):
            if position == pause_before:
                self.do("pause", minutes=30)
            labels[position] = self.label()
            self.send(action="complete", amount=amount, fails=not acts or None, slow=True, **request)
        for position in order:
            self.do("give_back", draw=labels.get(position, "none"))

    @move(parent=picks, to=holders, instance=picks, amount=amounts, approved=fates["approved"])
    def pry(self, parent, to, instance, amount, approved):
        """Another department, under the same totals, tries an instance that is not its own."""
        self.delegate(parent, to, None, (Total("own_instances"),))
        self.complete(0, instance, [amount], approved=approved)
        self.try_out(0, "complete", instance, amount)
        self.complete(1, instance, [amount])

    @move(draws=st.lists(picks, min_size=1, max_size=3))
    def give_back(self, draws):
        for draw in draws:
            self.do("give_back", draw=pick(self.play.pending or [""], draw))

    @move(voucher=picks, action=st.sampled_from(BOTH), instance=picks, amount=amounts)
    def try_out(self, voucher, action, instance, amount):
        self.do(
            "try_out", voucher=self.voucher(voucher), action=action, instance=self.instance(instance), amount=amount
        )

    any_move = move.as_rule()

    def closing_moves(self):
        """The newest voucher is renewed, and repeats the first start. All is given back, and the rest is spent."""
        self.renew(0, 1)
        self.repeat(-1, newest=True)
        for draw in list(self.play.pending):
            self.do("give_back", draw=draw)
        for voucher in (0, 1):
            self.complete(voucher, -1, [40])
            for amount in (60, 20, 10):
                self.start(voucher, amount, approved=amount == 60 or None)
        for label in self.play.vouchers:
            self.do("look", voucher=label)
