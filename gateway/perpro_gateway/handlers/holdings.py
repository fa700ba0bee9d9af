"""Who holds what. The sidecar keeps the record, and decides what of it the caller may see or revoke."""

from aiohttp import web

from perpro._clients.records import Holding
from perpro._core.encoding import load_exact
from perpro.v1 import voucher_service_pb2 as pb
from perpro_gateway.guard.access import RelayedRequest
from perpro_gateway.guard.routes import Guard
from perpro_gateway.http import hal
from perpro_gateway.http import operations as op


def add_routes(guard: Guard) -> None:
    guard.relay(op.HOLDINGS, _holdings)
    guard.relay(op.REVOKE_HOLDING, _revoke)


async def _holdings(relay: RelayedRequest) -> web.Response:
    paging, engine = relay.request.paging(), relay.request.parameters["engine"]
    page = await relay.sidecars.of(engine).holdings(relay.credentials, paging.after, paging.limit)
    return paging.reply(op.HOLDINGS, [(item.id, _holding(item, engine)) for item in page.items], has_more=page.more)


async def _revoke(relay: RelayedRequest) -> web.Response:
    parameters = relay.request.parameters
    await relay.sidecars.of(parameters["engine"]).revoke_holding(relay.credentials, parameters["id"])
    return web.Response(status=op.REVOKE_HOLDING.status)


def _holding(item: pb.Holding, engine: str) -> Holding:
    claims = load_exact(item.claims)
    return Holding.model_validate(
        {
            "id": item.id,
            "parent": item.parent or None,
            "engine": engine,
            "workflow": claims["wfi"],
            "voucher_id": claims["jti"],
            "issuer": claims["iss"],
            "subject": claims["sub"],
            "actions": claims["actions"],
            "caveats": claims.get("caveats", []),
            "expires_at": claims["exp"],
            "state": item.state,
            "first_seen_at": item.first_seen_at,
            "last_used_at": item.last_used_at if item.HasField("last_used_at") else None,
            "_links": hal.links_to([op.REVOKE_HOLDING], engine=engine, id=item.id),
        }
    )
