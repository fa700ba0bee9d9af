"""Headers that a request may have only once."""

import re

from aiohttp import web

from perpro import InputError

_WITHOUT_COMMAS = ("Authorization", "DPoP", "Voucher")
_CREDENTIAL = re.compile(r"(?i:(?:basic|bearer|dpop) +)?[\w.~+/=%@-]+")
_STRING = re.compile(r'"((?:[^"\\]|\\["\\])*)"')


def single_header(request: web.Request, name: str) -> str | None:
    value = _only(request, name)
    # Bytes that are not UTF-8 arrive as lone surrogates, which nothing downstream can encode.
    return value if value is None or value.isascii() else value.encode(errors="replace").decode()


def single_header_bytes(request: web.Request, name: str) -> bytes:
    """As it was sent. Empty if it was not."""
    return (_only(request, name) or "").encode(errors="surrogateescape")


def unquoted(value: str) -> str:
    """The text of a structured field's string (RFC 9651). Any other value stands for itself."""
    return re.sub(r"\\(.)", r"\1", found[1]) if (found := _STRING.fullmatch(value)) else value


def _only(request: web.Request, name: str) -> str | None:
    if not (lines := request.headers.getall(name, ())):
        return None
    if len(lines) == 1 and "," not in lines[0]:
        return lines[0]
    values = [value for line in lines for value in _apart(name, line)]
    # Of two that differ, a proxy in front of us might have looked at the other. RFC 9449 refuses even equal proofs.
    if len(values if name == "DPoP" else set(values)) > 1:
        raise InputError(f"there is more than one {name} header")
    return values[0]


def _apart(name: str, line: str) -> list[str]:
    """Clients and proxies may join a repeated header's values with commas."""
    if name not in _WITHOUT_COMMAS or "," not in line:
        return [line]
    values = [value.strip(" \t") for value in line.split(",")]
    return values if all(map(_CREDENTIAL.fullmatch, values)) else [line]
