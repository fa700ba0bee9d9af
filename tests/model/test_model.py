"""A short, seeded run of each state machine. `make model` runs them for longer."""

import pytest

from tests.model.customers_machine import Customers
from tests.model.names import Names
from tests.model.providers import Provider
from tests.model.rights_machine import Approvals, Renewals
from tests.model.search import Search, replay
from tests.model.secrecy import Secrecy
from tests.model.site import running_site
from tests.model.total_rules import Total
from tests.model.totals import Drawing
from tests.model.totals_machine import Totals

SEED = 1


@pytest.mark.parametrize(
    ("machine", "runs", "outcomes"),
    [
        (
            Renewals,
            25,
            [
                "a renewal that skips links",
                "a voucher: a grant in its chain was revoked",
                "a voucher: a link that a renewal replaced was revoked",
            ],
        ),
        (
            Approvals,
            20,
            [
                "a request that needs approval: allowed",
                "a request that needs approval: it lacks approvals",
                "a request that needs approval: it changes approved values",
            ],
        ),
        (
            Totals,
            6,
            [
                "a start: it passes a bound",
                "a renewal moves a total",
                "a give-back",
                "a repeat draws nothing",
                "a request on an unreached instance is as on a missing one",
                "a count equals what took effect",
                "a denial by an ancestor's total tells nothing",
            ],
        ),
        (Secrecy, 8, ["the same in both worlds, renew: asked", "the same in both worlds, request: approval_required"]),
        (
            Provider,
            20,
            [
                "an honest call at the honest engine: done",
                "a replay at the honest gateway: refused",
                "a replay at the honest sidecar: refused",
            ],
        ),
        (
            Customers,
            4,
            [
                "a company with no part in a chain changes nothing",
                "a refused roster changes nothing",
                "a voucher: someone in its chain has left",
                "a voucher: a renewal skipped a colleague who left or lost a key",
            ],
        ),
        (
            Names,
            2,
            [
                "a later card: passed over",
                "a member's command for the honest engine: done",
                "a roster, replayed at the honest provider: refused",
                "an item of the provider's: refused",
            ],
        ),
    ],
    ids=["renewals", "approvals", "totals", "secrecy", "provider", "customers", "names"],
)
@pytest.mark.slow
def test_the_product_does_what_the_model_does(machine, runs, outcomes):
    with running_site() as site:
        search = Search(site)
        search.run(machine, runs, SEED)
        assert not search.findings, search.report()
    assert [outcome for outcome in outcomes if not search.outcomes[outcome]] == []


def test_what_a_raise_takes_over_goes_back_to_the_period_that_paid_for_it():
    """Random runs seldom get this far."""
    request = {"voucher": "v", "instance": "i"}
    pending = request | {"action": "complete", "fails": True}
    steps = [
        ("begin_before", {"per": "day", "minutes": 5}),
        (
            "issue",
            {"new": "v", "owner": "manager", "to": "clerk", "hours": 1, "totals": (Total("budget", 100, "day"),)},
        ),
        ("request", request | {"action": "start", "amount": 0}),
        ("request", pending | {"amount": 20, "slow": "yesterday"}),
        ("pause", {"minutes": 10}),
        ("request", pending | {"amount": 30, "slow": "today"}),
        ("request", request | {"action": "start", "instance": "other", "amount": 40}),
        ("give_back", {"draw": "yesterday"}),
        ("give_back", {"draw": "today"}),
    ]
    with running_site() as site:
        assert replay(play := Drawing(site), steps) == {}
    assert (play.steps, play.outcomes["a give-back of what was relied on"]) == (steps, 1)
