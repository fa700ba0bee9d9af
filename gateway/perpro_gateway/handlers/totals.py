"""What is left of a voucher's totals."""

from aiohttp import web

from perpro_gateway.guard.access import RelayedRequest
from perpro_gateway.guard.routes import Guard
from perpro_gateway.http import operations as op


def add_routes(guard: Guard) -> None:
    guard.relay(op.TOTALS, _totals)


async def _totals(relay: RelayedRequest) -> web.Response:
    sidecar = await relay.sidecars.for_voucher(relay.credentials, relay.voucher)
    balances = await sidecar.totals(relay.credentials, relay.voucher)
    paging = relay.request.paging()
    items = [(f"{position:06}", balance) for position, balance in enumerate(balances)]
    return paging.reply(op.TOTALS, [item for item in items if item[0] > paging.after])
