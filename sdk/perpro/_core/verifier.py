"""The verifier. Trust, revocations and the time are its arguments; it looks nothing up.

1. Size and shape are within limits.
2. The presenter is the leaf's subject, or may act for it.
3. Each link is signed by a registered key of its issuer. Only then is its parent opened.
4. Each link's issuer is its parent's subject.
5. Each link stays within its parent.
6. The root's issuer owns the workflow.
7. Every link is valid now, and none is revoked.
8. The request is one that the leaf grants, and every caveat holds.

Steps 3 to 6 cost the most and do not change with time, so a link that has passed them is remembered by the
digest of its bytes. Steps 2, 7 and 8 are taken for every request.

A `Fault`'s message reaches the holder, so it may quote the leaf and the request and nothing else.
Its note is for the operator.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from perpro._core.caveats import REDEFINING, Caveat, Condition, FourEyes, HeldBy, OnlyInstances
from perpro._core.chain import Chain, Fault, SignedLink
from perpro._core.claims import Claims
from perpro._core.decision import Decision
from perpro._core.durations import describe_duration
from perpro._core.errors import InputError, Reason, quote
from perpro._core.keys import SealingKey
from perpro._core.limits import DEFAULT_LIMITS, Limits
from perpro._core.link import Link, digest_of
from perpro._core.memory import Memory
from perpro._core.names import composed
from perpro._core.people import People
from perpro._core.request import Request
from perpro._core.revocations import Revocations
from perpro._core.sealing import open_parent
from perpro._core.trust import Trust
from perpro._core.voucher import Voucher, token_of

_ASK_AGAIN = "Ask whoever gave it to you for a new one."
ASK_FOR_APPROVAL = "Ask for it, and send the request again with the approvals. They are good for one request."


@dataclass(frozen=True, slots=True)
class Verifier:
    """Decides requests for one engine, with that engine's private sealing keys. Keep it: it remembers chains."""

    trust: Trust
    engine: str
    sealing_keys: Sequence[SealingKey]
    limits: Limits = DEFAULT_LIMITS
    _memory: Memory = field(init=False, repr=False, compare=False)
    _people: People = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "sealing_keys", tuple(self.sealing_keys))
        object.__setattr__(self, "_memory", Memory(self.limits.cache_size))
        object.__setattr__(self, "_people", People(self.trust))
        for key in self.sealing_keys:
            key._require_private()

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

        What needs an approval is denied: only a sidecar can see to it that one is used once.
        """
        request = Request(
            engine=self.engine, workflow=workflow, action=action, instance=instance, variables=variables or {}
        )
        if not math.isfinite(now):  # every comparison with NaN is false, which would pass step 7
            raise InputError("now must be seconds since the epoch")
        token, presenter = token_of(voucher), composed(presenter)
        try:
            chain = recall_chain(self, token, presenter, []) or read_chain(self, token, presenter, [])
            check_standing(chain, now, revocations, self.limits)
            check_request(chain, request)
        except Fault as fault:
            return Decision._from_denial(fault)
        return Decision(allowed=True, presenter=presenter, subject=chain.leaf.subject, tenant=chain.tenant)


def recall_chain(verifier: Verifier, token: str, presenter: str, trail: list[Claims]) -> Chain | None:
    """What `read_chain` would give, if the verifier has met these very bytes before."""
    if len(token) > verifier.limits.max_size or (chain := verifier._memory.chain(digest_of(token))) is None:
        return None
    check_presenter(chain.leaf, presenter, verifier.trust)
    trail += chain.claims
    return chain


def read_chain(verifier: Verifier, token: str, presenter: str, trail: list[Claims]) -> Chain:
    """Steps 1 to 6. `trail` collects the links met, leaf first, for the operator's record."""
    leaf = read_leaf(token, verifier.limits)
    check_presenter(leaf.unverified, presenter, verifier.trust)
    return open_chain(verifier, leaf, trail)


