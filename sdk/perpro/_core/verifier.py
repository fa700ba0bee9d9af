"""The verifier. Trust, rosters, revocations and the time are its arguments; it looks nothing up.

1. Size and shape are within limits.
2. The presenter is the leaf's subject, or may act for it.
3. Each link is signed by a registered key of its issuer. Only then is its parent opened.
4. Each link's issuer is its parent's subject.
5. Each link stays within its parent.
6. The root's issuer owns the workflow.
7. Every link is valid now, none is revoked, and none is from before its issuer or subject was removed from a roster.
8. The request is one that the leaf grants, and every caveat holds.

Steps 3 to 6 cost the most and do not change with time, so a link that has passed them is remembered by the
digest of its bytes. Steps 2, 7 and 8 are taken for every request, but for removals, which change only with a roster.

A `Fault`'s message reaches the holder, so it may quote the leaf and the request and nothing else.
Its note is for the operator.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from perpro._core.caveats import REDEFINING, Caveat, FourEyes, HeldBy, OnlyInstances, OwnInstances
from perpro._core.chain import Chain, Fault, SignedLink
from perpro._core.claims import Claims
from perpro._core.conditions import Condition
from perpro._core.counters import demands_of
from perpro._core.decision import Decision, decision_of
from perpro._core.denials import (
    ASK_FOR_APPROVAL,
    not_counted_here,
    own_approval_needed,
    own_caveat_failed,
    too_large,
    unreadable,
)
from perpro._core.durations import describe_duration
from perpro._core.errors import InputError, Reason, quote
from perpro._core.keys import SealingKey, material_of
from perpro._core.limits import DEFAULT_LIMITS, Limits
from perpro._core.link import Link, digest_of
from perpro._core.memory import Memory
from perpro._core.names import composed
from perpro._core.people import People
from perpro._core.principals import Principals, keys_at, stamp_of
from perpro._core.request import Request
from perpro._core.revocations import RevocationIndex, Revocations, index_of
from perpro._core.rosters import Rosters
from perpro._core.sealing import open_parent
from perpro._core.totals import Budget, Uses, is_uncountable
from perpro._core.trust import Trust
from perpro._core.voucher import Voucher, token_of

_ASK_AGAIN = "Ask whoever gave it to you for a new one."
_REVOKED = f"The voucher, or one that it descends from, was revoked. {_ASK_AGAIN}"


@dataclass(frozen=True, slots=True)
class Verifier:
    """Decides requests for one engine, with that engine's private sealing keys. Keep it: it remembers chains."""

    trust: Trust
    engine: str
    sealing_keys: Sequence[SealingKey]
    limits: Limits = DEFAULT_LIMITS
    _chains: "ChainVerifier" = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sealing_keys", tuple(self.sealing_keys))
        object.__setattr__(self, "_chains", ChainVerifier(self.trust, self.engine, self.sealing_keys, self.limits))

    def verify(
        self,
        voucher: Voucher | str,
        *,
        presenter: str,
        workflow: str,
        action: str,
        now: float,
        revocations: Revocations,
        instance: str | None = None,
        variables: Mapping[str, Any] | None = None,
    ) -> Decision:
        """Decide one request. `presenter` is a principal whom the caller has authenticated.

        What needs an approval or draws on a total is denied: only a sidecar can keep count.
        """
        request = Request(
            engine=self.engine, workflow=workflow, action=action, instance=instance, variables=variables or {}
        )
        if not math.isfinite(now):  # every comparison with NaN is false, which would pass step 7
            raise InputError("now must be seconds since the epoch")
        token, presenter = token_of(voucher), composed(presenter)
        try:
            chain = recall_chain(self._chains, token, presenter) or read_chain(self._chains, token, presenter)
            check_standing(chain, now, index_of(revocations), self.limits)
            check_request(chain, request)
        except Fault as fault:
            return decision_of(fault)
        return Decision(allowed=True, presenter=presenter, subject=chain.leaf.subject, tenant=chain.tenant)


@dataclass(frozen=True, slots=True)
class ChainVerifier:
    """All that steps 1 to 6 depend on, and what they have found so far. A sidecar uses it in place of `Verifier`."""

    trust: Trust
    engine: str
    sealing_keys: Sequence[SealingKey]
    limits: Limits = DEFAULT_LIMITS
    rosters: Rosters = field(default_factory=Rosters, repr=False, compare=False)
    principals: Principals = field(init=False, repr=False, compare=False)
    memory: Memory = field(init=False, repr=False, compare=False)
    people: People = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sealing_keys", tuple(self.sealing_keys))
        object.__setattr__(self, "principals", Principals(self.trust, self.rosters))
        object.__setattr__(self, "memory", Memory(self.limits.cache_size, self.principals))
        object.__setattr__(self, "people", People(self.principals))
        for key in self.sealing_keys:
            material_of(key).require_private()


