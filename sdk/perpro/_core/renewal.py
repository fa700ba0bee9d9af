"""Who can renew a voucher, and what the new one may say.

1. A grant is a voucher with its renewals, and revoking any of them ends the grant and all delegated from it.
2. A renewal is signed by the nearest issuer whose own voucher lasts longer, for the same holder, and is never wider.
3. It continues the grant that its signer made to that holder or, if it skips holders in between, is her one grant
   to that holder under the voucher that she had signed.
4. It also ends when a skipped voucher of its signer is revoked by anyone but that voucher's holder.
5. Nothing is renewed through a revoked voucher, and once a renewal is revoked, neither its signer nor an issuer above
   her is asked for it again, by its holder or by anyone to whom that holder delegates.

So a renewal's id and times come from links that its signer signed, and from none that a holder wrote.
"""

import hashlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

from perpro._core.approvers import stands_for_skipped_links
from perpro._core.caveats import HeldBy, caveat_to_json
from perpro._core.chain import Chain, Fault, SignedLink
from perpro._core.claims import Claims, lineage_of
from perpro._core.counters import carried
from perpro._core.encoding import b64encode, dump_exact, dump_json
from perpro._core.errors import InputError, Reason
from perpro._core.link import Link, digest_of
from perpro._core.people import People
from perpro._core.revocations import RevocationIndex, revocation_key
from perpro._core.sealing import open_parent
from perpro._core.verifier import ChainVerifier, delegations_left
from perpro._core.voucher import Voucher


@dataclass(frozen=True, kw_only=True, slots=True)
class RenewalRequest:
    """What an issuer is asked to sign again. Pass it to `sign_renewal` to agree."""

    issuer: str
    subject: str
    engine: str
    workflow: str
    actions: tuple[str, ...]
    lineage: str
    """How the new voucher's id must start, so that it is revoked together with the rest of its grant."""
    expires_at: int
    """When the old voucher ends, or ended."""
    granted_at: int
    """When this issuer first granted the right. Each renewal carries it on as `nbf`, so nobody stores it."""
    depth: int | None
    """The tightest `depth` along the old chain, which the new voucher must keep."""
    via: tuple[str, ...]
    """The holders between issuer and subject, whom the new voucher leaves out."""
    caveats: tuple[Mapping[str, Any], ...] = ()
    """The old voucher's own."""
    skipped_caveats: tuple[Mapping[str, Any], ...] = ()
    """Those of the links that are left out. They must stay in force, and hidden from the holder."""
    parent: Voucher | None
    """The issuer's own voucher; None when the issuer owns the workflow and signs a new root."""


def route_renewal(verifier: ChainVerifier, token: str, chain: Chain, now: float) -> RenewalRequest:
    """The request for the nearest issuer whose own voucher can cover more time, else the root's.

    `chain` is that of `token`.
    """
    leaf, replaced = chain.leaf, replaced_links(chain, now)
    own, holder = replaced[-1].claims, verifier.people.names_of({leaf.subject})
    lineage, old = _lineage(replaced), chain.claims[: len(replaced)]
    via = (link.claims.subject for link in reversed(replaced[1:]))
    return RenewalRequest(
        issuer=own.issuer,
        subject=leaf.subject,
        engine=leaf.engine,
        workflow=leaf.workflow,
        actions=leaf.actions,
        lineage=lineage,
        expires_at=leaf.expires_at,
        granted_at=own.issued_at if own.not_before is None else own.not_before,
        depth=delegations_left(chain.claims),
        via=tuple(dict.fromkeys(name for name in via if name not in (own.issuer, leaf.subject))),
        caveats=tuple(carried(caveat, old, lineage) for caveat in leaf.caveats if caveat["type"] != "held_by"),
        skipped_caveats=tuple(
            carried(caveat, old[position:], lineage)
            for position in reversed(range(1, len(replaced)))
            for caveat in _left_behind_by(replaced[position], own.issuer, lineage, holder)
        ),
        parent=_ancestor(verifier, token, len(replaced)) if len(replaced) < len(chain.links) else None,
    )


def replaced_links(chain: Chain, now: float) -> Sequence[SignedLink]:
    """From the leaf up to the link that the renewal's signer signed."""
    claims, covered = chain.claims, max(now, chain.leaf.expires_at)
    return chain.links[: next((i for i in range(1, len(claims)) if claims[i].expires_at > covered), len(claims))]


def _lineage(replaced: Sequence[SignedLink]) -> str:
    """Rule 3."""
    own, subject = replaced[-1], replaced[0].claims.subject
    for link in replaced:
        if (link.claims.issuer, link.claims.subject) == (own.claims.issuer, subject):
            return lineage_of(link.claims.id)
    return _lineage_for(subject, under=[*own.replaced(), own.claims][0])


def _lineage_for(subject: str, *, under: Claims) -> str:
    return _hashed("renewal", under.issuer, lineage_of(under.id), subject)


def _hashed(*parts: str) -> str:
    return b64encode(hashlib.sha256(dump_json(parts)).digest()[:16])


