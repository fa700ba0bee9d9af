"""Whose approval a request needs: by the caveats of its chain, and by what was approved for its instance before."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from perpro import Claims, FourEyes, Reason
from perpro._core.approvers import Panel, holders_in, panels
from perpro._core.chain import Chain, Fault
from perpro._core.denials import ASK_FOR_APPROVAL, own_total_needs_approval
from perpro._core.people import People
from perpro._core.request import Request
from perpro._core.verifier import approval_required
from perpro_sidecar.rights.draws import Share
from perpro_sidecar.store.approved_values import Approvers, History, sets_values


@dataclass(frozen=True, slots=True)
class ApprovalNeed:
    panel: Panel
    approvers: Approvers
    """The same people, as they are remembered with the values that they approve."""
    caveat: tuple[Claims, FourEyes] | None
    """With its link. None if the request would change what they have approved."""
    passed: Share | None = None
    """The running total that is the caveat's only cause to ask."""

    def fault(self, chain: Chain, request: Request) -> Fault:
        if self.caveat is not None:
            (link, caveat), fault = self.caveat, approval_required(chain, *self.caveat, request)
            if (share := self.passed) is not None and link is chain.leaf:
                fault.message = own_total_needs_approval(caveat, share.counter.total, share.drawn, share.used)
            return fault
        message = f"This request could change a value that was approved, and needs a new approval. {ASK_FOR_APPROVAL}"
        note = f"it could change what was approved (approvers: {', '.join(self.approvers.eligible)})"
        return Fault(Reason.APPROVAL_REQUIRED, message, at=chain.leaf, note=note)


def may_need_approval(chain: Chain, request: Request) -> bool:
    """If not, `needs_of` would find nothing: no caveat asks, and no approved value can be changed."""
    return chain.has_approvals or sets_values(request)


def needs_of(
    chain: Chain, presenter: str, history: History, people: People, beyond: Sequence[Share]
) -> list[ApprovalNeed]:
    return [*_by_caveats(chain, presenter, history, people, beyond), *_by_history(chain, presenter, history, people)]


def _by_caveats(
    chain: Chain, presenter: str, history: History, people: People, beyond: Sequence[Share]
) -> Iterator[ApprovalNeed]:
    if not chain.has_approvals:
        return
    for link, caveat, panel in panels(chain, presenter, people):
        applies = caveat.applies_to(history.request) or history.may_undo(caveat)
        passed = None if applies else next((share for share in beyond if share.counter.approval is caveat), None)
        if applies or passed:
            approvers = Approvers(
                required=panel.required,
                eligible=tuple(sorted(panel.eligible)),
                givers=tuple(panel.givers),
                above=tuple(panel.above),
                sees_tenant=panel.sees_tenant,
            )
            yield ApprovalNeed(panel, approvers, (link, caveat), passed)


def _by_history(chain: Chain, presenter: str, history: History, people: People) -> Iterator[ApprovalNeed]:
    if not (objections := history.objections()):
        return
    requester = people.names_of({presenter, chain.leaf.subject})
    holders = people.names_of(holders_in(chain, requester))
    involved = holders | requester
    for approvers in objections:
        if not involved <= people.names_of(approvers.above):
            eligible = frozenset(approvers.eligible) - requester - (holders - set(approvers.givers))
            panel = Panel(
                required=approvers.required,
                asked=eligible,
                eligible=eligible,
                conceivable=None,
                sees_tenant=approvers.sees_tenant,
            )
            yield ApprovalNeed(panel, approvers, None)
