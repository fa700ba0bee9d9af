"""Who may approve a request, and how many of them must."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import dropwhile

from perpro._core.caveats import FourEyes, HeldBy
from perpro._core.chain import Chain
from perpro._core.claims import Claims
from perpro._core.people import People


@dataclass(frozen=True, kw_only=True, slots=True)
class Panel:
    """The approvers of one caveat, as they stand for one requester."""

    required: int
    asked: frozenset[str]
    """Those who are not barred by name."""
    eligible: frozenset[str]
    """Those of them who share no key with anyone who is barred."""
    conceivable: frozenset[str] | None
    """Those who are not barred for sure, whatever the requester has written. Only this may shape a denial."""
    sees_tenant: bool
    """Whoever named them knows the root's issuer. Otherwise a holder could name a friend, and learn the tenant."""
    givers: Sequence[str] = ()
    """Those who had passed the right on by then, from the root's issuer to whoever added the caveat."""
    above: Sequence[str] = ()
    """Those before the last whose own signatures show that they were."""

    def is_met(self, approvers: Collection[str], people: People) -> bool:
        return people.count(self.eligible.intersection(approvers)) >= self.required


def panels(chain: Chain, presenter: str, people: People) -> Iterator[tuple[Claims, FourEyes, Panel]]:
    """Each approval caveat, leaf first, with its link and its approvers.

    Nobody can approve who held the voucher under that caveat. They could have an engine ask for them.
    """
    barred, root = {presenter, chain.leaf.subject}, chain.links[-1]
    know_tenant = {root.claims.issuer, [*root.replaced(), root.claims][0].subject}  # a renewal's holder sees no root
    origins = _origins(chain)
    requester = people.names_of(barred)
    reached = max(position for position, claims in enumerate(chain.claims) if claims.subject in requester)
    surely_barred = {presenter, chain.claims[reached].subject}
    for position, link in enumerate(chain.links):
        holder, skipped = {link.claims.subject} - {link.claims.issuer}, set[str]()
        barred |= holder
        if position >= reached:
            surely_barred |= holder
        for caveat in reversed(link.caveats):
            if isinstance(caveat, HeldBy) and link.claims.issuer == link.claims.subject:
                skipped |= caveat.holders(link.claims)
            elif isinstance(caveat, FourEyes):
                named, (givers, is_carried) = people.still_meant(caveat.approvers, link.claims), origins.pop()
                panel = Panel(
                    required=caveat.required,
                    asked=named - barred - skipped,
                    eligible=named - people.names_of(barred | skipped),
                    conceivable=named - surely_barred,
                    sees_tenant=know_tenant.issuperset(givers),
                    above=_above(chain.claims[position:], is_carried),
                    givers=givers,
                )
                yield link.claims, caveat, panel
        if stands_for_skipped_links(link.claims, requester):
            barred |= skipped


def _origins(chain: Chain) -> list[tuple[tuple[str, ...], bool]]:
    """For each approval caveat, root first, its givers and whether its link's issuer only carries it.

    A renewal carries the caveats of a skipped holder behind her `held_by`.
    """
    found, names, signer, is_carried = [], list[str](), None, False
    for link in reversed(chain.links):
        if link.claims.issuer != signer:
            names.append(signer := link.claims.issuer)
            is_carried = False
        for caveat in link.caveats:
            if isinstance(caveat, HeldBy) and link.claims.subject == signer:
                if caveat.holders(link.claims) - {names[-1]}:
                    names.append(caveat.principal)
                    is_carried = True
            elif isinstance(caveat, FourEyes):
                found.append((tuple(names), is_carried))
    return found


def _above(links: Sequence[Claims], is_carried: bool) -> tuple[str, ...]:
    """Whoever a `held_by` names, she came after the link's issuer. So none can pass a caveat off as the issuer's."""
    issuers = [claims.issuer for claims in links]
    return tuple(sorted(set(issuers if is_carried else dropwhile(issuers[0].__eq__, issuers))))


def stands_for_skipped_links(link: Claims, requester: Collection[str]) -> bool:
    """Whether the link's `held_by` caveats are believed: it has a renewal's form, and the requester did not write it.

    If hers were, she could bar all her colleagues but one, and so find out who the hidden approvers are.
    """
    return link.issuer == link.subject and link.issuer not in requester


def holders_in(chain: Chain, requester: Collection[str]) -> set[str]:
    """All who have held the voucher, or what a renewal of it has replaced."""
    holders = {claims.subject for claims in chain.claims if claims.subject != claims.issuer}
    for link, caveat in chain.caveats:
        if isinstance(caveat, HeldBy) and stands_for_skipped_links(link, requester):
            holders |= caveat.holders(link)
    return holders
