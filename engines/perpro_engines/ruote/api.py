"""ruote-kit's routes, with their quirks. A client that copes with these copes with the real thing."""

import html
import json
import re
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from aiohttp import web
from aiohttp.typedefs import Handler

from perpro_engines.outsourcing import Outsourcing
from perpro_engines.ruote import views
from perpro_engines.ruote.engine import Engine
from perpro_engines.ruote.process import Process
from perpro_engines.ruote.storage import Expression, Workitem
from perpro_engines.ruote.trees import is_tree

_ENGINE = web.AppKey("engine", Engine)
_JSON = "application/json"
_RESOURCES = ("processes", "workitems", "errors", "participants", "schedules", "history")
_ID = "{id:[^/.]+}"

_Item = TypeVar("_Item")

_routes: list[tuple[str, str, Handler]] = []


class _HttpError(Exception):
    def __init__(self, code: int, cause: str = "") -> None:
        self.code = code
        self.cause = cause


def make_ruote_kit(worker_delay: float, outsourcing: Outsourcing | None) -> web.Application:
    app = web.Application(middlewares=[_errors], client_max_size=1 << 24)
    engine = app[_ENGINE] = Engine(worker_delay, outsourcing)
    for method, path, handler in _routes:
        listing = method == "GET" and _ID not in path
        for suffix in ("", ".json", "/") if listing else ("", ".json"):
            app.router.add_route(method, f"/_ruote{path}{suffix}", handler)
    app.on_cleanup.append(lambda _: engine.stop())
    return app


def _route(method: str, path: str) -> Callable[[Handler], Handler]:
    def register(handler: Handler) -> Handler:
        _routes.append((method, path, handler))
        return handler

    return register


@web.middleware
async def _errors(request: web.Request, handler: Handler) -> web.StreamResponse:
    try:
        return await handler(request)
    except (web.HTTPNotFound, web.HTTPMethodNotAllowed):
        code, cause = 404, ""
    except _HttpError as error:
        code, cause = error.code, error.cause
    except (ValueError, TypeError, KeyError, AttributeError):
        code, cause = 500, ""
    if code == 412:
        return web.Response(status=412)
    if code == 500:
        return web.Response(status=500, text="<h1>Internal Server Error</h1>", content_type="text/html")
    message = "bad request" if code == 400 else "resource not found"
    return _reply(request, "http_error", {"code": code, "message": message, "cause": cause}, status=code)


def _reply(
    request: web.Request, name: str, payload: object, *, status: int = 200, links: Sequence[views.Json] = ()
) -> web.Response:
    wants_json = (
        request.headers.get("Accept") == _JSON
        or request.path.endswith(".json")
        or request.query.get("format") == "json"
    )
    if not wants_json:
        page = f"<html><body><h1>{name}</h1><pre>{html.escape(json.dumps(payload, indent=2))}</pre></body></html>"
        return web.Response(status=status, text=page, content_type="text/html")
    standard = [views.link("", "#root"), *(views.link(f"/{part}", f"#{part}") for part in _RESOURCES)]
    return web.json_response(
        {"links": [*standard, {"href": request.path_qs, "rel": "self"}, *links], name: payload}, status=status
    )


def _page(request: web.Request, name: str, items: list[_Item], view: Callable[[_Item], views.Json]) -> web.Response:
    skip, limit = int(request.query.get("skip", 0)), max(1, int(request.query.get("limit", 100)))
    last = len(items) // limit * limit
    positions = {"first": 0, "last": last, "previous": max(0, skip - limit), "next": min(skip + limit, last)}
    links = [views.link(f"/{name}?limit={limit}&skip={at}", rel) for rel, at in positions.items()]
    page = items[skip : skip + limit] or items[-limit:]  # past the end, the last items come again
    return _reply(request, name, list(map(view, page)), links=[views.link(f"/{name}", "all"), *links])


async def _json_body(request: web.Request) -> dict[str, Any]:
    """The body, if its type is exactly JSON. With a charset added, ruote-kit sees an empty form."""
    if request.headers.get("Content-Type") != _JSON:
        return {}
    try:
        return dict(json.loads(await request.read()))  # which rounds fractions as Ruby does
    except (ValueError, TypeError) as error:
        raise _HttpError(400, str(error)) from None


def _process(request: web.Request) -> Process:
    process = request.app[_ENGINE].processes.get(request.match_info["id"].rpartition("!")[2])
    if process is None:
        raise _HttpError(404)
    return process


