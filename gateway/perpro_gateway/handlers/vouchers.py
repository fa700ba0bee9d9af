"""Delegation, revocation, renewal and the inbox. Each is passed to a sidecar, which decides."""

import asyncio
from contextlib import aclosing

from aiohttp import web

from perpro import Denied, InboxItem, Reason, SidecarClient
from perpro_gateway import bodies, hal
from perpro_gateway import operations as op
from perpro_gateway.guard import Guard, Relay
from perpro_gateway.hal import Paging
from perpro_gateway.incoming import claimed_target


def add_routes(guard: Guard) -> None:
    guard.relay(op.DELIVER, _deliver)
    guard.relay(op.REVOKE, _revoke)
    guard.relay(op.RENEW, _renew)
    guard.relay(op.INBOX, _inbox)
    guard.relay(op.ACKNOWLEDGE, _acknowledge)
    guard.relay(op.APPROVE, _approve)
    guard.relay(op.DECLINE, _decline)


async def _deliver(relay: Relay) -> web.Response:
    token = relay.request.body(bodies.OneVoucher).voucher
    await _sidecar_for(relay, token).deliver(relay.credentials, token)
    return hal.reply({"status": "delivered"}, op.DELIVER.status)


async def _revoke(relay: Relay) -> web.Response:
    body = relay.request.body(bodies.Revocation)
    if body.voucher is not None:
        await _sidecar_for(relay, body.voucher).revoke(relay.credentials, body.voucher)
    else:
        await relay.sidecars.of(body.engine or "").revoke_id(relay.credentials, body.id or "", issuer=body.issuer)
    return hal.reply({"status": "revoked"}, op.REVOKE.status)


async def _renew(relay: Relay) -> web.Response:
    token = relay.request.body(bodies.OneVoucher).voucher
    await _sidecar_for(relay, token).renew(relay.credentials, token)
    return hal.reply(
        {"status": "requested", "_links": {op.INBOX.rel: hal.link_to(op.INBOX).model_dump()}}, op.RENEW.status
    )


async def _inbox(relay: Relay) -> web.Response:
    paging, query = relay.request.paging(), relay.request.query
    engines = [query["engine"]] if "engine" in query else relay.sidecars.engines
    pages = await asyncio.gather(*(_inbox_at(relay, engine, paging) for engine in engines))
    denials = [page for page in pages if isinstance(page, Denied)]
    # A principal need not be enrolled at every engine, but an inbox that could not be read is no empty one.
    for denial in denials:
        if denial.reason is not Reason.BAD_CREDENTIALS:
            raise denial
    if len(denials) == len(pages):
        raise denials[0]
    items = sorted((item for page in pages if isinstance(page, list) for item in page), key=lambda item: item.id)
    return paging.reply(op.INBOX, [(item.id, _linked(item)) for item in items])


async def _acknowledge(relay: Relay) -> web.Response:
    sidecar, item_id = _item(relay)
    await sidecar.acknowledge(relay.credentials, item_id)
    return web.Response(status=204)


async def _approve(relay: Relay) -> web.Response:
    sidecar, item_id = _item(relay)
    await sidecar.approve(relay.credentials, item_id, relay.request.body(bodies.OneVoucher).voucher)
    return web.Response(status=204)


async def _decline(relay: Relay) -> web.Response:
    sidecar, item_id = _item(relay)
    await sidecar.decline(relay.credentials, item_id)
    return web.Response(status=204)


def _sidecar_for(relay: Relay, token: str) -> SidecarClient:
    return relay.sidecars.to_ask(claimed_target(token)[0])


def _item(relay: Relay) -> tuple[SidecarClient, str]:
    return relay.sidecars.of(relay.request.parameters["engine"]), relay.request.parameters["id"]


async def _inbox_at(relay: Relay, engine: str, paging: Paging) -> list[InboxItem] | Denied:
    items = []
    try:
        async with aclosing(relay.sidecars.of(engine).inbox(relay.credentials, after=paging.after)) as stream:
            async for item in stream:
                items.append(item)
                if len(items) == paging.wanted:
                    break
    except Denied as denial:
        return denial
    return items


def _linked(item: InboxItem) -> InboxItem:
    offered = [op.APPROVE, op.DECLINE, op.ACKNOWLEDGE] if item.request else [op.ACKNOWLEDGE]
    return item.model_copy(update={"links": hal.links_to(offered, engine=item.engine, id=item.id)})