def _left_behind_by(
    link: SignedLink, signer: str, lineage: str, holder: Collection[str]
) -> Iterator[Mapping[str, Any]]:
    """A skipped link's caveats, and a mark of who held it. The signer's own links are named, for rule 4."""
    claims = link.claims
    for caveat, written in zip(link.caveats, claims.caveats, strict=True):
        if not isinstance(caveat, HeldBy) or (claims.issuer == signer and claims.subject == signer):
            yield written
        elif stands_for_skipped_links(claims, holder):
            yield from (caveat_to_json(HeldBy(name)) for name in caveat.holders(claims))
    if claims.issuer == signer and (claims.subject != signer or lineage_of(claims.id) != lineage):
        yield caveat_to_json(HeldBy(claims.subject, claims.id, claims.issued_at))
    elif claims.subject != claims.issuer:
        yield caveat_to_json(HeldBy(claims.subject))


def _ancestor(verifier: ChainVerifier, token: str, steps: int) -> Voucher:
    """A chain keeps no tokens, so the seals are opened again."""
    link = Link.parse(token)
    for _ in range(steps):
        if (parent := open_parent(link.sealed or "", verifier.sealing_keys)) is None:
            raise InputError("the chain is not that of the voucher")
        link = parent
    return Voucher(link.token)


def check_no_renewal_revoked(chain: Chain, now: float, revocations: RevocationIndex, people: People) -> None:
    """Rule 5. Issuers above the one who is asked have no say: she could as well delegate anew."""
    issuers = {link.claims.issuer for link in replaced_links(chain, now)}
    for position, link in enumerate(chain.links):
        below = chain.claims[:position]
        if link.claims.issuer in issuers and (
            _has_revoked_a_renewal(link, below, revocations, people)
            or _has_revoked_all(link.claims, below, chain, revocations, people)
        ):
            message = "A renewal of this voucher was revoked, or all that a holder of it was given. Ask for a new one."
            raise Fault(Reason.REVOKED, message, at=link.claims, note="its issuer has revoked a later holder's renewal")


def _has_revoked_a_renewal(
    link: SignedLink, below: Sequence[Claims], revocations: RevocationIndex, people: People
) -> bool:
    holders = people.names_of(claims.subject for claims in (*below, link.claims))
    lineages = [_lineage_for(name, under=grant) for grant in (*link.replaced(), link.claims) for name in holders]
    # The first release named a renewal after the voucher that it was asked for with.
    lineages += [_hashed(claims.issuer, lineage_of(claims.id)) for claims in below]
    return any(revocations.has(link.claims.issuer, lineage) for lineage in lineages)


def _has_revoked_all(
    link: Claims, below: Sequence[Claims], chain: Chain, revocations: RevocationIndex, people: People
) -> bool:
    """To a later holder, or the subject's second name, since the link's grant began.

    What its issuer has signed further down speaks for itself.
    """
    between = takewhile(lambda claims: claims.issuer != link.issuer, reversed(below))
    holders = people.names_of(claims.subject for claims in between) | (people.names_of({link.subject}) - {link.subject})
    key = revocation_key(link.issuer, link.id)
    grant = [claims for claims in chain.claims if revocation_key(claims.issuer, claims.id) == key]
    began = min(time for claims in grant for time in (claims.issued_at, claims.not_before) if time is not None)
    return any(revocations.all_revoked_to(link.issuer, name) >= began for name in holders)


def check_renewal(request: RenewalRequest, new: Chain) -> None:
    """Refuse `new` unless it gives the same holder more time and nothing else."""
    leaf = new.leaf
    digests, parent = [link.digest for link in new.links], digest_of(request.parent.token) if request.parent else None
    fresh = new.claims[: digests.index(parent) if parent in digests else None]
    if (leaf.issuer, leaf.subject) != (request.issuer, request.subject):
        raise Fault(Reason.WRONG_SUBJECT, "A renewal goes from you to the holder who asked. Sign it for them.")
    if (leaf.engine, leaf.workflow) != (request.engine, request.workflow):
        raise Fault(Reason.WRONG_TARGET, "A renewal is for the old voucher's workflow. Sign it for that one.")
    if parent not in (*digests[1:], None) or any(link.issuer != request.issuer for link in fresh):
        # Another parent could belong to another tenant, or escape the revocation of an ancestor.
        raise Fault(Reason.BROKEN_CHAIN, "A renewal has the parent named in the request. Sign it under that one.")
    depth = delegations_left(new.claims)
    deeper = request.depth is not None and (depth is None or depth > request.depth)
    # Compared as text: to Python, a caveat with `true` equals the same caveat with `1`.
    kept = {dump_exact(caveat, sort_keys=True) for link in fresh for caveat in link.caveats}
    needed = {dump_exact(caveat, sort_keys=True) for caveat in (*request.caveats, *request.skipped_caveats)}
    if deeper or not set(leaf.actions) <= set(request.actions) or not needed <= kept:
        raise Fault(
            Reason.RIGHTS_EXCEEDED,
            "A renewal is never wider than the old voucher. Keep to the actions, depth and caveats in the request.",
        )
    if lineage_of(leaf.id) != request.lineage:
        raise Fault(Reason.BROKEN_CHAIN, "A renewal's id is the request's lineage, a tilde and more. Sign it so.")
    if leaf.expires_at <= request.expires_at:
        raise Fault(Reason.EXPIRED, "The new voucher ends no later than the old one. Sign it for longer.")