def _expression(request: web.Request) -> tuple[Process, Expression]:
    process = _process(request)
    if (expression := next((e for e in process.root.and_below() if e.fei == request.match_info["id"]), None)) is None:
        raise _HttpError(404)
    return process, expression


def _workitem(request: web.Request) -> tuple[Process, Expression, Workitem]:
    process, expression = _expression(request)
    if expression.workitem is None:
        raise _HttpError(404)
    return process, expression, expression.workitem


def _expressions_of(request: web.Request, wfids: Iterable[str]) -> list[Expression]:
    """Ruote orders what it stores by id, which starts with the position in the tree."""
    processes = filter(None, map(request.app[_ENGINE].processes.get, set(wfids)))
    return sorted((e for process in processes for e in process.root.and_below()), key=lambda e: e.expid)


def _stored(expressions: Iterable[Expression]) -> list[tuple[Expression, Workitem]]:
    return sorted(((e, e.workitem) for e in expressions if e.workitem), key=lambda stored: stored[0].fei)


def _workitem_view(request: web.Request, stored: tuple[Expression, Workitem]) -> views.Json:
    return views.workitem_view(request.app[_ENGINE].processes[stored[0].wfid], *stored)


def _decoded(text: str) -> Any:
    try:
        return json.loads(text)
    except ValueError:
        return text


def _queue_state(request: web.Request, process: Process, expression: Expression, state: object) -> None:
    change = process.pause if state == "paused" else process.resume
    request.app[_ENGINE].queue(lambda: change(expression))


@_route("GET", "")
async def _welcome(request: web.Request) -> web.Response:
    return _reply(request, "misc", {"ruote-kit": "welcome", "version": "2.3.0.2"})


@_route("GET", "/participants")
async def _participants(request: web.Request) -> web.Response:
    outsourcing = request.app[_ENGINE].outsourcing
    classes = {f"^{name}$": "Perpro::Outsourcing" for name in (outsourcing.steps if outsourcing else ())}
    classes["^.+$"] = "Ruote::StorageParticipant"
    return _reply(request, "participants", [{"regex": r, "classname": c, "options": {}} for r, c in classes.items()])


@_route("POST", "/processes")
async def _launch(request: web.Request) -> web.Response:
    body = await _json_body(request)
    try:
        tree = json.loads(body["definition"])
    except (KeyError, TypeError, ValueError):
        tree = None  # the real one also reads XML, radial, Ruby and file names; this mock does not
    fields, variables = body.get("fields") or {}, body.get("variables") or {}
    if not is_tree(tree) or not isinstance(fields, dict) or not isinstance(variables, dict):
        raise _HttpError(400, "cannot read process definition")
    root = tree if tree[0] in ("define", "process_definition") else ["define", {}, [tree]]
    return _reply(request, "launched", request.app[_ENGINE].launch(root, fields, variables), status=201)


@_route("GET", "/processes")
async def _list_processes(request: web.Request) -> web.Response:
    live = request.app[_ENGINE].processes
    return _page(request, "processes", sorted(live)[::-1], lambda wfid: views.process_view(live[wfid], detailed=False))


@_route("GET", f"/processes/{_ID}")
async def _get_process(request: web.Request) -> web.Response:
    return _reply(request, "process", views.process_view(_process(request), detailed=True))


@_route("PUT", f"/processes/{_ID}")
async def _pause_or_resume(request: web.Request) -> web.Response:
    process = _process(request)
    is_json = request.headers["Content-Type"].startswith(_JSON)
    body = json.loads(await request.read()) if is_json else {**request.query, **await request.post()}
    _queue_state(request, process, process.root, body.get("state"))
    return _reply(request, "process", views.process_view(process, detailed=True))


@_route("DELETE", f"/processes/{_ID}")
async def _cancel(request: web.Request) -> web.Response:
    request.app[_ENGINE].cancel(request.match_info["id"], kill=request.query.get("_kill") == "1")
    return _reply(request, "status", "ok")


@_route("GET", f"/expressions/{_ID}")
async def _get_expressions(request: web.Request) -> web.Response:
    if "!" not in request.match_info["id"]:
        process = _process(request)
        live = _expressions_of(request, [process.wfid])
        return _reply(request, "expressions", [views.expression_view(process, e, detailed=False) for e in live])
    response = _reply(request, "expression", views.expression_view(*_expression(request), detailed=True))
    response.etag = "0"
    return response


