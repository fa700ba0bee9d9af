"""Checking one entry of an evidence file against its signatures."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from perpro._core import proofs
from perpro._core.caveats import FourEyes, HeldBy
from perpro._core.chain import Chain, SignedLink
from perpro._core.encoding import b64decode
from perpro._core.errors import InputError
from perpro._core.keys import SigningKey, same_key
from perpro._core.link import Link, digest_of
from perpro._core.sealing import open_parent_with
from perpro._core.statements import Statement
from perpro._evidence.approvals import check_approvals
from perpro._evidence.asked import Asked, read_asked
from perpro._evidence.authority import SLACK, Authority
from perpro._evidence.document import Entry
from perpro._evidence.findings import Act, Contradiction, Unreadable, reading
from perpro._evidence.receipts import ReceiptClaims
from perpro._evidence.signers import Signers
from perpro._evidence.text import dated, named


@dataclass(frozen=True, slots=True)
class Traces:
    """What is compared between acts."""

    proof: str | None
    approved: str | None
    tenant: str
    """That of the root's issuer. Empty if only the provider could say."""
    is_by_roster: bool
    named_approvers: frozenset[str]
    """By the chain's caveats."""


def check_entry(act: Act, entry: Entry, receipt: ReceiptClaims, signers: Signers) -> Traces:
    """Fills in `act`, or raises `Contradiction`. Every signature must be genuine, that on a refused request too."""
    if entry.request.digest != receipt.request:
        raise Contradiction("The request is not the one that its receipt is for.")
    with reading("The request", Unreadable):
        asked = read_asked(entry.request, receipt)
    act.target, act.values = asked.route.target, asked.values
    chain = _open_chain(entry, signers)
    act.subject, act.through = chain.leaf.subject, [claims.issuer for claims in reversed(chain.claims)]
    signers.note_organisation(act.through[0])
    act.caveats = [str(caveat) for _, caveat in reversed(chain.caveats) if not isinstance(caveat, HeldBy)]
    if act.presenter != chain.leaf.subject and not signers.acts_for(act.presenter, chain.leaf.subject):
        raise Contradiction(f"The voucher is for {named(chain.leaf.subject)}, for whom they could not act.")
    proof = _check_proof(act, entry, receipt, asked, signers)
    approved = check_approvals(act, entry, receipt, asked, chain, signers)
    authority = Authority(act, receipt, asked, chain, signers)
    with reading("The comparison with the voucher", Unreadable):
        act.objection = authority.objection()
    if act.may_have_acted:
        authority.note_limits()
        if act.objection is not None:
            raise Contradiction(f"The provider let it through, and the voucher did not allow it: {act.objection}.")
    approvers = frozenset(name for _, one in chain.caveats if isinstance(one, FourEyes) for name in one.approvers)
    return Traces(proof, approved, chain.tenant, signers.member(act.through[0]) is not None, approvers)


def _open_chain(entry: Entry, signers: Signers) -> Chain:
    with reading("The voucher"):
        links = [Link.parse(entry.request.voucher)]
        for key in entry.seals:
            if (sealed := links[-1].sealed) is None:
                raise InputError("the file has more keys for it than it has seals")
            links.append(open_parent_with(sealed, b64decode(key)))
        if links[-1].sealed is not None:
            raise InputError("the file does not open all of its ancestors")
    for link in links:
        claims = link.unverified
        what = f"The voucher from {named(claims.issuer)} to {named(claims.subject)}"
        signers.check(claims.issuer, what, link.is_signed_by, claims.issued_at)
        signers.check_still_there(claims.subject, what, claims.issued_at)
    for child, parent in pairwise(link.unverified for link in links):
        if child.issuer != parent.subject:
            raise Contradiction(f"{named(child.issuer)} passed on a voucher that was for {named(parent.subject)}.")
    signed = [SignedLink.of(digest_of(link.token), link.unverified) for link in links]
    return Chain(signed, signers.tenant_of(links[-1].unverified.issuer))


def _check_proof(act: Act, entry: Entry, receipt: ReceiptClaims, asked: Asked, signers: Signers) -> str | None:
    """Gives a digest of what was signed. The signature is left out of it, since ECDSA's can be rewritten."""
    request, who = entry.request, named(act.presenter)
    if request.proof is None:
        if (member := signers.member(act.presenter)) is not None and member.login is None:
            raise Contradiction(f"The request is not signed, and the roster gives {who} no other way to make one.")
        means = "a company login" if member else "a shared secret or a company login"
        act.gap(f"{who} did not sign the request. It is said to be made with {means}; the provider could make it up.")
        return None
    with reading("The signature on the request"):
        proof = Statement.parse(request.proof, proofs.TYP)
        key = proofs.key_named_by(proof)
        proofs.check_proof(proof, key, request.method, request.url, proofs.hash_of(request.voucher))
        proofs.check_digest(proof, asked.digest)
        act.signed_at = int(proof.time("iat"))

    def holds_under(keys: Sequence[SigningKey]) -> bool:
        return proof.is_signed_by([one for one in keys if same_key(one, key)])

    signers.check(act.presenter, "The request", holds_under, None)
    if "req" not in proof.unverified:
        act.gap(f"The signature of {who} covers the action and the voucher, and none of the request's values.")
    if act.signed_at - act.time > SLACK or (act.time - act.signed_at > SLACK and act.outcome != "unknown"):
        act.gap(f"The request was signed on {dated(act.signed_at)}, which is far from the time on its receipt.")
    return proofs.hash_of(request.proof.rpartition(".")[0])
