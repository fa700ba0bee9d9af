"""Chooses moves for `Rights`. No rule knows of any fault."""

from hypothesis import strategies as st
from hypothesis.stateful import initialize, rule

from tests.model.caveats import approvals, caveats
from tests.model.machine import Machine, pick, picks, seldom
from tests.model.rights import Rights
from tests.model.site import DEPUTY, DISHONEST, OPERATOR, TENANTS

HOLDERS = ("eve", "clerk", "eve", "accountant", "eve-2", "manager")
APPROVERS = ("auditor", "eve-2", "accountant", "manager", "eve", "clerk")

holders, owners = st.sampled_from(HOLDERS), st.sampled_from(list(TENANTS))
anyone = st.sampled_from([OPERATOR, *TENANTS, *HOLDERS])
hours = st.sampled_from([None, None, 1])
fields = {
    "action": st.sampled_from(["start", "start", "complete"]),
    "values": st.fixed_dictionaries(
        {"amount": st.sampled_from([500, 500, 50, 5_000, None]), "iban": st.sampled_from(["x", "y", None])}
    ).map(lambda values: {name: value for name, value in values.items() if value}),
    "instance": st.sampled_from(["i", "i", "j", None]),
    "name": st.sampled_from(["a", "a", "b", None]),
    "by": seldom(st.sampled_from([DEPUTY, DEPUTY, "eve"]), one_in=8),
}
forgeries = st.fixed_dictionaries(
    {
        "id_of": seldom(picks, one_in=2),
        "caveats": caveats(APPROVERS, one_in=8),
        "held_by": seldom(st.lists(st.sampled_from(APPROVERS), min_size=1, max_size=2, unique=True)),
        "mark": seldom(picks, one_in=3),
        "date": seldom(st.sampled_from(["early", "early", "ahead"]), one_in=6),
        "wider": seldom(st.sampled_from(["time", "actions"]), one_in=12),
    }
)


class Grants(Machine):
    """Issuing, delegating, forging, renewing and revoking."""

    play_type = Rights

    def voucher(self, number, holders=None):
        labels = [label for label, held in self.play.vouchers.items() if not holders or held.link.subject in holders]
        return pick(labels, number) if labels else ""

    def link(self, label):
        return self.play.vouchers[label].link

    @rule(owner=owners, to=holders, hours=st.sampled_from([1, 1, 3]), caveats=caveats(APPROVERS))
    def issue(self, **drawn):
        self.do("issue", new=self.label(), **drawn)

    @rule(
        parent=picks, to=holders, hours=hours, caveats=caveats(APPROVERS), without=seldom(st.just("start"), one_in=12)
    )
    def delegate(self, parent, **drawn):
        self.do("delegate", new=self.label(), parent=self.voucher(parent), **drawn)

    @rule(parent=picks, stolen=seldom(st.integers(0, 1), one_in=12), to=seldom(holders, one_in=2), forgery=forgeries)
    def forge(self, parent, stolen, to, forgery):
        """A child of a voucher of hers, for herself unless `to` says otherwise. Seldom a root, or a graft."""
        label = self.voucher(parent, DISHONEST) if stolen is None else self.voucher(parent) if stolen else None
        if not label and stolen is None:
            return
        by = self.link(label).subject if stolen is None else "eve"
        copies = {name: self.voucher(forgery[name]) for name in ("id_of", "mark") if forgery[name] is not None}
        chosen = forgery | copies | ({} if forgery["held_by"] else {"mark": None})
        self.do("forge", new=self.label(), by=by, parent=label, to=to or by, **chosen)

    @rule(model=picks, parent=picks, to=seldom(holders, one_in=2))
    def copy(self, model, parent, to):
        """She signs a link again with the same id, under any voucher of hers or for another subject."""
        hers = [label for label, held in self.play.vouchers.items() if held.link.issuer in DISHONEST]
        if hers and (label := self.voucher(parent, {self.link(pick(hers, model)).issuer})):
            old = self.link(copied := pick(hers, model))
            self.do("forge", new=self.label(), by=old.issuer, parent=label, to=to or old.subject, id_of=copied)

    @rule(voucher=picks, hours=st.sampled_from([1, 1, 3]))
    def renew(self, voucher, hours):
        self.do("ask_renewal", voucher=self.voucher(voucher))
        self.do("sign_renewal", new=self.label(), hours=hours)

    @rule(voucher=picks, signer_first=st.booleans())
    def renew_slowly(self, voucher, signer_first):
        """Other moves come between asking and signing."""
        if signer_first:
            self.do("sign_renewal", new=self.label())
        self.do("ask_renewal", voucher=self.voucher(voucher))

    @rule(voucher=picks, who=picks, outsider=seldom(anyone), with_token=seldom(st.just(False), True))
    def revoke(self, voucher, who, outsider, with_token):
        if not (label := self.voucher(voucher)):
            return
        link = self.link(label)
        by = outsider or pick([*(above.issuer for above in reversed(link.chain)), link.subject, link.issuer], who)
        self.do("revoke", voucher=label, by=by, with_token=with_token)
        self.all_ask_for_renewal()

    @rule(voucher=picks, issuer=picks, subject=st.sampled_from([0, 0, 1, 2, None]), by=seldom(anyone, one_in=6))
    def revoke_all(self, voucher, issuer, subject, by):
        if not (label := self.voucher(voucher)):
            return
        chain = self.link(label).chain
        issuer, to = pick(chain, issuer).issuer, None if subject is None else pick(chain[::-1], subject).subject
        self.do("revoke_all", issuer=issuer, to=to, by=by or issuer)
        self.all_ask_for_renewal()

    @rule(hours=st.sampled_from([1, 1, 2]))
    def wait(self, hours):
        self.do("wait", hours=hours)

    def sound(self):
        return [label for label, held in self.play.vouchers.items() if not self.play.model.why_not_sound(held.link)]

    def all_ask_for_renewal(self, among=None):
        """`check` sees which vouchers a revocation has ended. This sees which of the others can still be renewed."""
        for label in [label for label in self.sound() if among is None or label in among][-3:]:
            self.do("ask_renewal", voucher=label)

    def begin(self, roots, children):
        for owner, to, hours, restrictions in roots:
            self.do("issue", new=self.label(), owner=owner, to=to, hours=hours, caveats=restrictions)
        for to, hours, restrictions in children:
            self.do("delegate", new=self.label(), parent=self.voucher(0), to=to, hours=hours, caveats=restrictions)


