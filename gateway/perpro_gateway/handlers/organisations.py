"""The provider's card, and organisations' rosters. Each sidecar checks a roster for itself."""

import asyncio
from collections.abc import Awaitable, Callable

from aiohttp import web

from perpro import Denied, InputError, ServiceError, Voucher
from perpro._clients.resources import Ignored, LostVoucher, Organisation, RosterAtEngine, RosterState
from perpro._clients.transport import is_passing
from perpro._files.cards import Card
from perpro._service.reloading import Reloading
from perpro.v1 import voucher_service_pb2 as pb
from perpro_gateway.guard.access import PublicRequest, RelayedRequest
from perpro_gateway.guard.routes import Guard
from perpro_gateway.http import bodies, hal
from perpro_gateway.http import operations as op
from perpro_gateway.sidecars.client import Sidecar
from perpro_gateway.sidecars.router import Sidecars


def add_routes(guard: Guard, card: Reloading[Card] | None) -> None:
    async def own_card(request: PublicRequest) -> web.Response:
        if card is None:
            raise ServiceError(404, "not_found", "This gateway has no card. Its operator sets `card` in its file.")
        return web.Response(body=(await card.latest()).token.encode(), content_type="application/jwt")

    guard.public("/card", own_card)
    guard.relay(op.PUBLISH, _publish)
    guard.relay(op.ROSTER, _check)
    guard.relay(op.ORGANISATIONS, _organisations)
    guard.relay(op.LOST, _lost_vouchers)


async def _publish(relay: RelayedRequest[bodies.OneRoster]) -> web.Response:
    roster = relay.request.body.roster
    return await _at_every_engine(relay.sidecars, lambda sidecar: sidecar.publish_roster(roster))


async def _check(relay: RelayedRequest) -> web.Response:
    organisation, roster_id = relay.request.parameters["organisation"], relay.request.parameters["id"]
    return await _at_every_engine(relay.sidecars, lambda sidecar: sidecar.check_roster(organisation, roster_id))


async def _at_every_engine(sidecars: Sidecars, ask: Callable[[Sidecar], Awaitable[pb.RosterState]]) -> web.Response:
    """All are asked, and one failure fails the whole: a removal that has missed an engine is not done."""
    outcomes = await asyncio.gather(*(ask(sidecars.of(name)) for name in sidecars.engines), return_exceptions=True)
    states, failures = [], dict[str, Denied | ServiceError]()
    for engine, outcome in zip(sidecars.engines, outcomes, strict=True):
        if isinstance(outcome, Denied | ServiceError):
            failures[engine] = outcome
        elif isinstance(outcome, BaseException):
            raise outcome
        else:
            ignored = [Ignored(member=one.member, cause=one.cause) for one in outcome.ignored]
            states.append(RosterAtEngine(engine=engine, in_force=outcome.in_force, ignored=ignored))
    if failures:
        failure = min(failures.values(), key=is_passing)
        if states:
            failure.message += f" This failed at {', '.join(failures)}, and not at the other engines."
        raise failure
    return hal.reply(RosterState(engines=states))


async def _organisations(relay: RelayedRequest) -> web.Response:
    paging, engine = relay.request.paging(), relay.request.parameters["engine"]
    page = await relay.sidecars.of(engine).organisations(relay.credentials, paging.after, paging.limit)
    items = [
        Organisation.model_validate({field.name: value for field, value in item.ListFields()} | {"engine": engine})
        for item in page.items
    ]
    return paging.reply(op.ORGANISATIONS, [(item.name, item) for item in items], has_more=page.more)


async def _lost_vouchers(relay: RelayedRequest) -> web.Response:
    paging, engine = relay.request.paging(), relay.request.parameters["engine"]
    page = await relay.sidecars.of(engine).lost_vouchers(relay.credentials, paging.after, paging.limit)
    items = [found for item in page.items if (found := _lost_at(engine, item))]
    return paging.reply(op.LOST, [(item.id, item) for item in items], has_more=page.more)


def _lost_at(engine: str, item: pb.LostVoucher) -> LostVoucher | None:
    """None for what no honest sidecar sends. It would have the caller sign a voucher for another engine."""
    try:
        signed, parent = [Voucher(token) for token in item.links], Voucher(item.parent) if item.parent else None
    except InputError:
        return None
    if {voucher.unverified.engine for voucher in signed} != {engine} or (parent and parent.unverified.engine != engine):
        return None
    return LostVoucher(id=item.id, engine=engine, received_at=item.received_at, signed=signed, parent=parent)
