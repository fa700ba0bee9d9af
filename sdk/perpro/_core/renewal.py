"""Who can renew a voucher, and what the new one may say."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from perpro._core.caveats import HeldBy, caveat_to_json
from perpro._core.chain import Chain, Fault
from perpro._core.claims import Claims, lineage_of
from perpro._core.encoding import b64encode, dump_exact, dump_json
from perpro._core.errors import InputError, Reason
from perpro._core.link import Link, digest_of
from perpro._core.revocations import Revocations
from perpro._core.sealing import open_parent
from perpro._core.verifier import Verifier, delegations_left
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
    """How the new voucher's id must start, so that it is revoked together with the holder's others."""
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


def route_renewal(verifier: Verifier, token: str, chain: Chain, now: float) -> RenewalRequest:
    """The request for the nearest issuer whose own voucher can cover more time, else the root's.

    `chain` is that of `token`.
    """
    claims, leaf = chain.claims, chain.leaf
    covered = max(now, leaf.expires_at)
    above = next((i for i in range(1, len(claims)) if claims[i].expires_at > covered), len(claims))
    replaced = claims[:above]
    own = replaced[-1]  # what the issuer signed. Holders below it could start any clock of theirs afresh
    return RenewalRequest(
        issuer=own.issuer,
        subject=leaf.subject,
        engine=leaf.engine,
        workflow=leaf.workflow,
        actions=leaf.actions,
        lineage=lineage_under(own.issuer, leaf),
        expires_at=leaf.expires_at,
        granted_at=own.issued_at if own.not_before is None else own.not_before,
        depth=delegations_left(claims),
        via=tuple(link.subject for link in reversed(replaced[1:]) if link.subject != own.issuer),
        caveats=leaf.caveats,
        skipped_caveats=tuple(caveat for link in reversed(replaced[1:]) for caveat in _left_behind_by(link)),
        parent=_ancestor(verifier, token, above) if above < len(claims) else None,
    )


def _ancestor(verifier: Verifier, token: str, steps: int) -> Voucher:
    """A chain keeps no tokens, so the seals are opened again."""
    link = Link.parse(token)
    for _ in range(steps):
        if (parent := open_parent(link.sealed or "", verifier.sealing_keys)) is None:
            raise InputError("the chain is not that of the voucher")
        link = parent
    return Voucher(link.token)


def _left_behind_by(link: Claims) -> list[Mapping[str, Any]]:
    return [*link.caveats, *([] if link.subject == link.issuer else [caveat_to_json(HeldBy(link.subject))])]


def lineage_under(issuer: str, old: Claims) -> str:
    """An id means something only with its issuer. One further up gets a lineage that nobody can aim at its others."""
    lineage = lineage_of(old.id)
    return (
        lineage if issuer == old.issuer else b64encode(hashlib.sha256(dump_json([old.issuer, lineage])).digest()[:16])
    )


def check_no_renewal_revoked(chain: Chain, revocations: Revocations) -> None:
    for link in chain.claims:
        if revocations.has(link.issuer, lineage_under(link.issuer, chain.leaf)):
            message = "A renewal of this voucher was revoked. Ask whoever gave it to you for a new one."
            raise Fault(Reason.REVOKED, message, at=link, note="its issuer's renewal of the leaf was revoked")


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