def recall_chain(verifier: ChainVerifier, token: str, presenter: str) -> Chain | None:
    """What `read_chain` would give, if the verifier has met these very bytes before."""
    if len(token) > verifier.limits.max_size or (chain := verifier.memory.chain(digest_of(token))) is None:
        return None
    check_presenter(chain.leaf, presenter, verifier.principals)
    return chain


def read_chain(verifier: ChainVerifier, token: str, presenter: str) -> Chain:
    """Steps 1 to 6."""
    leaf = read_leaf(token, verifier.limits)
    check_presenter(leaf.unverified, presenter, verifier.principals)
    return open_chain(verifier, leaf)


def read_leaf(token: str, limits: Limits) -> Link:
    """Step 1."""
    if len(token) > limits.max_size:
        raise too_large(token, limits.max_size)
    try:
        return Link.parse(token)
    except InputError as error:
        raise unreadable(token, str(error)) from None


def check_presenter(leaf: Claims, presenter: str, principals: Principals) -> None:
    """Step 2, but for the authentication, which may need I/O and so is the caller's."""
    if principals.get(presenter) is None:
        raise Fault(Reason.BAD_CREDENTIALS, f"{quote(presenter)} is not enrolled. Ask the operator to enrol you.")
    if presenter != leaf.subject and not principals.acts_for(presenter, leaf.subject):
        raise Fault(
            Reason.WRONG_SUBJECT,
            f"The voucher was made out to {quote(leaf.subject)}, and you are {quote(presenter)}. "
            "Ask its holder to delegate to you.",
        )


def open_chain(verifier: ChainVerifier, leaf: Link) -> Chain:
    """Steps 3 to 6: all that does not change with time. A `Fault` says which links were `opened`."""
    version, links = verifier.rosters.version, follow_chain(verifier, leaf)
    claims = [link.claims for link in links]
    try:
        _check_attenuation(claims)
        _check_root(claims[-1], verifier.principals)
        _check_nobody_left(links, verifier.principals)
    except Fault as fault:
        fault.opened = claims
        raise
    tenant = verifier.principals.tenant_of(claims[-1].issuer)
    if version == verifier.rosters.version:  # or the steps may have seen different rosters
        verifier.memory.remember(links, tenant)
    return Chain(links, tenant)


def follow_chain(verifier: ChainVerifier, leaf: Link) -> list[SignedLink]:
    """Steps 3 and 4: who signed what to whom, from the leaf up to the root."""
    links: list[SignedLink] = []
    try:
        for link in _signed_links(verifier, leaf):
            links.append(link)
            if len(links) > 1:
                # Step 4 comes before any other comparison with the parent. Otherwise a holder could graft a
                # sealed ancestor onto vouchers of their own, and read its claims off the denials.
                _check_held(link.claims, by_issuer_of=links[-2].claims)
            if link.claims.parent is not None and len(links) >= verifier.limits.max_depth:
                raise Fault(
                    Reason.TOO_DEEP,
                    f"The chain has more than {verifier.limits.max_depth} links. "
                    "Ask for a voucher with fewer delegations behind it.",
                )
    except Fault as fault:
        unsigned = [fault.at] if fault.reason is Reason.BAD_SIGNATURE and fault.at else []
        fault.opened = [link.claims for link in links] + unsigned
        raise
    return links


def _signed_links(verifier: ChainVerifier, leaf: Link) -> Iterator[SignedLink]:
    """Step 3. No seal is opened until the next link is asked for."""
    link = leaf
    while not (known := verifier.memory.links(digest := digest_of(link.token))):
        yield SignedLink.of(digest, link.unverified, check_signature(link, verifier.principals))
        if link.sealed is None:
            return
        link = _open_seal(verifier, link.sealed, link.unverified, leaf.unverified)
    yield from known


def _check_held(parent: Claims, *, by_issuer_of: Claims) -> None:
    """Step 4."""
    if by_issuer_of.issuer != parent.subject:
        raise Fault(
            Reason.BROKEN_CHAIN,
            f"A link of the chain was signed by someone who did not hold its parent. {_ASK_AGAIN}",
            at=by_issuer_of,
            note=f"its parent was made out to {parent.subject}",
        )


def check_signature(link: Link, principals: Principals) -> bytes:
    """Step 3. Gives the issuer's stamp. An unknown issuer and a wrong key give one message, which lists nobody."""
    issuer = principals.get(link.unverified.issuer)
    if issuer is None or not link.is_signed_by(keys_at(issuer, link.unverified.issued_at)):
        raise Fault(
            Reason.BAD_SIGNATURE,
            f"A link of the chain is not signed by a registered key of its issuer. {_ASK_AGAIN}",
            at=link.unverified,
            note="no registered key of the issuer made the signature" if issuer else "the issuer is not enrolled",
        )
    return stamp_of(issuer)


