"""WF-Interop's deployment interface."""

from aiohttp import web

from perpro import Deployment
from perpro_gateway.guard.access import Grant
from perpro_gateway.guard.routes import Guard
from perpro_gateway.http import bodies, hal
from perpro_gateway.http import operations as op


def add_routes(guard: Guard) -> None:
    guard.workflow(op.DEPLOY, _deploy)
    guard.workflow(op.DEPLOYMENTS, _list)
    guard.workflow(op.DEPLOYMENT, _get)
    guard.workflow(op.REDEPLOY, _redeploy)
    guard.workflow(op.UNDEPLOY, _undeploy)


async def _deploy(grant: Grant[bodies.Definition]) -> web.Response:
    deployment = await grant.deployments.add(grant.request.body.definition)
    return hal.reply(_linked(grant, deployment), 201, location=hal.link_to(op.DEPLOYMENT, id=deployment.id).href)


async def _list(grant: Grant) -> web.Response:
    paging = grant.request.paging()
    items = [(found.id, _linked(grant, found)) for found in await grant.deployments.page(paging.after, paging.wanted)]
    return paging.reply(op.DEPLOYMENTS, items, grant.links([op.DEPLOY]))


async def _get(grant: Grant) -> web.Response:
    return hal.reply(_linked(grant, await grant.deployments.get(grant.request.parameters["id"])))


async def _redeploy(grant: Grant[bodies.Definition]) -> web.Response:
    definition = grant.request.body.definition
    return hal.reply(_linked(grant, await grant.deployments.replace(grant.request.parameters["id"], definition)))


async def _undeploy(grant: Grant) -> web.Response:
    await grant.deployments.remove(grant.request.parameters["id"])
    return web.Response(status=204)


def _linked(grant: Grant, deployment: Deployment) -> Deployment:
    links = grant.links([op.DEPLOYMENT, op.REDEPLOY, op.UNDEPLOY, op.START], id=deployment.id)
    return deployment.model_copy(update={"links": hal.with_self(links, op.DEPLOYMENT)})