@_route("PUT", f"/expressions/{_ID}")
async def _pause_or_resume_branch(request: web.Request) -> web.Response:
    _queue_state(request, *_expression(request), (await _json_body(request))["state"])
    return web.Response(status=303, headers={"Location": request.path.removesuffix(".json") + ".json"})


@_route("DELETE", f"/expressions/{_ID}")
async def _cancel_branch(request: web.Request) -> web.Response:
    process, expression = _expression(request)
    request.app[_ENGINE].queue(lambda: process.cancel(expression))
    return _reply(request, "status", "ok")


@_route("GET", "/errors")
async def _list_errors(request: web.Request) -> web.Response:
    failures = sorted(request.app[_ENGINE].storage.failures.items(), key=lambda failed: failed[0].fei)
    return _page(request, "errors", failures, lambda failed: views.error_view(*failed))


@_route("GET", f"/errors/{_ID}")
async def _get_errors(request: web.Request) -> web.Response:
    failures, live = request.app[_ENGINE].storage.failures, _process(request).root.and_below()
    return _reply(request, "errors", [views.error_view(e, failures[e]) for e in live if e in failures])


@_route("DELETE", f"/errors/{_ID}")
async def _replay(request: web.Request) -> web.Response:
    process = request.app[_ENGINE].processes[request.match_info["id"].rpartition("!")[2]]  # unknown: a 500
    _, expression = _expression(request)
    if request.app[_ENGINE].storage.failures.pop(expression, None) is None:
        raise _HttpError(404)
    request.app[_ENGINE].queue(lambda: process.replay(expression))
    return _reply(request, "status", "ok")


@_route("GET", f"/schedules/{_ID}")
async def _get_schedules(request: web.Request) -> web.Response:
    # Ruote reads the wfid as a pattern. The mock knows only the gateway's, which lists last words.
    wfids = [request.match_info["id"]]
    if choice := re.fullmatch(r"\[\^!\]\*\((.*)\)", wfids[0]):
        wfids = [wfid for word in choice[1].split("|") if (wfid := request.app[_ENGINE].wfids.get(word))]
    live = _expressions_of(request, wfids)
    return _reply(request, "schedules", [views.schedule_view(e, timer) for e in live for timer in e.timers])


@_route("GET", "/workitems")
async def _list_workitems(request: web.Request) -> web.Response:
    worklists = request.app[_ENGINE].storage.worklists
    wanted = {key: _decoded(text) for key, text in request.query.items() if key not in ("skip", "limit")}
    is_paged, wfids, name = not wanted, wanted.pop("wfid", None), wanted.pop("participant_name", None)
    if wfids is not None:
        stored = _stored(_expressions_of(request, wfids if isinstance(wfids, list) else [wfids]))
    else:
        stored = _stored(chain(*worklists.values()) if name is None else worklists.get(name, ()))
    if is_paged:
        return _page(request, "workitems", stored, partial(_workitem_view, request))

    def matches(item: Workitem) -> bool:
        return name in (None, item.participant) and all(item.fields.get(key) == wanted[key] for key in wanted)

    return _reply(request, "workitems", [_workitem_view(request, one) for one in stored if matches(one[1])])


@_route("GET", f"/workitems/{_ID}")
async def _get_workitems(request: web.Request) -> web.Response:
    if "!" not in request.match_info["id"]:
        stored = _stored(_expressions_of(request, [request.match_info["id"]]))
        return _reply(request, "workitems", [_workitem_view(request, one) for one in stored])
    process, expression, workitem = _workitem(request)
    response = _reply(request, "workitem", views.workitem_view(process, expression, workitem))
    response.etag = str(workitem.revision)
    return response


@_route("PUT", f"/workitems/{_ID}")
async def _save_or_proceed(request: web.Request) -> web.Response:
    body = await _json_body(request)
    process, expression, workitem = _workitem(request)
    if request.headers.get("If-Match", "*") not in ("*", f'"{workitem.revision}"'):
        raise _HttpError(412)
    if not isinstance(body.get("_proceed", ""), str | None):
        raise _HttpError(500)
    if body.get("fields"):
        workitem.fields = dict(body["fields"])
        workitem.revision += 1
    if body.get("_proceed"):
        request.app[_ENGINE].proceed(process, expression, workitem)
    return _reply(request, "workitem", views.workitem_view(process, expression, workitem))
