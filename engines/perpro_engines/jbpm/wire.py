"""KIE Server's conventions: XML unless asked otherwise, errors that only look like JSON, short pages."""

from collections.abc import Sequence
from typing import Any, TypeVar

from aiohttp import web
from lxml import etree

from perpro._core.encoding import dump_exact
from perpro_engines.jbpm import java
from perpro_engines.jbpm.engine import Container, Engine
from perpro_engines.jbpm.scripts import ProcessError

BASE = "/kie-server/services/rest/server"
ENGINE = web.AppKey("engine", Engine)
USER = web.AppKey("user", str)

_T = TypeVar("_T")


class KieError(Exception):
    def __init__(self, status: int, message: str) -> None:
        self.status = status
        self.message = message

    def response(self) -> web.Response:
        return web.Response(status=self.status, text=f'"{self.message}"')  # inner quotes stay unescaped


def unexpected(cause: str) -> KieError:
    return KieError(500, f"Unexpected error during processing: {cause}\n")


def container_in(request: web.Request) -> Container:
    name = request.match_info["container"]
    if (container := request.app[ENGINE].container(name)) is None:
        raise unexpected(f"Container '{name}' is not instantiated or cannot find container for alias '{name}'")
    return container


def _is_json(request: web.Request) -> bool:
    headers = request.headers
    return (
        "json" in (headers.get("X-KIE-ContentType") or headers.get("Content-Type") or headers.get("Accept", "")).lower()
    )


def reply(request: web.Request, payload: object, status: int = 200) -> web.Response:
    if _is_json(request):
        return web.json_response(payload, status=status, dumps=dump_exact)
    body = etree.tostring(_element("response", payload), xml_declaration=True, encoding="UTF-8")
    return web.Response(status=status, body=body, content_type="application/xml")


def _element(name: str, value: object) -> Any:
    element = etree.Element(name) if name.replace("-", "").isalpha() else etree.Element("entry", key=name)
    if isinstance(value, dict):
        element.extend(_element(key, member) for key, member in value.items() if member is not None)
    elif isinstance(value, list):
        element.extend(_element("item", member) for member in value)
    else:
        element.text = value if isinstance(value, str) else dump_exact(value)
    return element


async def read_body(request: web.Request, *, as_map: bool = False) -> Any:
    if not (data := await request.read()):
        return None
    try:
        if _is_json(request):
            return java.read(data, as_map=as_map)
    except ValueError:
        pass
    raise ProcessError("Error unmarshalling input")


async def read_object(request: web.Request) -> dict[str, Any]:
    return await read_body(request, as_map=True) or {}


def flag(request: web.Request, name: str) -> bool:
    return request.query.get(name, "").lower() == "true"


def paged(request: web.Request, items: Sequence[_T], *, from_database: bool = True) -> Sequence[_T]:
    try:
        page, size = int(request.query.get("page", 0)), int(request.query.get("pageSize", 10))
    except ValueError:
        raise web.HTTPNotFound from None
    ordered = items[::-1] if request.query.get("sortOrder") == "false" else items
    return ordered if size == 0 and from_database else ordered[page * size : (page + 1) * size]
