"""Over random chains, honest or not: nothing is allowed that any link of the chain, or of a renewed one, refuses."""

import random
import time
from collections import Counter
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import pytest

from perpro import Check, Claims, Denied, InputError, Limits, Voucher
from perpro._core.link import Link
from perpro._issuing import new_voucher_id, renewal_until, sign_child
from tests.federation import listed

PEOPLE = ["manager", "accountant", "clerk", "globex-manager", "operator"]
ACTIONS = ["start", "inspect", "complete", "abort"]
AMOUNTS = [1, 100, Decimal("100.01"), 5_000, Decimal("5000.000000000000000001"), "1", None]
HOUR = 3_600


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


def holds(test, variables, must_be_there):
    if test["variable"] not in variables:
        return not must_be_there
    value = variables[test["variable"]]
    if "one_of" in test:
        return value in test["one_of"]
    if not isinstance(value, int | Decimal):
        return False
    over = Fraction(value) - Fraction(test.get("at_most") or test["at_least"])
    return over <= 0 if "at_most" in test else over >= 0


def permits(link, below, request):
    """One link's rights, read from docs/reference/caveats.md without the verifier. `below` links follow it."""
    action, variables = request["action"], request["variables"]
    verdicts = [action in link.actions, link.depth is None or below <= link.depth, (link.not_before or 0) < time.time()]
    for caveat in link.caveats:
        if caveat["type"] == "instances":
            verdicts.append(action != "start" and request["instance"] in caveat["ids"])
        elif caveat["type"] == "variable":
            verdicts.append(holds(caveat, variables, action == "start"))
        else:
            named, unless = action in caveat["actions"], caveat.get("unless")
            later = action != "start" and variables and {"start", "complete"} & set(caveat["actions"])
            verdicts.append(all(holds(test, variables, named) for test in unless) if unless else not (named or later))
    return all(verdicts)


def random_caveat(rng):
    amount = {
        "type": "variable",
        "variable": "amount",
        rng.choice(["at_most", "at_least"]): rng.choice(["100", "5000"]),
    }
    approval = {"type": "approval", "actions": [rng.choice(ACTIONS)], "approvers": ["operator"], "required": 1}
    currency = {"type": "variable", "variable": "currency", "one_of": rng.sample(["EUR", "USD", "CHF"], 2)}
    instances = {"type": "instances", "ids": rng.sample("abc", 2)}
    return rng.choice([amount, currency, instances, approval, {**approval, "unless": [amount]}])


def random_request(rng):
    variables = {"amount": rng.choice(AMOUNTS), "currency": rng.choice(["EUR", "USD", "CHF"])}
    variables = {name: value for name, value in variables.items() if rng.random() < 0.7}
    return {"action": rng.choice(ACTIONS), "instance": rng.choice([*"abc", None]), "variables": variables}


def extended(fed, rng, voucher, subject, *, honest=False):
    """A child of `voucher`, or a root. Now and then its issuer takes more than they have."""
    now, held = int(time.time()), voucher and voucher.unverified
    pool = held.actions if held and (honest or rng.random() > 0.1) else ACTIONS
    claims = Claims(
        id=new_voucher_id(),
        issuer=held.subject if held else "manager",
        subject=subject,
        engine="ruote",
        workflow="billing",
        actions=tuple(action for action in pool if rng.random() < 0.9) or (pool[0],),
        issued_at=now,
        expires_at=(held.expires_at if held else now + 99 * HOUR) - rng.choice([0, 0, HOUR]),
    )
    if not honest:
        claims = replace(
            claims,
            expires_at=claims.expires_at + HOUR * (rng.random() < 0.05),
            not_before=now + HOUR if rng.random() < 0.04 else None,
            depth=rng.randrange(4) if rng.random() < 0.15 else None,
            caveats=tuple(random_caveat(rng) for _ in range(rng.choice([0, 0, 1, 2]))),
        )
    if voucher is None:
        return Voucher(Link.sign(claims, fed.key("manager")).token)
    return sign_child(voucher, claims, fed.key(claims.issuer), fed.sealing_key(), Limits(), nested=rng.random() < 0.2)


async def renewed(fed, sidecar, rng, voucher, tally):
    """Its issuer may try to drop a restriction. None if the sidecar refuses the request."""
    holder = fed.credentials(voucher.unverified.subject)
    try:
        await sidecar.renew(holder, voucher)
    except Denied:
        return None
    (item,) = [item for name in PEOPLE for item in await listed(sidecar.inbox(fed.credentials(name)))]
    asked, issuer = item.request, fed.credentials(item.request.issuer)
    cheat = rng.choice([{"caveats": ()}, {"skipped_caveats": ()}, {"actions": tuple(ACTIONS)}, {"depth": None}])
    for request in (replace(asked, **cheat), asked):
        until = asked.expires_at + HOUR
        try:
            new = renewal_until(request, fed.key(asked.issuer), fed.sealing_key(), int(time.time()), until, Limits())
            await sidecar.approve(issuer, item.id, new)
        except (Denied, InputError):
            tally["cheats refused"] += 1
            assert request != asked
        else:
            break
    for answer in await listed(sidecar.inbox(holder)):
        await sidecar.acknowledge(holder, answer.id)
    tally["renewals that skip"] += bool(asked.via)
    return new


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
async def test_no_delegation_or_renewal_is_allowed_what_an_ancestor_refuses(fed, sidecar, seed):
    rng, tally = random.Random(seed), Counter()

    async def probe(voucher, links, kind):
        requests = [random_request(rng) for _ in range(20)]
        checks = [Check(voucher, **request) for request in requests]
        decisions = await sidecar.verify_batch(fed.credentials(voucher.unverified.subject), checks)
        for request, decision in zip(requests, decisions, strict=True):
            tally[f"{kind} {decision.reason or 'allowed'}"] += 1
            refusing = [link for below, link in enumerate(reversed(links)) if not permits(link, below, request)]
            assert not (decision.allowed and refusing), (request, refusing)

    for _ in range(60):
        voucher, links = None, []
        for _ in range(rng.randint(1, 5)):
            voucher = extended(fed, rng, voucher, rng.choice(PEOPLE))
            links.append(voucher.unverified)
        await probe(voucher, links, "delegation")
        for _ in range(2):
            if voucher := voucher and await renewed(fed, sidecar, rng, voucher, tally):
                await probe(voucher, links, "renewal")
        if voucher:
            child = extended(fed, rng, voucher, "clerk", honest=True)
            await probe(child, [*links, child.unverified], "renewal")

    reasons = ("allowed", "caveat_failed", "approval_required", "action_not_granted", "rights_exceeded")
    met = [*(f"delegation {reason}" for reason in reasons), *(f"renewal {reason}" for reason in reasons[:4])]
    assert min(tally[outcome] for outcome in (*met, "cheats refused", "renewals that skip")) >= 3, tally
