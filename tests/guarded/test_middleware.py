import asyncio
import gzip
from contextlib import suppress

import aiohttp
import grpc
import pytest
import uvicorn
from aiohttp import web
from fastapi import FastAPI, Request
from pydantic import BaseModel

import perpro
from perpro import Budget, Condition, Grant, InputError, OnlyInstances, Uses
from perpro._clients.sidecar_connection import SidecarConnection
from perpro._service.http import serving
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.rpc.service_requests import ServiceRequests
from tests.federation import eventually
from tests.guarded.shop import ACTIONS, MIDDLEWARE, serving_asgi

OPTIONS = {"sidecar": "127.0.0.1:1", "engine": "ruote", "workflow": "shop", "routes": {"GET /x": "read"}}


class Order(BaseModel):
    amount: int
    item: str


async def options_for(shop, routes, prefix="", **more):
    shop.sidecar = await shop.fed.start_sidecar(service={"public_url": shop.url + prefix})
    return OPTIONS | {"sidecar": shop.fed.addresses["ruote-sidecar"], "routes": routes, **more}


@pytest.mark.parametrize("front", MIDDLEWARE)
async def test_links_and_lists_show_only_what_the_voucher_can_use(shop, front):
    await shop.open(front)
    shop.links = {
        "self": {"href": f"{shop.url}/orders/7"},
        "cancel": {"href": "/orders/7", "method": "delete"},
        "amend": {"href": "/orders/7", "method": "PATCH"},
        "copy": {"href": "/orders/7/copy"},
        "item": [{"href": "/orders/7"}, {"href": "/orders/8"}],
        "list": {"href": "/orders{?page}", "templated": True},
        "health": {"href": "/health"},
        "admin": {"href": "/admin"},
        "odd": {"href": "http://["},
    }
    voucher = shop.issue("clerk", ["read", "cancel"], OnlyInstances(["7"]))

    for path in ("/orders", "/orders/7"):
        links = (await shop.send(voucher, "GET", path)).json["_links"]
        assert set(links) == {"self", "cancel", "item", "list", "health"}
        assert links["item"] == [{"href": "/orders/7"}]
        assert shop.seen[-1]["grant"].instances == ("7",)
    assert set((await shop.send(shop.issue(), "GET", "/orders")).json["_links"]) == set(shop.links) - {"admin", "odd"}
    assert shop.seen[-1]["grant"].instances is None
    assert "acme" not in repr(shop.seen[-1]["grant"])


@pytest.mark.parametrize("front", MIDDLEWARE)
async def test_a_draw_is_given_back_only_if_the_request_had_no_effect(fed, shop, front):
    await shop.open(front)
    voucher = shop.issue("clerk", ACTIONS, Budget("amount", 100, actions=["place"]))

    async def left_after(status):
        assert await shop.outcome(voucher, "POST", "/orders", {"amount": 10}, {"Status": str(status)}) == status
        return (await shop.sidecar.totals(fed.credentials("clerk"), voucher))[0].left

    assert [await left_after(status) for status in (201, 422, 404, 500, 409)] == [90, 90, 90, 80, 70]
    for _ in range(2):
        await shop.seen[-1]["grant"].give_back()
    answers = await asyncio.gather(*(shop.send(voucher, "POST", "/orders", {"amount": 10}) for _ in range(12)))
    assert sorted(answer.status for answer in answers) == [200] * 8 + [403] * 4


@pytest.mark.parametrize("front", MIDDLEWARE)
async def test_a_draw_is_given_back_if_the_sidecars_answer_is_lost(fed, shop, front, monkeypatch):
    await shop.open(front)
    voucher, verify = shop.issue("clerk", ACTIONS, Uses(1, actions=["place"])), SidecarConnection.streamed_verify

    async def losing(connection, request, **options):
        assert (await verify(connection, request, **options)).drew
        raise grpc.aio.AioRpcError(grpc.StatusCode.UNAVAILABLE, grpc.aio.Metadata(), grpc.aio.Metadata())

    async def is_given_back():
        return (await shop.sidecar.totals(fed.credentials("clerk"), voucher))[0].left == 1

    monkeypatch.setattr(SidecarConnection, "streamed_verify", losing)

    assert await shop.outcome(voucher, "POST", "/orders", {"amount": 10}) == "unavailable"
    await eventually(is_given_back)


async def test_a_fastapi_application_keeps_its_own_validation_also_when_it_is_mounted(fed, shop):
    routes = {"POST /orders": "place", "GET /orders/{id}": "read", "GET /orders/new": "place"}
    api, site = FastAPI(), FastAPI()
    api.add_middleware(perpro.AsgiMiddleware, **await options_for(shop, routes, "/api", public=["GET /openapi.json"]))
    site.mount("/api", api)

    @api.post("/orders", status_code=201)
    def place(order: Order, request: Request):
        links = Grant.of(request).filter_links({"self": {"href": "/api/orders/7"}, "x": {"href": "/api/x"}})
        return {"by": Grant.of(request).subject, "item": order.item, "_links": links}

    await fed.start("site", serving_asgi(site, shop.address))
    once = shop.issue("clerk", ACTIONS, Uses(1, actions=["place"]))

    assert (await shop.send(once, "POST", "/api/orders", {"amount": 1})).status == 422
    placed = await shop.send(once, "POST", "/api/orders", {"amount": 1, "item": "rye"})
    assert placed.json == {"by": "clerk", "item": "rye", "_links": {"self": {"href": "/api/orders/7"}}}
    assert (await shop.send(once, "POST", "/api/orders", {"amount": 1, "item": "rye"})).status == 403
    assert (await shop.send(shop.issue("clerk", ["read"]), "GET", "/api/orders/new")).problem[1] == "action_not_granted"
    assert [(await fed.http("GET", f"{shop.url}/api/{path}")).status for path in ("openapi.json", "docs")] == [200, 401]


