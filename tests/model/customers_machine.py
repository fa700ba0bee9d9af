"""Chooses moves for `Companies`. Most are aimed at someone in a chain, since a change to anyone else shows little."""

from hypothesis import strategies as st
from hypothesis.stateful import initialize

from tests.model.customers import EVIL, IN_FILE, LEGACY, NORTH, SOUTH, STAFF, Companies
from tests.model.machine import Moves, SlowMachine, pick, picks, seldom
from tests.model.roster_rules import company_of

ANN, BOB, CAT, OTHER_ANN, EVE, MAL = MEMBERS = [f"{name}@{company}" for company in STAFF for name in STAFF[company]]

companies = st.sampled_from([NORTH, EVIL, NORTH, SOUTH])
anyone = st.sampled_from([BOB, CAT, EVE, OTHER_ANN, ANN, MAL, *IN_FILE])
owners = st.sampled_from([ANN, "manager", ANN, EVE, OTHER_ANN, LEGACY])
workflows = st.sampled_from([("flyers",), ("flyers", "posters"), (), ("posters",)])
hours = st.sampled_from([None, None, 1])
dates = st.sampled_from([None, "at the mark", "after the mark", "early"])
approvers = st.sampled_from([CAT, None, OTHER_ANN, None, "clerk", EVE])
holders = st.lists(
    st.tuples(st.sampled_from([EVE, OTHER_ANN, *MEMBERS, *IN_FILE]), hours, approvers), min_size=1, max_size=2
)
chains = st.tuples(owners, st.sampled_from([BOB, BOB, CAT, MAL]), holders)