def read_leaf(token: str, limits: Limits) -> Link:
    """Step 1."""
    if len(token) > limits.max_size:
        raise Fault(
            Reason.TOO_LARGE,
            f"The voucher has {len(token):,} bytes and the limit is {limits.max_size:,}. "
            "Ask for one with fewer delegations behind it.",
        )
    try:
        return Link.parse(token)
    except InputError as error:
        damaged = f"The voucher cannot be read: {error}. Check that it was copied whole."
        absent = "No voucher came with the request. Send one; over HTTP, in the Voucher header."
        raise Fault(Reason.MALFORMED, damaged if token else absent) from None


def check_presenter(leaf: Claims, presenter: str, trust: Trust) -> None:
    """Step 2, but for the authentication, which may need I/O and so is the caller's."""
    principal = trust.principals.get(presenter)
    if principal is None:
        raise Fault(Reason.BAD_CREDENTIALS, f"{quote(presenter)} is not enrolled. Ask the operator to enrol you.")
    if presenter != leaf.subject and leaf.subject not in principal.acts_for:
        raise Fault(
            Reason.WRONG_SUBJECT,
            f"The voucher was made out to {quote(leaf.subject)}, and you are {quote(presenter)}. "
            "Ask its holder to delegate to you.",
        )


def open_chain(verifier: Verifier, leaf: Link, trail: list[Claims]) -> Chain:
    """Steps 3 to 6: all that does not change with time."""
    links = follow_chain(verifier, leaf, trail)
    claims = [link.claims for link in links]
    _check_attenuation(claims)
    _check_root(claims[-1], verifier.trust)
    tenant = verifier.trust.principals[claims[-1].issuer].organisation
    verifier._memory.remember(links, tenant)
    return Chain(links, tenant)


def follow_chain(verifier: Verifier, leaf: Link, trail: list[Claims]) -> list[SignedLink]:
    """Steps 3 and 4: who signed what to whom, from the leaf up to the root."""
    links: list[SignedLink] = []
    for link in _signed_links(verifier, leaf, trail):
        # Step 4 comes before any other comparison with the parent. Otherwise a holder could graft a
        # sealed ancestor onto vouchers of their own, and read its claims off the denials.
        if links and links[-1].claims.issuer != link.claims.subject:
            raise Fault(
                Reason.BROKEN_CHAIN,
                f"A link of the chain was signed by someone who did not hold its parent. {_ASK_AGAIN}",
                at=links[-1].claims,
                note=f"its parent was made out to {link.claims.subject}",
            )
        links.append(link)
        if link.claims.parent is not None and len(links) >= verifier.limits.max_depth:
            raise Fault(
                Reason.TOO_DEEP,
                f"The chain has more than {verifier.limits.max_depth} links. "
                "Ask for a voucher with fewer delegations behind it.",
            )
    return links


def _signed_links(verifier: Verifier, leaf: Link, trail: list[Claims]) -> Iterator[SignedLink]:
    """Step 3. No seal is opened until the next link is asked for."""
    link = leaf
    while not (known := verifier._memory.links(digest := digest_of(link.token))):
        trail.append(link.unverified)
        check_signature(link, verifier.trust)
        yield SignedLink.of(digest, link.unverified)
        if link.sealed is None:
            return
        link = _open_seal(verifier, link.sealed, link.unverified, leaf.unverified)
    for signed in known:
        trail.append(signed.claims)
        yield signed


def check_signature(link: Link, trust: Trust) -> None:
    """Step 3. An unknown issuer and a wrong key give one message, so that it lists no principals."""
    issuer = trust.principals.get(link.unverified.issuer)
    if issuer is None or not link.is_signed_by(issuer.keys):
        raise Fault(
            Reason.BAD_SIGNATURE,
            f"A link of the chain is not signed by a registered key of its issuer. {_ASK_AGAIN}",
            at=link.unverified,
            note="no registered key of the issuer made the signature" if issuer else "the issuer is not enrolled",
        )


def _open_seal(verifier: Verifier, sealed: str, child: Claims, leaf: Claims) -> Link:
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
    for position, (child, parent) in enumerate(pairwise(claims), 1):
        if excess := excess_over(parent, delegations_left(claims[position:]), child):
            raise Fault(
                Reason.RIGHTS_EXCEEDED,
                f"A link of the chain grants more than its issuer held. {_ASK_AGAIN}",
                at=child,
                note=excess,
            )