def _open_seal(verifier: ChainVerifier, sealed: str, child: Claims, leaf: Claims) -> Link:
    try:
        parent = open_parent(sealed, verifier.sealing_keys)
    except InputError as error:
        message = f"The voucher's sealed ancestors cannot be read. {_ASK_AGAIN}"
        raise Fault(Reason.MALFORMED, message, at=child, note=f"its parent is unreadable: {error}") from None
    if parent is None:
        check_engine(leaf, verifier.engine)  # the usual cause, and the more helpful thing to say
        raise Fault(
            Reason.BROKEN_CHAIN,
            f"The voucher's ancestors are not sealed to a current key of this engine. {_ASK_AGAIN}",
            at=child,
            note="no sealing key opens its parent",
        )
    return parent


def _check_attenuation(claims: Sequence[Claims]) -> None:
    """Step 5."""
    is_limited = delegations_left(claims) is not None
    for position, (child, parent) in enumerate(pairwise(claims), 1):
        if excess := excess_over(parent, delegations_left(claims[position:]) if is_limited else None, child):
            raise Fault(
                Reason.RIGHTS_EXCEEDED,
                f"A link of the chain grants more than its issuer held. {_ASK_AGAIN}",
                at=child,
                note=excess,
            )


def excess_over(parent: Claims, delegations: int | None, child: Claims) -> str | None:
    """How `child` goes beyond `parent`, below which `delegations` more links may follow."""
    if child.engine != parent.engine or child.workflow != parent.workflow:
        return "it is for another engine or workflow than its parent"
    if child.actions != parent.actions and (extra := set(child.actions) - set(parent.actions)):
        return f"its parent does not grant {', '.join(sorted(extra))}"
    if child.expires_at > parent.expires_at:
        return "it outlives its parent"
    if delegations is not None and (child.depth or 0) >= delegations:
        return "its ancestors do not allow that many delegations"
    return None


def delegations_left(claims: Iterable[Claims]) -> int | None:
    """How many links may follow the first of `claims`, by its own `depth` and its ancestors'."""
    limits = [link.depth - below for below, link in enumerate(claims) if link.depth is not None]
    return min(limits) if limits else None


def _check_root(root: Claims, principals: Principals) -> None:
    """Step 6."""
    message = f"The chain does not start from what an owner of this workflow may grant. {_ASK_AGAIN}"
    if not principals.owns(root.issuer, root.engine, root.workflow):
        source = "the trust file does" if root.issuer in principals.trust.principals else "the roster and admission do"
        note = f"{source} not make {root.issuer} an owner of {root.workflow} on {root.engine}"
        raise Fault(Reason.UNTRUSTED_ROOT, message, at=root, note=note)
    if extra := set(root.actions) - principals.trust.engines[root.engine].workflows[root.workflow].actions:
        note = f"the workflow has no action {', '.join(sorted(extra))}"
        raise Fault(Reason.UNTRUSTED_ROOT, message, at=root, note=note)


def _check_nobody_left(links: Sequence[SignedLink], principals: Principals) -> None:
    for link in links if principals.rosters.version else ():
        if leaver := principals.leaver_in(link):
            raise Fault(Reason.REVOKED, _REVOKED, at=link.claims, note=f"{leaver} has since left, or lost a key")


def check_standing(chain: Chain, now: float, revocations: RevocationIndex, limits: Limits) -> None:
    """Step 7. Revocation is told first, so that nobody is sent to renew a revoked voucher."""
    check_not_revoked(chain, revocations)
    check_not_expired(chain.leaf, now, limits)  # by step 5, no ancestor ends sooner
    check_begun(chain, now, limits)


def check_not_revoked(chain: Chain, revocations: RevocationIndex) -> None:
    for link in chain.links if revocations.may_cover(chain.revocable_as, chain.claims) else ():
        if link.claims in revocations:
            raise Fault(Reason.REVOKED, _REVOKED, at=link.claims, note="it was revoked")
        for old in filter(revocations.was_taken_back, link.replaced() if link.caveats else ()):
            raise Fault(Reason.REVOKED, _REVOKED, at=link.claims, note=f"it renews {old.id}, which was revoked")


def check_not_expired(leaf: Claims, now: float, limits: Limits) -> None:
    if now >= leaf.expires_at + limits.leeway:
        ago = describe_duration(now - leaf.expires_at)
        message = f"The voucher expired {ago} ago. Ask for a renewal, or ask {quote(leaf.issuer)} for a new voucher."
        raise Fault(Reason.EXPIRED, message, at=leaf, note="it expired")