class Customers(SlowMachine):
    play_type = Companies
    move = Moves()

    def voucher(self, number):
        return pick(self.play.vouchers, number)

    def member(self, number):
        """One who is in a chain, or whom a renewal has skipped."""
        links = [link for held in self.play.vouchers.values() for link in reversed(held.link.chain)]
        names = [name for link in links for name in (link.issuer, link.subject, *sorted(link.held_by))]
        return pick([BOB, *dict.fromkeys(name for name in names if name in MEMBERS)], number)

    def key(self, name, number):
        return pick(self.play.held[name], number)

    def change(self, move, **arguments):
        self.do(move, new=self.label(), **arguments)

    # Vouchers

    @initialize(chains=st.tuples(chains, chains), renewed=st.sampled_from([True, False]))
    def first(self, **drawn):
        self.plan.append(("first_chains", drawn))

    def first_chains(self, chains, renewed):
        for by, first, below in chains:
            parent = None
            for to, lifetime, approver in [(first, None, None), *below]:
                label = self.label()
                self.change("sign", by=by, to=to, parent=parent, hours=lifetime, approver=approver)
                by, parent = to, label
        if renewed:
            self.renew(0)

    @move(by=anyone, to=anyone, workflow=st.sampled_from(["flyers", "posters"]))
    def issue(self, **drawn):
        self.change("sign", **drawn)

    @move(parent=picks, to=anyone, hours=hours, key=seldom(picks), date=seldom(dates))
    def delegate(self, parent, key, **drawn):
        by = self.play.vouchers[parent := self.voucher(parent)].link.subject
        self.change("sign", by=by, parent=parent, key=None if key is None else self.key(by, key), **drawn)

    def sign_again(self, name, key, date):
        """As `name`, under a voucher of theirs or else as an owner."""
        theirs = [label for label, held in self.play.vouchers.items() if held.link.subject == name]
        self.change("sign", by=name, to=MAL, parent=theirs[0] if theirs else None, key=key, date=date)

    @move(voucher=picks)
    def renew(self, voucher):
        self.change("renew", voucher=self.voucher(voucher))

    @move(voucher=picks, by=seldom(anyone, one_in=2), wait=st.booleans())
    def revoke_or_wait(self, voucher, by, wait):
        if wait:
            self.do("wait", hours=1)
        else:
            label = self.voucher(voucher)
            self.do("revoke", voucher=label, by=by or self.play.vouchers[label].link.issuer)

    def present(self, name, subject=None, key=None):
        """A voucher of `subject`, or else the newest."""
        labels = [label for label, held in self.play.vouchers.items() if held.link.subject == (subject or name)]
        way = "grpc" if len(self.play.steps) % 2 else "gateway"
        self.do("present", voucher=labels[0] if labels else self.voucher(0), by=name, key=key, way=way)

    # Administrators

    @move(who=picks, back=st.sampled_from([None, "another", "another", "the same", "clerk"]), date=dates)
    def remove(self, who, back, date):
        name = self.member(who)
        old, books = self.key(name, 0), self.play.books[company_of(name)]
        self.change("remove", name=name)
        if back:
            key = {"another": self.label(), "the same": old}.get(back, back)
            self.change("add", name=name, key=key, owns=books.members[name].owns if name in books.members else ())
            self.sign_again(name, None, date)
        self.present(name, key=old)

    @move(who=picks, move=st.sampled_from(["retire_key", "lose_key"]), which=picks, spare=st.booleans())
    def change_keys(self, who, move, which, spare):
        key = self.key(name := self.member(who), which)
        if spare or move == "retire_key":
            self.change("add_key", name=name, key=self.label())
        self.change(move, name=name, key=key)
        for date in ("at the mark", "after the mark"):
            self.sign_again(name, key, date)
        self.present(name, key=key)

    @move(who=picks, owns=workflows, subject=seldom(picks, one_in=2))
    def set_rights(self, who, owns, subject):
        name, subject = self.member(who), None if subject is None else self.member(subject)
        colleagues = (subject,) if subject and company_of(subject) == company_of(name) else ()
        self.change("set_rights", name=name, owns=owns, acts_for=colleagues)
        self.present(name, subject)

    @move(company=companies, replaced=st.booleans(), at=st.integers(0, 1), how=st.sampled_from([0, 1, 2]))
    def replace_key(self, company, replaced, at, how):
        if replaced:
            self.change("replace_key", company=company)
        self.change("fork", company=company, at=at, successor=how == 1 or None, forged=how == 2 or None)

    # The provider

    @move(company=companies, workflows=workflows)
    def admit(self, company, workflows):
        is_new = company not in self.play.model.admitted
        self.do("admit", company=company, workflows=workflows or ("posters",), id=self.label())
        if is_new:
            self.change("publish", company=company)

    @move(company=companies, back=st.sampled_from([True, True, False]), first_card=st.booleans(), old=picks)
    def expel(self, company, back, first_card, old):
        self.do("expel", company=company)
        if back:
            self.do("admit", company=company, workflows=("flyers",), id=self.label(), first_card=first_card)
            self.resend(company, old)
            self.change("publish", company=company)

    @move(who=seldom(picks, one_in=2))
    def restart_or_list(self, who):
        if who is None:
            self.do("restart")
        else:
            self.do("list_in_file", name=self.member(who), key=self.label())

    # The dishonest customer

    @move(
        name=st.sampled_from([MAL, MAL, LEGACY, EVE, BOB, "manager"]),
        keys=st.lists(anyone, max_size=2, unique=True).map(tuple),
        owns=seldom(workflows, (), one_in=2),
        acts_for=seldom(st.tuples(st.sampled_from([BOB, LEGACY, EVE, "clerk"])), ()),
        how=seldom(st.sampled_from(["leaves", "retired"]), one_in=3),
        dropping=seldom(st.sampled_from([MAL, EVE]), one_in=2),
    )
    def lie(self, name, how, acts_for, **drawn):
        self.change("lie", name=name, acts_for=acts_for, **drawn, **({how: True} if how else {}))
        if "posters" in drawn["owns"]:
            self.change("sign", by=name, to=name, workflow="posters")
        self.present(name, *acts_for, key=next(iter(drawn["keys"]), None))

    @move(voucher=picks, deputy=st.booleans())
    def lie_about_a_chain(self, voucher, deputy):
        """It lists the keys of a holder and an approver as one member's, or takes a name from the trust file."""
        if deputy:
            self.change("sign", by="manager", to=LEGACY)
            self.change("lie", name=LEGACY, keys=(self.label(),), dropping=MAL)
            self.change("lie", name=EVE, acts_for=(LEGACY,))
            self.present(EVE, LEGACY)
        else:
            link = self.play.vouchers[label := self.voucher(voucher)].link
            names = [link.subject, *(name for one in link.chain for need in one.caveats for name in need.approvers)]
            self.change("lie", name=MAL, keys=tuple(dict.fromkeys(map(self.play.key_of, names))))
            self.present(link.subject)
            self.change("start_approved", voucher=label)

    @move(
        serial=st.sampled_from([None, "same", "zero", "highest"]),
        forget_leavers=st.booleans(),
        addressee=seldom(st.sampled_from(["another name", "another key"]), one_in=2),
    )
    def misdate(self, **drawn):
        self.change("misdate", **drawn)

    @move(company=companies, which=picks)
    def resend(self, company, which):
        theirs = [label for label, sent in self.play.sent.items() if sent.roster.company == company]
        self.do("resend", roster=pick(theirs, which))

    any_move = move.as_rule()

    def closing_moves(self):
        """What needs an approval gets one. Then someone whom a renewal has skipped leaves and returns, or loses a key.

        Last, their company is expelled and admitted again.
        """
        play = self.play
        live = [label for label, held in play.vouchers.items() if not play.model.why_not_live(held.link)]
        for label in live[-4:]:
            self.change("start_approved", voucher=label)
        for label in [label for label in live if play.vouchers[label].link.parent][:2]:
            self.change("renew", voucher=label)
        sound = [held.link for held in play.vouchers.values() if not play.model.why_not_live(held.link)]
        skipped = [name for one in sound for link in one.chain for name in sorted(link.held_by) if name in MEMBERS]
        name, way = pick(skipped or MEMBERS, turn := len(play.steps)), turn // 2 % 2
        if way:
            self.change("remove", name=name)
            self.change("add", name=name, key=play.key_of(name))
        else:
            self.change("lose_key", name=name, key=play.key_of(name))
        if turn % 3 == 0:
            self.do("restart")
        self.do("expel", company=company_of(name))
        self.do("admit", company=company_of(name), workflows=("flyers",), id=self.label())
