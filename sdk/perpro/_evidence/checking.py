"""Checking whole evidence files. docs/reference/evidence.md has the steps."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from perpro._core.errors import InputError
from perpro._core.names import composed
from perpro._core.organisations import organisation_of
from perpro._evidence.acts import Traces, check_entry
from perpro._evidence.anchors import Anchors
from perpro._evidence.authority import SLACK
from perpro._evidence.document import Entry, check_kind, unseal
from perpro._evidence.findings import Act, Contradiction, FileReport, Report, Unreadable, reading
from perpro._evidence.kept import Kept
from perpro._evidence.provider import Provider
from perpro._evidence.receipts import Receipt, Seal, read_receipt
from perpro._evidence.signers import Signers, read_rosters
from perpro._evidence.text import listed, named, shown


def verify_evidence(documents: Mapping[str, Mapping[str, Any]], anchors: Anchors) -> Report:
    """Check files together, each under the name by which the report calls it.

    Raises `InputError` only for what is no evidence file of this version.
    """
    check = _Check(anchors)
    for source, document in documents.items():
        try:
            check_kind(document)
        except InputError as error:
            raise InputError(f"{source}: {error}") from None
        check.report.files.append(file := FileReport(source=source))
        try:
            check.file(file, document)
        except Contradiction as contradiction:
            file.fault(str(contradiction))
    if all(file.activation for file in check.report.files):
        check.kept.note_irrelevant({(file.engine, file.activation) for file in check.report.files})
    return check.report


class _History(NamedTuple):
    source: str
    seal: Seal
    receipts: Sequence[Receipt]


class _Check:
    def __init__(self, anchors: Anchors) -> None:
        self._anchors = anchors
        self.report = Report(fingerprints=sorted({(one.name, one.fingerprint) for one in anchors.pinned}))
        self.kept = Kept(anchors.receipts, self.report)
        self._used: dict[str, tuple[str, str]] = {}
        """For each proof and approved request: the digest of its receipt, and where that is."""
        self._histories: dict[tuple[str, str], list[_History]] = {}

    def file(self, file: FileReport, document: Mapping[str, Any]) -> None:
        evidence, seal = unseal(document)
        provider = Provider(seal.claims.iss, evidence.card, self._anchors.cards)
        receipts = _receipts_in(evidence.entries, seal)
        self._check_keys(file, {signed.engine_key for signed in receipts} | {seal.engine_key}, provider)
        claims = seal.claims
        file.engine, file.workflow, file.activation = claims.iss, claims.workflow, claims.activation
        file.state, file.sealed_at = claims.state, claims.iat
        rosters, roots = read_rosters(evidence.rosters, provider, self._anchors), []
        if rosters and not provider.cards:
            file.gap("With no card of the provider, it is not shown that the rosters were made for this provider.")
        for entry, receipt in zip(evidence.entries, receipts, strict=True):
            file.acts.append(act := _act_in(receipt))
            try:
                signers = Signers(act, entry.signers, rosters, provider, self._anchors)
                traces = check_entry(act, entry, receipt.claims, signers)
                self._check_once(act, traces, receipt, file)
                roots.append((act, traces))
            except Contradiction as contradiction:
                if isinstance(contradiction, Unreadable) and not act.may_have_acted:
                    act.gap(f"It had no effect, and cannot be judged. {contradiction}")
                else:
                    act.fault(str(contradiction))
        _check_one_tenant(roots)
        _check_approvers(roots)
        self._check_customers(file, provider, {enclosed.roster.signer.name for enclosed in rosters.values()})
        _check_course(file)
        self.kept.compare(file, receipts, provider)
        self._check_one_history(file, seal, receipts)
        _note_limits(file, has_rosters=bool(rosters))

    def _check_keys(self, file: FileReport, engine_keys: set[str], provider: Provider) -> None:
        if any(map(provider.disowns, engine_keys)):
            raise Contradiction(
                f"The seal or a receipt is signed with a key that is not on the card of {provider.name}."
            )
        on_kept = self.kept.keys_of(provider.engine)
        if not all(provider.vouches_for(key, on_kept) for key in engine_keys):
            cause = (
                "The seal or a receipt is signed with a key that is on none of your receipts"
                if on_kept
                else "No card that was given lists the engine's receipt keys, and no receipt of yours is from it"
            )
            file.gap(f"{cause}. So anyone could have put this file together, and left out what they liked.")
        elif provider.lists_receipt_keys:
            file.provider = provider.name

    def _check_customers(self, file: FileReport, provider: Provider, with_rosters: set[str]) -> None:
        """Whoever gives a customer's card would take the verdict to be about that customer."""
        customers, behind = self._anchors.others_than(provider.name), {act.organisation for act in file.acts}
        involved = {
            organisation_of(name) for act in file.acts for name in (act.presenter, *act.through, *act.approvers)
        }
        file.idle_cards = sorted(customers - (with_rosters & involved))
        if customers and not customers & behind:
            file.gap(f"No request in the file rests on the authority of {listed(sorted(customers), 'or')}.")

    def _check_once(self, act: Act, traces: Traces, receipt: Receipt, file: FileReport) -> None:
        """Approvals that were too few are sent again with more, so only an act uses them up."""
        here = receipt.digest, f"request {act.number} of {shown(file.source)}"
        used = {"signed request": traces.proof, "approval": traces.approved if act.may_have_acted else None}
        for what, digest in used.items():
            if digest is not None and (first := self._used.setdefault(digest, here))[0] != receipt.digest:
                raise Contradiction(f"The same {what} is also shown as {first[1]}, and counts only once.")

    def _check_one_history(self, file: FileReport, seal: Seal, receipts: Sequence[Receipt]) -> None:
        """Of two files for one activation, the shorter must be the beginning of the other."""
        this, earlier = _History(file.source, seal, receipts), self._histories.setdefault(seal.claims.about, [])
        for other in earlier:
            short, long = sorted((this, other), key=lambda history: len(history.receipts))
            beginning, rest = long.receipts[: len(short.receipts)], long.receipts[len(short.receipts) :]
            if [one.digest for one in beginning] != [one.digest for one in short.receipts]:
                file.fault(f"{shown(other.source)} has another history for the same activation.")
            elif rest and rest[0].claims.iat + SLACK < short.seal.claims.iat:
                file.fault(f"{shown(short.source)} leaves out an earlier request that {shown(long.source)} has.")
        earlier.append(this)


