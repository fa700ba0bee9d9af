"""perpro's rules for one engine, with no cryptography. It imports nothing from the product.

A method whose name starts with `why_not` gives the reason to refuse, or None to allow.
"""

from dataclasses import dataclass, field, replace
from itertools import dropwhile


@dataclass(frozen=True)
class Limit:
    """A start must give an amount, and no request may set a higher one."""

    at_most: int

    def refuses(self, request):
        amount = dict(request.values).get("amount")
        return request.action == "start" if amount is None else amount > self.at_most


@dataclass(frozen=True)
class Approval:
    """A start, and any later setting of values, needs `needed` of `approvers` unless it is within `unless`."""

    approvers: tuple
    needed: int = 1
    unless: Limit | None = None
    barred: frozenset = field(default=frozenset(), repr=False)
    givers: tuple = field(default=(), repr=False)
    """Once a renewal has moved it, those of the link that it was added in."""

    def applies_to(self, request):
        return self.unless.refuses(request) if self.unless else request.action == "start" or bool(request.values)

    @property
    def as_written(self):
        return self.approvers, self.needed, self.unless

    def barring(self, names):
        return replace(self, barred=self.barred | names)


@dataclass(frozen=True, eq=False)
class Link:
    """One link of a chain. A voucher is its last link."""

    issuer: str
    subject: str
    id: object
    """What a voucher has in common with its renewals."""
    issued: int
    expires: int
    actions: frozenset
    caveats: tuple = ()
    parent: "Link | None" = None
    held_by: tuple = ()
    """The holders that it says a renewal has skipped."""
    stands_for: tuple = ()
    """In a renewal, the replaced links that the same issuer signed, topmost first."""
    first_granted: int | None = None
    """In a renewal, when its issuer signed the voucher that it goes back to."""
    old_givers: tuple = ()
    """In a renewal, those of the old voucher."""

    @property
    def givers(self):
        """Who has passed the right on, from the owner down."""
        above = self.parent.givers if self.parent else ()
        if self.parent and self.parent.issuer == self.issuer and self.parent.first_granted is None:
            return self.old_givers or (*above, *self.parent.held_by)  # she wrote those, as if in a renewal
        return self.old_givers or (above if above[-1:] == (self.issuer,) else (*above, self.issuer))

    @property
    def chain(self):
        """From this link up to the root."""
        return [self, *(self.parent.chain if self.parent else ())]

    @property
    def grant(self):
        return self.issuer, self.id

    @property
    def since(self):
        return self.first_granted or self.issued


@dataclass(frozen=True)
class Request:
    voucher: Link
    presenter: str
    action: str
    instance: str | None = None
    values: tuple = ()
    id: str | None = None
    """Names it for its approvers."""

    @property
    def askers(self):
        return {self.presenter, self.voucher.subject}


@dataclass(frozen=True)
class Guard:
    """Approvers who have seen values of an instance, and must agree to a change."""

    tenant: str
    instance: str
    need: Approval
    givers: tuple
    """Down to whoever added the caveat."""
    above: frozenset
    """Those before her who signed a link of the chain. The caveat has no say over them."""