async def test_a_websocket_needs_a_voucher_too(fed, shop):
    reached, sent = [], []

    async def app(scope, receive, send):
        reached.append(Grant.of(scope).subject)

    async def send(message):
        sent.append(message["type"])

    guarded = perpro.AsgiMiddleware(app, **await options_for(shop, {"GET /feed": "read"}))
    for actions in (["place"], ["read"]):
        clerk = perpro.Credentials("clerk", key=fed.key("clerk"))
        given = perpro.headers_for(clerk, shop.issue("clerk", actions), "GET", f"ws://{shop.address}/feed")
        headers = [(name.encode(), value.encode()) for name, value in given.items()]
        await guarded({"type": "websocket", "path": "/feed", "headers": headers}, None, send)

    assert (sent, reached) == (["websocket.close"], ["clerk"])


@pytest.mark.parametrize("is_read_before", [False, True])
async def test_an_aiohttp_handler_reads_the_body_that_was_judged(fed, shop, is_read_before):
    @web.middleware
    async def logging(request, handler):
        await request.read()
        return await handler(request)

    async def place(request):
        if (order := await request.json())["amount"] == 13:
            raise web.HTTPUnprocessableEntity
        return web.json_response(order)

    async def stream(request):
        await (response := web.StreamResponse()).prepare(request)
        await response.write(b"the goods")
        raise web.HTTPNotFound

    async def attach(request):
        return web.json_response(dict(await request.post()))

    app = web.Application(middlewares=[logging] * is_read_before)
    app.add_routes([web.post("/orders", place), web.post("/notes", attach), web.get("/goods", stream)])
    routes = {"POST /orders": "place", "POST /notes": {"action": "attach", "body": "opaque"}, "GET /goods": "read"}
    perpro.protect_aiohttp(app, **await options_for(shop, routes))
    await fed.start("site", serving(app, shop.address))
    voucher = shop.issue(
        "clerk", ACTIONS, Condition("amount", at_most=100, required_for=["place"]), Uses(1, actions=["place"])
    )
    zipped = gzip.compress(b'{"amount": 5}'), {"Content-Encoding": "gzip"}, fed.credentials("clerk")
    form = b"text=hello", {"Content-Type": "application/x-www-form-urlencoded"}

    assert (await shop.send(voucher, "POST", "/orders", {"amount": 101})).problem == (403, "caveat_failed")
    assert (await shop.send(voucher, "POST", "/orders", *zipped)).problem == (403, "malformed")
    assert (await shop.send(voucher, "POST", "/orders", {"amount": 13})).status == 422
    assert (await shop.send(voucher, "POST", "/orders", {"amount": 5})).json == {"amount": 5}
    assert (await shop.send(shop.issue(), "POST", "/notes", *form)).json == {"text": "hello"}
    once = shop.issue("clerk", ACTIONS, Uses(1, actions=["read"]))
    with suppress(aiohttp.ClientError):
        await shop.send(once, "GET", "/goods")
    assert (await shop.send(once, "GET", "/goods")).problem == (403, "caveat_failed")


async def test_a_sidecar_that_does_not_know_middleware_is_not_believed(fed, shop, monkeypatch):
    async def as_before(self, call, question):
        return pb.VerifyResponse(subject="clerk")

    await shop.open("asgi")
    monkeypatch.setattr(ServiceRequests, "decide", as_before)

    assert await shop.outcome(shop.issue(), "GET", "/orders/7") == "unavailable"


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"routes": {"/orders": "read"}}, 'write a route like "POST /orders"'),
        ({"routes": {"GET /orders": None}}, "write a route like"),
        ({"routes": {"FETCH /orders": "read"}}, "'FETCH /orders': method"),
        ({"routes": {"GET /orders/{id:int}": "read"}}, "write a path like"),
        ({"routes": {"GET /x": {"action": "read", "lisitng": True}}}, "did you mean 'listing'"),
        ({"routes": {}}, "routes"),
        ({"routes": "absent.toml", "workflow": None}, "absent.toml"),
        ({"workflow": None}, "workflow is missing"),
        ({"public": "GET /health"}, "are lists"),
        ({"public": ["GET /x"]}, "is there twice"),
        ({"public": ["GET /**"]}, "also covers /x"),
        ({"sidecar": "sidecar.example:8091"}, "neither loopback"),
        ({"give_back_on": [200]}, "400 or more"),
    ],
)
def test_a_faulty_option_is_named(change, cause):
    with pytest.raises(InputError, match=cause):
        perpro.protect_aiohttp(web.Application(), **OPTIONS | change)


@pytest.mark.parametrize(
    ("change", "cause"), [({"routes": {"/x": "read"}}, "write a route"), ({"max_bdy": 3}, "max_bdy")]
)
async def test_a_faulty_option_stops_the_server_from_starting(caplog, change, cause):
    (app := FastAPI()).add_middleware(perpro.AsgiMiddleware, **OPTIONS | change)
    (config := uvicorn.Config(app, log_config=None)).load()

    await (lifespan := config.lifespan_class(config)).startup()

    assert lifespan.should_exit
    assert cause in caplog.text


def test_a_request_that_was_not_checked_has_no_grant():
    with pytest.raises(InputError, match="middleware is not installed"):
        Grant.of({"type": "http"})