class Renewals(Grants):
    @initialize(
        root=st.tuples(owners, holders, st.sampled_from([1, 3]), st.just(())),
        children=st.lists(st.tuples(holders, hours, st.just(())), min_size=1, max_size=2),
    )
    def first_chain(self, root, children):
        self.begin([root], children)

    def teardown(self):
        """Everyone asks for a renewal, and then each voucher is revoked in turn. That shows which hang together."""
        old = self.sound()[-4:]
        for label in old:
            self.do("ask_renewal", voucher=label)
            self.do("sign_renewal", new=self.label())
        labels = self.sound()[::-1]
        first = len(self.play.steps) % max(len(labels), 1)
        for position, label in enumerate(labels[first:] + labels[:first]):
            if label in self.sound():
                self.do("revoke", voucher=label, by=self.link(label).issuer)
            if position == 0:
                self.all_ask_for_renewal(old)
        super().teardown()


class Approvals(Grants):
    revoke = revoke_all = renew_slowly = None  # `Renewals` has them; here they would leave few vouchers to use

    def __init__(self, search):
        super().__init__(search)
        self.requests = []

    @initialize(
        caveat=approvals(APPROVERS),
        holder=holders,
        other=seldom(holders, one_in=2),
        children=st.lists(st.tuples(holders, hours, caveats(APPROVERS)), max_size=2),
    )
    def first_chains(self, caveat, holder, other, children):
        second = ("globex-manager", other or holder, 3, (caveat,))
        self.begin([second, ("manager", holder, 3, (caveat,))], children)

    def send(self, request, unwilling=()):
        if request["action"] == "complete" and not request.get("instance"):
            request = request | {"instance": "i"}
        self.requests.append(request)
        self.do("request", **request, unwilling=unwilling)

    @rule(
        voucher=picks,
        request=st.fixed_dictionaries(fields),
        unwilling=seldom(st.tuples(st.sampled_from(APPROVERS)), ()),
        times=st.sampled_from([2, 1]),
    )
    def request(self, voucher, request, unwilling, times):
        for _ in range(times):
            self.send({"voucher": self.voucher(voucher), **request}, unwilling)

    @rule(
        which=picks,
        voucher=seldom(picks),
        changed=st.sets(st.sampled_from(list(fields)), max_size=2),
        other=st.fixed_dictionaries(fields),
    )
    def request_again(self, which, voucher, changed, other):
        if self.requests:
            request = pick(self.requests, which) | {name: other[name] for name in sorted(changed)}
            self.send(request if voucher is None else request | {"voucher": self.voucher(voucher)})

    @rule(which=picks, approvers=st.sampled_from([DISHONEST, DISHONEST[:1], DISHONEST[1:]]))
    def approve_unasked(self, which, approvers):
        if self.requests:
            for approver in approvers:
                self.do("approve_unasked", approver=approver, **pick(self.requests, which))
            self.send(pick(self.requests, which))

    def teardown(self):
        """Each holder has a new request approved under one voucher, and tries it under her others first.

        Then she, and the holder of the tenant's oldest voucher, try to change what was approved.
        """
        live = [label for label, held in self.play.vouchers.items() if not self.play.model.why_not_live(held.link)]
        tenant = self.play.model.tenant
        for first in live[-2:]:
            request = {"action": "start", "values": {"amount": 500, "iban": "x"}, "instance": first, "name": first}
            others = [
                label for label in live if label != first and self.link(label).subject == self.link(first).subject
            ]
            self.do("request", voucher=first, **request)
            for label in others[-3:]:
                self.do("request", voucher=label, **request, unwilling=APPROVERS)
            self.do("request", voucher=first, **request)
            oldest = next(label for label in live if tenant(self.link(label)) == tenant(self.link(first)))
            for label in dict.fromkeys([first, oldest]):
                self.do("request", voucher=label, action="complete", values={"iban": "y"}, instance=first)
        super().teardown()
