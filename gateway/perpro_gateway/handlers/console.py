"""The web console's files. It has no routes of its own: it calls the REST API as any client does."""

import functools
from importlib.resources import files

from aiohttp import web

from perpro_gateway.guard.access import PublicRequest
from perpro_gateway.guard.routes import Guard
from perpro_gateway.http.problems import not_found

_TYPES = {"js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'",
    *(f"{kind}-src 'self'" for kind in ("script", "style", "img", "connect")),
    *(f"{what} 'none'" for what in ("base-uri", "form-action", "frame-ancestors", "trusted-types")),
    "require-trusted-types-for 'script'",  # with no policy allowed, no text can become markup
)
_HEADERS = {
    "Content-Security-Policy": "; ".join(_POLICY),
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
}


def add_routes(guard: Guard) -> None:
    guard.public("/console", _page)
    guard.public("/console/{file}", _file)


async def _page(request: PublicRequest) -> web.Response:
    """Its references are relative, so that it works behind a proxy that adds to the path."""
    page = _files()["index.html"]
    return _reply(page if request.path.endswith("/") else page.replace('"./', '"./console/'), "text/html")


async def _file(request: PublicRequest) -> web.Response:
    name = request.parameters["file"]
    if name not in _files() or (media_type := _TYPES.get(name.rpartition(".")[2])) is None:
        raise not_found("file")
    return _reply(_files()[name], media_type)


def _reply(text: str, media_type: str) -> web.Response:
    return web.Response(text=text, content_type=media_type, headers=_HEADERS)


@functools.cache
def _files() -> dict[str, str]:
    """Read whole, so that no name from a request ever reaches the file system."""
    folder = files("perpro_gateway") / "console"
    return {file.name: file.read_text("utf-8") for file in folder.iterdir() if file.is_file() and file.name[0] != "."}