def _receipts_in(entries: Sequence[Entry], seal: Seal) -> list[Receipt]:
    receipts: list[Receipt] = []
    for number, entry in enumerate(entries, 1):
        with reading(f"The receipt of request {number}"):
            claims = (receipt := read_receipt(entry.receipt)).claims
        if (claims.about, claims.workflow) != (seal.claims.about, seal.claims.workflow):
            raise Contradiction(f"The receipt of request {number} is for another activation.")
        if (claims.seq, claims.prev) != (number, receipts[-1].digest if receipts else None):
            raise Contradiction(f"The receipts are out of order at request {number}, or one before it is left out.")
        receipts.append(receipt)
    return receipts


def _act_in(receipt: Receipt) -> Act:
    claims = receipt.claims
    return Act(
        number=claims.seq,
        time=claims.iat,
        action=claims.action,
        presenter=composed(claims.presenter),
        outcome=claims.outcome,
        reason=claims.reason,
        state=claims.state,
    )


def _check_one_tenant(roots: Sequence[tuple[Act, Traces]]) -> None:
    """Each customer owns the workflow for its own activations alone. No two rosters share a tenant."""
    known = [(act, traces) for act, traces in roots if traces.tenant and act.may_have_acted]
    known.sort(key=lambda pair: pair[0].action != "start")
    for act, traces in known[1:]:
        first, theirs = known[0]
        if traces.tenant != theirs.tenant:
            tell = act.fault if traces.is_by_roster and theirs.is_by_roster else act.gap
            tell(
                f"Its authority comes from {named(traces.tenant)}, and that of request {first.number} from "
                f"{named(theirs.tenant)}. An activation belongs to one customer."
            )


def _check_approvers(roots: Sequence[tuple[Act, Traces]]) -> None:
    """Anyone can sign an approval. It counts if a caveat asks for it, or if it changes what they approved before."""
    known = {
        (act.organisation, name)
        for act, traces in roots
        if act.verdict == "proven" and act.approvers and traces.named_approvers.issuperset(act.approvers)
        for name in traces.named_approvers
    }
    for act, traces in roots:
        for name in [name for name in act.approvers if name not in traces.named_approvers]:
            if act.action not in ("complete", "signal") or (act.organisation, name) not in known:
                act.approvers.remove(name)
                act.gap(f"The file has an approval by {named(name)}, whom the voucher does not name as an approver.")


def _check_course(file: FileReport) -> None:
    actions = [act.action for act in file.acts if act.may_have_acted]
    starts = [act for act in file.acts if act.action == "start"]
    if len(starts) > 1:
        file.fault("The activation is shown as started more than once.")
    elif starts and starts[0].outcome != "done":
        file.fault("The start is not shown as done. No other start makes an activation, or enters a history.")
    elif starts and starts[0].number > 1:  # a gateway does that if the start's entry was unreadable for a time
        file.gap("The start is not the first request, so it could be that of another activation.")
    if "start" not in actions:
        file.gap("The history has no start, so nothing shows who started the activation, or whose it is.")
    if "abort" not in actions and "aborted" in (file.state, *(act.state for act in file.acts)):
        file.gap("The provider says that the activation was aborted, and the file has no request that aborted it.")


def _note_limits(file: FileReport, *, has_rosters: bool) -> None:
    file.limit("The times, the outcomes and the order of the requests. They are the provider's word.")
    last = max(file.receipts_found, default=0)
    file.limit(
        f"That no request is left out after request {last}. Your receipts fix the history up to there."
        if last
        else "That no request is left out. Only a receipt that was kept can expose that, and none was compared."
    )
    if any(act.action == "start" and act.number > last for act in file.acts):
        file.limit("That the start made this activation and no other. A start is signed before there is one to name.")
    file.limit("That no voucher had been revoked.")
    if has_rosters:
        file.limit("That each roster was its organisation's newest. An older one could list a leaver, or a lost key.")