def excess_over(parent: Claims, delegations: int | None, child: Claims) -> str | None:
    """How `child` goes beyond `parent`, below which `delegations` more links may follow."""
    if (child.engine, child.workflow) != (parent.engine, parent.workflow):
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


def _check_root(root: Claims, trust: Trust) -> None:
    """Step 6."""
    message = f"The chain does not start from what an owner of this workflow may grant. {_ASK_AGAIN}"
    engine = trust.engines.get(root.engine)
    workflow = engine.workflows.get(root.workflow) if engine else None
    if workflow is None or root.issuer not in workflow.owners:
        note = f"the trust file does not make {root.issuer} an owner of {root.workflow} on {root.engine}"
        raise Fault(Reason.UNTRUSTED_ROOT, message, at=root, note=note)
    if extra := set(root.actions) - workflow.actions:
        note = f"the workflow has no action {', '.join(sorted(extra))}"
        raise Fault(Reason.UNTRUSTED_ROOT, message, at=root, note=note)


def check_standing(chain: Chain, now: float, revocations: Revocations, limits: Limits) -> None:
    """Step 7. Revocation is told first, so that nobody is sent to renew a revoked voucher."""
    check_not_revoked(chain, revocations)
    check_not_expired(chain.leaf, now, limits)  # by step 5, no ancestor ends sooner
    check_begun(chain, now, limits)


def check_not_revoked(chain: Chain, revocations: Revocations) -> None:
    message = f"The voucher, or one that it descends from, was revoked. {_ASK_AGAIN}"
    for link in chain.links if revocations._may_cover(chain.revocable_as, chain.claims) else ():
        if link.claims in revocations:
            raise Fault(Reason.REVOKED, message, at=link.claims, note="it was revoked")
        for old in filter(revocations._was_taken_back, link.replaced() if link.caveats else ()):
            raise Fault(Reason.REVOKED, message, at=link.claims, note=f"it renews {old.id}, which was revoked")


def check_not_expired(leaf: Claims, now: float, limits: Limits) -> None:
    if now >= leaf.expires_at + limits.leeway:
        ago = describe_duration(now - leaf.expires_at)
        raise Fault(Reason.EXPIRED, f"The voucher expired {ago} ago. Ask for a renewal.", at=leaf, note="it expired")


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
    """Step 8, for a request that comes with no approvals."""
    check_granted(chain, request)
    for claims, caveat in chain.caveats:
        if isinstance(caveat, FourEyes) and caveat.applies_to(request):
            raise approval_required(chain, claims, str(caveat))


def check_granted(chain: Chain, request: Request) -> None:
    """Step 8, but for approvals."""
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
        if why := refusal(caveat, request):
            own = f"The voucher has the caveat that {caveat}. {why}"
            inherited = "A caveat further up the chain does not allow this request. Ask whoever gave you the voucher."
            raise Fault(Reason.CAVEAT_FAILED, own if claims is chain.leaf else inherited, at=claims, note=str(caveat))


def refusal(caveat: Caveat, request: Request) -> str | None:
    """Why no approval could make `request` acceptable to `caveat`."""
    if request.action in REDEFINING and (
        caveat.unless if isinstance(caveat, FourEyes) else not isinstance(caveat, HeldBy)
    ):
        return "A definition could get round that, so it cannot be used for deployments. Use another."
    if isinstance(caveat, OnlyInstances) and (caveat.refuses(request) or request.action == "start"):
        return "This request is for none of them. Use another voucher."
    if isinstance(caveat, Condition) and not request.preview and caveat.refuses(request):
        unnamed = (
            " So must any value that the engine could store under that name, for all the gateway knows."
            if request.unnamed
            else ""
        )
        return f"The request's value is missing, of another type or outside that, and must fit it.{unnamed}"
    return None


def approval_required(chain: Chain, link: Claims, rule: str) -> Fault:
    own = f"The voucher has the caveat that {rule}."
    needs = own if link is chain.leaf else "This request needs the approval of others."
    return Fault(Reason.APPROVAL_REQUIRED, f"{needs} {ASK_FOR_APPROVAL}", at=link, note=rule)