def check_begun(chain: Chain, now: float, limits: Limits) -> None:
    for claims in chain.claims if chain.starts_at - now > limits.leeway else ():
        wait = max(claims.issued_at, claims.not_before or 0) - now
        if wait > limits.leeway:
            when = f"for another {describe_duration(wait)}" if claims is chain.leaf else "yet"
            raise Fault(
                Reason.NOT_YET_VALID,
                f"The voucher is not valid {when}. Wait, or have the issuer check their clock.",
                at=claims,
                note=f"it starts in {describe_duration(wait)}",
            )


def check_request(chain: Chain, request: Request) -> None:
    """Step 8, where no approval can be given and no count is kept."""
    check_granted(chain, request)
    check_draws_nothing(chain, request)
    for claims, caveat in chain.caveats:
        if isinstance(caveat, FourEyes) and caveat.applies_to(request):
            raise approval_required(chain, claims, caveat, request)


def check_draws_nothing(chain: Chain, request: Request) -> None:
    for counter in (demand.counter for demand in demands_of(chain, request)) if chain.has_totals else ():
        if counter.approval is None:
            raise caveat_failed(chain, counter.link, counter.total, not_counted_here(counter.total))
        message = f"This request needs the approval of others. {ASK_FOR_APPROVAL}"
        if counter.link is chain.leaf:
            message = not_counted_here(counter.total)
        raise Fault(
            Reason.APPROVAL_REQUIRED, message, at=counter.link, note=f"{counter.approval}; no count is kept here"
        )


def check_granted(chain: Chain, request: Request) -> None:
    """Step 8, but for approvals and what is left of totals."""
    check_target(chain, request.engine, request.workflow)
    if (action := request.action) not in chain.leaf.actions:
        raise Fault(
            Reason.ACTION_NOT_GRANTED,
            f"The voucher does not grant {quote(action)}; it grants {', '.join(chain.leaf.actions) or 'nothing'}. "
            f"Ask {quote(chain.leaf.issuer)} for one that does.",
        )
    if caveats := known_caveats(chain):
        _check_restrictions(chain, caveats, request)


def check_target(chain: Chain, engine: str, workflow: str) -> None:
    check_engine(chain.leaf, engine)
    if workflow != chain.leaf.workflow:
        raise Fault(
            Reason.WRONG_TARGET,
            f"The voucher is for the workflow {quote(chain.leaf.workflow)}, not {quote(workflow)}. "
            "Present one for that workflow.",
        )


def check_engine(leaf: Claims, engine: str) -> None:
    if engine != leaf.engine:
        raise Fault(
            Reason.WRONG_TARGET,
            f"The voucher is for the engine {quote(leaf.engine)}, not {quote(engine)}. Present it there.",
        )


def known_caveats(chain: Chain) -> list[tuple[Claims, Caveat]]:
    """Every caveat with its link, the leaf's first. One that is not understood must deny."""
    for link in chain.unreadable:
        message = f"The chain carries a restriction that this verifier does not know. {_ASK_AGAIN}"
        raise Fault(Reason.CAVEAT_FAILED, message, at=link.claims, note=link.unknown_caveat or "")
    return chain.caveats


def _check_restrictions(chain: Chain, caveats: Iterable[tuple[Claims, Caveat]], request: Request) -> None:
    for claims, caveat in caveats:
        if refuses(caveat, request):
            raise caveat_failed(chain, claims, caveat, own_caveat_failed(caveat, request, claims.issuer))


def caveat_failed(chain: Chain, link: Claims, caveat: Caveat, if_own: str) -> Fault:
    """`if_own` describes the caveat, and so is said only of the holder's own link."""
    inherited = (
        "An earlier link of the chain has a caveat that does not allow this request. "
        f"Ask {quote(chain.leaf.issuer)}, who gave you the voucher, what it allows."
    )
    return Fault(Reason.CAVEAT_FAILED, if_own if link is chain.leaf else inherited, at=link, note=str(caveat))


def refuses(caveat: Caveat, request: Request) -> bool:
    """Whether no approval could make `request` acceptable to `caveat`."""
    if request.action in REDEFINING and (
        caveat.unless if isinstance(caveat, FourEyes) else not isinstance(caveat, HeldBy | Uses)
    ):
        return True  # a definition could get round the caveat
    if isinstance(caveat, Condition):
        return not request.preview and caveat.refuses(request)
    if isinstance(caveat, OnlyInstances):
        return caveat.refuses(request) or request.action == "start"
    if isinstance(caveat, OwnInstances):
        return caveat.refuses(request)
    return isinstance(caveat, Budget) and is_uncountable(caveat, request)


def approval_required(chain: Chain, link: Claims, caveat: FourEyes, request: Request) -> Fault:
    inherited = f"This request needs the approval of others. {ASK_FOR_APPROVAL}"
    message = own_approval_needed(caveat, request) if link is chain.leaf else inherited
    return Fault(Reason.APPROVAL_REQUIRED, message, at=link, note=str(caveat))
