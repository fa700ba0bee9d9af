"""Headers that a request may have only once."""

from aiohttp import web

from perpro import InputError


def single_header(request: web.Request, name: str) -> str | None:
    value = _only(request, name)
    # Bytes that are not UTF-8 arrive as lone surrogates, which nothing downstream can encode.
    return value and value.encode(errors="replace").decode()


def single_header_bytes(request: web.Request, name: str) -> bytes:
    """As it was sent. Empty if it was not."""
    return (_only(request, name) or "").encode(errors="surrogateescape")


def _only(request: web.Request, name: str) -> str | None:
    values = request.headers.getall(name, ())
    if len(values) > 1:  # a proxy in front of us might have looked at the other one
        raise InputError(f"there is more than one {name} header")
    return values[0] if values else None
