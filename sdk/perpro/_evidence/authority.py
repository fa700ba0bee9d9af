"""Whether a chain allowed a request, as far as that can be told from the two alone."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import pairwise

from perpro._core.approvers import panels
from perpro._core.caveats import FourEyes, OwnInstances
from perpro._core.chain import Chain
from perpro._core.conditions import Condition
from perpro._core.counters import counters_of, demands_of
from perpro._core.limits import DEFAULT_LIMITS
from perpro._core.proofs import WINDOW
from perpro._core.request import Request
from perpro._core.totals import Budget
from perpro._core.verifier import delegations_left, excess_over, refuses
from perpro._evidence.asked import Asked
from perpro._evidence.findings import Act
from perpro._evidence.receipts import ReceiptClaims
from perpro._evidence.signers import Signers
from perpro._evidence.text import dated, named

SLACK = 600
"""Seconds allowed between a decision and its receipt, for a slow engine and for clocks that differ."""
MOST_SLACK = 3_600 + SLACK
"""With the most `leeway` that a sidecar can be given. Only beyond this can no honest one have allowed a request."""
_SIGNERS_SLACK = WINDOW + DEFAULT_LIMITS.leeway
_MOST_READINGS = 64


@dataclass(frozen=True, slots=True)
class Authority:
    act: Act
    receipt: ReceiptClaims
    asked: Asked
    chain: Chain
    signers: Signers

    def objection(self) -> str | None:
        """The first reason for which the chain did not allow the request, as a clause."""
        return next(self._to_the_chain(), None) or next(self._to_the_target(), None) or self._to_the_values()

    def note_limits(self) -> None:
        if next(counters_of(self.chain), None):
            self.act.limit("That a limit on a total was kept. That depends on requests which are not in this file.")
        if any(isinstance(caveat, OwnInstances) for _, caveat in self.chain.caveats):
            self.act.limit("That a voucher which is only for the instances started under it was kept to those.")

    def _to_the_chain(self) -> Iterator[str]:
        act, claims, leaf = self.act, self.chain.claims, self.chain.leaf
        for position, (child, parent) in enumerate(pairwise(claims), 1):
            if excess_over(parent, delegations_left(claims[position:]), child):
                yield f"{named(child.issuer)} passed on more than they held"
        if not self.signers.owns((root := claims[-1]).issuer, root.engine, root.workflow):
            yield f"{named(root.issuer)} was no owner of the workflow"
        if (decided_at := act.decided_at) is None:
            return
        slack = MOST_SLACK if act.may_have_acted else DEFAULT_LIMITS.leeway
        if decided_at >= leaf.expires_at + slack:
            yield f"it had expired on {dated(leaf.expires_at)}"
        if decided_at < self.chain.starts_at - slack:
            yield f"it was not valid until {dated(self.chain.starts_at)}"
        when = decided_at if act.signed_at is None else act.signed_at
        is_signed_in_time = self.chain.starts_at - _SIGNERS_SLACK <= when < leaf.expires_at + _SIGNERS_SLACK
        is_decided_in_time = self.chain.starts_at - SLACK <= decided_at < leaf.expires_at + SLACK
        if act.may_have_acted and not (is_signed_in_time and is_decided_in_time):
            act.gap("The request is dated outside the time for which the voucher was valid.")

    def _to_the_target(self) -> Iterator[str]:
        leaf, receipt, body = self.chain.leaf, self.receipt, self.asked.body
        if (leaf.engine, leaf.workflow) != (receipt.iss, receipt.workflow):
            yield f"it is for the workflow {named(leaf.workflow)} on {named(leaf.engine)}"
        if receipt.action not in leaf.actions:
            yield f"it does not grant {receipt.action}"
        if body is None:
            yield "the request's body cannot be read"
        elif receipt.action == "start" and (body.get("engine"), body.get("workflow")) != (leaf.engine, leaf.workflow):
            yield "the request is to start another workflow"
        for link in self.chain.unreadable:
            yield f"{named(link.claims.issuer)} gave it a restriction that this perpro does not know"

    def _to_the_values(self) -> str | None:
        objections = (next(self._to_the_request(request), None) for request in self._readings())
        if (objection := next(objections)) is not None and (None in objections or self._has_more_readings()):
            if self.act.may_have_acted:
                self.act.gap("The voucher allowed this signal only if the provider put its value in certain variables.")
            return None
        return objection

    def _readings(self) -> Iterator[Request]:
        """Only the provider knows which variable a signal sets. The first reading is that it could be any."""
        receipt, values = self.receipt, self.asked.values
        instance = None if receipt.action == "start" else receipt.activation
        request = Request(
            engine=receipt.iss, workflow=receipt.workflow, action=receipt.action, instance=instance, checks_origins=True
        )
        if receipt.action != "signal":
            yield replace(request, variables=values)
            return
        yield replace(request, unnamed=[values["value"]])
        for name in self._variables()[:_MOST_READINGS]:
            yield replace(request, variables={name: values["value"]})

    def _has_more_readings(self) -> bool:
        return self.receipt.action == "signal" and len(self._variables()) > _MOST_READINGS

    def _variables(self) -> list[str]:
        """Those that a caveat tests, after one that stands for all the others."""
        tests = (
            test for _, one in self.chain.caveats for test in (one.unless if isinstance(one, FourEyes) else (one,))
        )
        tested = [test.variable for test in tests if isinstance(test, Condition | Budget)]
        return ["", *sorted({*tested, *(name.partition(".")[0] for name in tested)})]

    def _to_the_request(self, request: Request) -> Iterator[str]:
        for link, caveat in self.chain.caveats:
            if refuses(caveat, request):
                yield f"{named(link.issuer)} had required that {named(str(caveat))}"
        too_much = [
            demand.counter
            for demand in demands_of(self.chain, request)
            if demand.is_limited and not demand.is_raise and demand.amount > Decimal(demand.counter.total.at_most)
        ]
        for counter in too_much:
            if counter.approval is None:
                yield f"{named(counter.link.issuer)} had required that {named(str(counter.total))}"
        if any(isinstance(caveat, FourEyes) for _, caveat in self.chain.caveats):
            people = self.signers.people()
            for link, caveat, panel in panels(self.chain, self.act.presenter, people):
                is_needed = caveat.applies_to(request) or any(counter.approval is caveat for counter in too_much)
                if is_needed and not panel.is_met(self.act.approvers, people):
                    yield f"it lacks an approval, as {named(link.issuer)} had required that {named(str(caveat))}"
