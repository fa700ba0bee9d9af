"""The model's caveats as the product writes them, and ways to draw them."""

from hypothesis import strategies as st

import perpro
from perpro._core.caveats import caveat_from_json
from tests.model.machine import seldom
from tests.model.rules import Approval, Limit
from tests.model.total_rules import Counter

APPROVER = "auditor"
"""Of requests that pass a total. She never holds a voucher that has one."""


def for_signer(caveat, tag):
    if isinstance(caveat, Counter):
        return caveat_from_json(as_json(caveat, tag))
    if isinstance(caveat, Limit):
        return perpro.Condition(f"amount{tag}", at_most=caveat.at_most)
    unless = [for_signer(caveat.unless, tag)] if caveat.unless else []
    return perpro.FourEyes(["start"], list(caveat.approvers), required=caveat.needed, unless=unless)


def total_json(total, tag):
    if total.kind == "own_instances":
        return {"type": total.kind}
    amount = {"variable": f"amount{tag}", "at_most": str(total.at_most)} if total.kind == "budget" else {}
    per = {"per": total.per} if total.per else {}
    return {"type": total.kind, "at_most": total.at_most, "actions": list(total.actions)} | amount | per


def as_json(caveat, tag):
    if isinstance(caveat, Counter):
        written = total_json(caveat.total, tag) | ({"counter": caveat.claimed} if caveat.claimed else {})
        approval = {"type": "approval", "actions": ["start"], "approvers": [APPROVER], "required": 1}
        return approval | {"unless": [written]} if caveat.total.excuses else written
    if isinstance(caveat, Limit):
        return {"type": "variable", "variable": f"amount{tag}", "at_most": str(caveat.at_most)}
    members = {"type": "approval", "actions": ["start"], "approvers": list(caveat.approvers), "required": caveat.needed}
    return members | ({"unless": [as_json(caveat.unless, tag)]} if caveat.unless else {})


def approvals(names):
    return st.builds(
        lambda approvers, needed, unless: Approval(tuple(approvers), min(needed, len(approvers)), unless),
        st.lists(st.sampled_from(names), min_size=1, max_size=3, unique=True),
        st.sampled_from([1, 1, 2]),
        st.sampled_from([None, Limit(100)]),
    )


def caveats(names, one_in=4):
    drawn = st.tuples(seldom(approvals(names), one_in=one_in), seldom(st.just(Limit(1_000)), one_in=8))
    return drawn.map(lambda both: tuple(filter(None, both)))
