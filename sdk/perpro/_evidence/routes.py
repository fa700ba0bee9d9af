"""Which change to an activation a method and a URL ask for."""

import re
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

_ESCAPES = re.compile("(?:%[0-9A-Fa-f]{2})+")


class Route(NamedTuple):
    action: str
    activation: str | None
    target: str | None
    """The task or the signal."""
    path: str
    """As an approval's request has it, without the path under which the gateway is published."""
    is_well_encoded: bool
    """If not, gateways may differ on what the `target` is."""


def route_of(method: str, url: str) -> Route | None:
    try:
        raw = urlsplit(url).path.removesuffix("/").split("/")
        segments = [_ESCAPES.sub(_decoded, segment) for segment in raw]
        segments = segments[segments.index("activations") :]
        path = "".join(f"/{quote(segment, safe='')}" for segment in segments)
    except ValueError:
        return None
    match method, segments[1:]:
        case "POST", []:
            return Route("start", None, None, path, is_well_encoded=True)
        case "DELETE", [activation]:
            return Route("abort", activation, None, path, is_well_encoded=True)
        case "PUT", [activation, "pause" | "resume" as action]:
            return Route(action, activation, None, path, is_well_encoded=True)
        case "POST", [activation, "tasks" | "signals" as kind, target]:
            is_well_encoded = "%" not in _ESCAPES.sub("", raw[-1]) and unquote(raw[-1]) == target
            return Route("complete" if kind == "tasks" else "signal", activation, target, path, is_well_encoded)
    return None


def _decoded(escapes: re.Match[str]) -> str:
    """As at the gateway, what is not UTF-8 stays as it was written."""
    text, position = [], 0
    for char in unquote(escapes[0], errors="surrogateescape"):
        end = position + 3 * len(char.encode(errors="surrogateescape"))
        text.append(escapes[0][position:end] if "\udc80" <= char <= "\udcff" else char)
        position = end
    return "".join(text)
