"""Asking how a request would be decided, without making it."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from aiohttp import web

from perpro import Check, Decision, Denied, Explanation, Reason
from perpro._clients.resources import Verdict, Verdicts
from perpro_gateway.guard.access import RelayedRequest
from perpro_gateway.guard.routes import Guard
from perpro_gateway.http import bodies, hal
from perpro_gateway.http import operations as op
from perpro_gateway.sidecars.client import Sidecar
from perpro_gateway.sidecars.router import wrong_engine
from perpro_gateway.sidecars.unverified import UnverifiedVoucher


@dataclass(frozen=True, slots=True)
class _Route:
    """Whom to ask, and what. A voucher with no sidecar here is left out of the check."""

    sidecar: Sidecar
    check: Check
    denial: Denied | None
    """Set if the answer can only be no."""

    def overruling(self, *, allowed: bool) -> Denied | None:
        """A sidecar that saw the voucher may give its own reason for denying."""
        return self.denial if allowed or not self.check.voucher else None


def add_routes(guard: Guard) -> None:
    guard.relay(op.VERIFY, _verify)
    guard.relay(op.EXPLAIN, _explain)


async def _verify(relay: RelayedRequest[bodies.Batch]) -> web.Response:
    given = zip(relay.request.body.checks, relay.request.exact["checks"], strict=True)
    routed = [_route(relay, _check(body, exact)) for body, exact in given]
    checks = [route.check for route in routed]
    groups: dict[Sidecar, list[int]] = {}
    for position, route in enumerate(routed):
        groups.setdefault(route.sidecar, []).append(position)
    origins = [await _origins_for(relay, check) for check in checks]
    asking = (
        sidecar.try_out(relay.credentials, [checks[at] for at in group], [origins[at] for at in group])
        for sidecar, group in groups.items()
    )
    decided: dict[int, Decision] = {}
    for group, decisions in zip(groups.values(), await asyncio.gather(*asking), strict=True):
        decided |= dict(zip(group, decisions, strict=True))
    # Only what a holder may see of each: a decision also has the tenant.
    verdicts = [_verdict(decided[position], route) for position, route in enumerate(routed)]
    return hal.reply(Verdicts(decisions=verdicts).model_dump(mode="json"))


async def _explain(relay: RelayedRequest[bodies.Question]) -> web.Response:
    body = relay.request.body
    route = _route(relay, _check(body, relay.request.exact))
    explanation = await route.sidecar.explain(relay.credentials, route.check, presenter=body.presenter)
    if denial := route.overruling(allowed=explanation.allowed):
        step = 8 if denial.reason is Reason.WRONG_TARGET else 1
        explanation = Explanation(allowed=False, reason=denial.reason, step=step, note=denial.message, links=[])
    return hal.reply(explanation.model_dump(mode="json"))


async def _origins_for(relay: RelayedRequest, check: Check) -> Sequence[str]:
    if not check.instance:
        return ()
    return await relay.origins_of(UnverifiedVoucher.parse(str(check.voucher)).engine, check.instance)


def _verdict(decision: Decision, route: _Route) -> Verdict:
    if denial := route.overruling(allowed=decision.allowed):
        return Verdict(allowed=False, reason=denial.reason, detail=denial.message, decision_id=decision.id)
    return Verdict(allowed=decision.allowed, reason=decision.reason, detail=decision.message, decision_id=decision.id)


def _check(body: bodies.OneCheck, exact: Mapping[str, Any]) -> Check:
    target = {"engine": body.engine, "workflow": body.workflow, "instance": body.instance}
    return Check(body.voucher, body.action, **target, variables=exact.get("variables"))


def _route(relay: RelayedRequest, check: Check) -> _Route:
    voucher = UnverifiedVoucher.parse(str(check.voucher))
    if (sidecar := relay.sidecars.of_voucher(voucher)) is None:
        return _Route(relay.sidecars.first, Check("", check.action), relay.sidecars.denial_for(voucher))
    if check.engine is not None and check.engine != voucher.engine:
        return _Route(sidecar, check, wrong_engine(voucher.engine, check.engine))
    return _Route(sidecar, check, None)