@dataclass
class Model:
    tenants: dict
    """Each owner's organisation."""
    keys: dict
    """Each name's key."""
    operator: str
    deputy: str
    """May present anyone's voucher."""
    now: int = 0
    taken_back: set = field(default_factory=set)
    given_up: set = field(default_factory=set)
    cutoffs: dict = field(default_factory=dict)
    approvals: dict = field(default_factory=dict)
    """By request and approver, when the approval expires."""
    used: set = field(default_factory=set)
    seen: dict = field(default_factory=dict)
    """By guard, the values."""
    seen_anywhere: set = field(default_factory=set)
    """The tenant, the caveat and each variable of an approved start that named no instance."""

    def aliases(self, names):
        keys = {self.keys[name] for name in names}
        return {name for name, key in self.keys.items() if key in keys}

    def tenant(self, voucher):
        return self.tenants.get(voucher.chain[-1].issuer)

    # Standing

    def why_not_sound(self, voucher):
        if not _is_joined(voucher) or self.tenant(voucher) is None:
            return "no owner granted it"
        if any(c.expires > c.parent.expires or not c.actions <= c.parent.actions for c in voucher.chain[:-1]):
            return "a link is wider than its parent"
        for link in voucher.chain:
            if link.grant in self.given_up or self._is_taken_back(link):
                return "a grant in its chain was revoked"
            if any(map(self._is_taken_back, link.stands_for)):
                return "a link that a renewal replaced was revoked"
        return "it is dated ahead" if any(link.issued > self.now for link in voucher.chain) else None

    def why_not_live(self, voucher):
        return self.why_not_sound(voucher) or ("it expired" if voucher.expires <= self.now else None)

    def _is_taken_back(self, link):
        return link.grant in self.taken_back or link.issued <= self._cutoff(link.issuer, {link.subject, None})

    def _cutoff(self, issuer, subjects):
        return max((self.cutoffs.get((issuer, subject), -1) for subject in subjects), default=-1)

    # Revocation

    def revoke(self, by, voucher, *, with_token):
        """Gives whether `by` may."""
        allowed = {voucher.issuer, self.operator}
        if with_token:
            allowed |= {voucher.subject, *(link.issuer for link in voucher.chain if _is_joined(voucher))}
        if by in allowed:
            is_holder = with_token and by == voucher.subject != voucher.issuer
            (self.given_up if is_holder else self.taken_back).add(voucher.grant)
        return by in allowed

    def revoke_all(self, by, issuer, subject):
        if allowed := by in (issuer, self.operator):
            self.cutoffs[issuer, subject] = self.now
        return allowed

    # Renewal

    def replaced(self, voucher):
        """From the leaf up to the link of whoever signs the renewal."""
        chain, covered = voucher.chain, max(self.now, voucher.expires)
        return next(chain[:n] for n, link in enumerate(chain, 1) if not link.parent or link.parent.expires > covered)

    def why_not_renew(self, voucher):
        if why := self.why_not_sound(voucher):
            return why
        chain, issuers = voucher.chain, {link.issuer for link in self.replaced(voucher)}
        for position, link in enumerate(chain):
            holders, between = self.aliases(one.subject for one in chain[: position + 1]), set()
            for below in chain[:position]:  # what she has signed further down speaks for itself
                between = set() if below.issuer == link.issuer else between | self.aliases({below.subject})
            if link.issuer not in issuers:
                continue
            renewals = {(link.issuer, (old.grant, name)) for old in (*link.stands_for, link) for name in holders}
            if renewals & (self.taken_back | self.given_up):
                return "a renewal under a replaced link was revoked"
            if link.since <= self._cutoff(link.issuer, between | (self.aliases({link.subject}) - {link.subject})):
                return "the issuer of a replaced link revoked all to a holder"
        return None

    def renewal(self, voucher, replaced, expires):
        """If skipped links leave anything behind, a first link from the signer to herself carries it."""
        top, holder = replaced[-1], voucher.subject
        hers = [link for link in replaced if link.issuer == top.issuer]
        original = (*top.stands_for, top)[0]
        new = replace(
            voucher,
            issuer=top.issuer,
            id=next((link.id for link in hers if link.subject == holder), (original.grant, holder)),
            issued=self.now,
            expires=expires,
            parent=top.parent,
            first_granted=top.since,
            caveats=tuple(_as_carried(caveat) for caveat in voucher.caveats),
            old_givers=voucher.givers,
            held_by=(),
            stands_for=(),
        )
        holders, caveats = set(), []
        for link in replaced[1:]:
            holders |= _holder_of(link)
            believed = link.issuer == link.subject and link.issuer not in self.aliases({holder} - {top.issuer})
            carried = link.caveats if believed else [_as_carried(caveat) for caveat in link.caveats]
            caveats += [_moved(c, link).barring(holders) if isinstance(c, Approval) else c for c in carried]
            is_signers_own = link.issuer == link.subject == top.issuer  # she keeps what her earlier renewal said
            holders |= set(link.held_by) if is_signers_own else self._skipped_by(link, {holder})
        signed = tuple(one for link in reversed(hers) for one in (*link.stands_for, link))
        signed = tuple(one for one in signed if one is not voucher and (one.id, one.subject) != (new.id, top.issuer))
        if not (caveats or holders or signed):
            return new
        first = replace(new, subject=top.issuer, caveats=tuple(caveats), held_by=tuple(holders), stands_for=signed)
        return replace(new, parent=first)

    # Requests

    def why_not_ask(self, request):
        """Why no approval would help."""
        voucher = request.voucher
        if request.presenter not in (voucher.subject, self.deputy):
            return "it is someone else's"
        if why := self.why_not_live(voucher):
            return why
        limits = [c for link in voucher.chain for c in link.caveats if isinstance(c, Limit)]
        if request.action not in voucher.actions or any(limit.refuses(request) for limit in limits):
            return "the voucher does not grant that"
        return None

    def why_not_allow(self, request):
        if why := self.why_not_ask(request):
            return why
        for needs, why in ((self._by_caveats, "it lacks approvals"), (self._by_values, "it changes approved values")):
            if not all(self.is_met(need, request) for need in needs(request)):
                return why
        return "its approvals are used up" if self.needs(request) and request in self.used else None

    def allow(self, request):
        """Note what an allowed request has used up, and what its approvers saw."""
        tenant, needs = self.tenant(request.voucher), list(self._caveats_that_apply(request))
        if self.needs(request):
            self.used.add(request)
        if request.instance is None:
            self.seen_anywhere |= {(tenant, need.as_written, name) for need, _ in needs for name, _ in request.values}
            return
        guards = {Guard(tenant, request.instance, need, *_givers_and_above(need, link)) for need, link in needs}
        for guard in guards | self._objecting(request):
            self.seen.setdefault(guard, {}).update(request.values)

    def needs(self, request):
        return self._by_caveats(request) | self._by_values(request)

    def eligible(self, need, request):
        return set(need.approvers) - self.aliases(need.barred | request.askers)

    def is_met(self, need, request):
        signed = {name for name in self.eligible(need, request) if self.approvals.get((request, name), 0) > self.now}
        return len({self.keys[name] for name in signed}) >= need.needed

    def _by_caveats(self, request):
        return {need for need, _ in self._caveats_that_apply(request)}

    def _caveats_that_apply(self, request):
        """Each with its link. It bars those who have held the voucher under it."""
        holders = set()
        for link in request.voucher.chain:
            holders |= _holder_of(link)
            for caveat in link.caveats:
                if isinstance(caveat, Approval) and self._applies(caveat, request):
                    yield caveat.barring(holders), link
            holders |= self._skipped_by(link, request.askers)

    def _applies(self, caveat, request):
        guarded = {(self.tenant(request.voucher), caveat.as_written, name) for name, _ in request.values}
        return caveat.applies_to(request) or (request.action != "start" and bool(guarded & self.seen_anywhere))

    def _by_values(self, request):
        return {guard.need.barring(self._holders(request) - set(guard.givers)) for guard in self._objecting(request)}

    def _objecting(self, request):
        involved = self._holders(request) | self.aliases(request.askers)
        return {
            guard
            for guard, seen in self.seen.items()
            if (guard.tenant, guard.instance) == (self.tenant(request.voucher), request.instance)
            and not involved <= self.aliases(guard.above)
            and any(seen.get(name, value) != value for name, value in request.values)
        }

    def _holders(self, request):
        each = (_holder_of(link) | self._skipped_by(link, request.askers) for link in request.voucher.chain)
        return frozenset(self.aliases(set().union(*each)))

    def _skipped_by(self, link, requesters):
        is_believed = link.issuer == link.subject and link.issuer not in self.aliases(requesters)
        return set(link.held_by) if is_believed else set()


def _is_joined(voucher):
    return all(link.issuer == link.parent.subject for link in voucher.chain[:-1])


def _givers_and_above(caveat, link):
    givers = caveat.givers or link.givers
    before = list(dropwhile(lambda one: one.issuer == link.issuer, link.chain))
    own = (*before[0].givers, link.issuer) if before else (link.issuer,)
    return givers, frozenset(one.issuer for one in (link.chain if len(givers) > len(own) else before))


def _moved(caveat, link):
    return replace(caveat, givers=caveat.givers or link.givers)


def _as_carried(caveat):
    """A renewal drops the `held_by` that a holder wrote beside her own caveat."""
    return replace(caveat, barred=frozenset()) if isinstance(caveat, Approval) else caveat


def _holder_of(link):
    return {link.subject} - {link.issuer}
