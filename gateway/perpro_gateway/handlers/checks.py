"""Asking how a request would be decided, without making it."""

import asyncio
from collections.abc import Mapping
from typing import Any

from aiohttp import web

from perpro import Check, Decision, SidecarClient
from perpro._clients.resources import Verdict, Verdicts
from perpro._core.voucher import claimed_target
from perpro_gateway import bodies, hal
from perpro_gateway import operations as op
from perpro_gateway.guard import Guard, Relay


def add_routes(guard: Guard) -> None:
    guard.relay(op.VERIFY, _verify)
    guard.relay(op.EXPLAIN, _explain)


async def _verify(relay: Relay) -> web.Response:
    given = zip(relay.request.body(bodies.Batch).checks, relay.request.exact["checks"], strict=True)
    checks = [_check(body, exact) for body, exact in given]
    groups: dict[SidecarClient, list[int]] = {}
    for position, check in enumerate(checks):
        groups.setdefault(_sidecar_for(relay, check), []).append(position)
    asking = (
        sidecar.verify_batch(relay.credentials, [checks[at] for at in group]) for sidecar, group in groups.items()
    )
    decided: dict[int, Decision] = {}
    for group, decisions in zip(groups.values(), await asyncio.gather(*asking), strict=True):
        decided |= dict(zip(group, decisions, strict=True))
    # Only what a holder may see of each: a decision also has the tenant.
    verdicts = [
        Verdict(allowed=decision.allowed, reason=decision.reason, detail=decision.message, decision_id=decision.id)
        for _, decision in sorted(decided.items())
    ]
    return hal.reply(Verdicts(decisions=verdicts).model_dump(mode="json"))


async def _explain(relay: Relay) -> web.Response:
    body = relay.request.body(bodies.Question)
    check = _check(body, relay.request.exact)
    explanation = await _sidecar_for(relay, check).explain(relay.credentials, check, presenter=body.presenter)
    return hal.reply(explanation.model_dump(mode="json"))


def _check(body: bodies.OneCheck, exact: Mapping[str, Any]) -> Check:
    target = {"engine": body.engine, "workflow": body.workflow, "instance": body.instance}
    return Check(body.voucher, body.action, **target, variables=exact.get("variables"))


def _sidecar_for(relay: Relay, check: Check) -> SidecarClient:
    return relay.sidecars.to_ask(check.engine or "", claimed_target(str(check.voucher))[0])
