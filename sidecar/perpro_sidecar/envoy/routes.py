"""The route table: which workflow, action and instance an HTTP request amounts to.

The service behind Envoy reads the path again, in its own way. So whatever two readers might take
differently is refused, and nothing is tidied up.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Literal, Self
from urllib.parse import unquote

from pydantic import Field, model_validator

from perpro import Denied, InputError, Reason
from perpro._files.settings import Document, Name, Table

_RAW_SEGMENT = re.compile(r"(?:[A-Za-z0-9._~!$&'()*+,=:@-]|%[0-9A-Fa-f]{2})+")
_UNSAFE = re.compile(r"[/\\;%?#]|^[. ]+$")  # Java drops ";x" from a segment, and some servers decode twice
_PLACEHOLDER = re.compile(r"\{(\w+)\}")
_OVERRIDES = ("x-http-method-override", "x-http-method", "x-method-override", "x-original-url", "x-rewrite-url")


@dataclass(frozen=True, slots=True)
class Target:
    workflow: str
    action: str
    instance: str | None
    also: tuple[str, ...] = ()


class Route(Table):
    method: Literal["GET", "POST", "PUT", "PATCH", "DELETE"]
    path: str
    action: Name
    instance: Name | None = None
    """The placeholder that names it."""
    workflow: Name | None = None
    also: list[Name] = []
    """Further actions that the request amounts to, such as `inspect` where the reply shows variables."""
    query: str | None = None
    content_type: str | None = None
    """With `query`, what tells this route from another of the same method and path. Both are compared exactly."""

    @model_validator(mode="after")
    def _is_well_formed(self) -> Self:
        names = _PLACEHOLDER.findall(self.path)
        segments = self.path.split("/")[1:] if self.path != "/" else []
        if not self.path.startswith("/") or not all(_PLACEHOLDER.fullmatch(s) or _is_plain(s) for s in segments):
            raise InputError("write a path like /orders/{id}, in which each placeholder is a whole segment")
        if len(set(names)) != len(names) or self.instance not in (None, *names):
            raise InputError("each placeholder may appear once, and instance must name one of them")
        return self

    def takes(self, query: str, content_type: str) -> bool:
        return self.query in (None, query) and self.content_type in (None, content_type)

    def match(self, method: str, segments: list[str]) -> dict[str, str] | None:
        template, values = self.path.split("/")[1:] if self.path != "/" else [], {}
        if self.method != ("GET" if method == "HEAD" else method) or len(template) != len(segments):
            return None
        for wanted, given in zip(template, segments, strict=True):
            if wanted.startswith("{"):
                values[wanted[1:-1]] = given
            elif wanted != given:
                return None
        return values


class RouteTable(Document):
    workflow: Name
    routes: Annotated[list[Route], Field(min_length=1)]
    allow_forms: bool = False
    placeholders: dict[Name, re.Pattern[str]] = {}
    """By a placeholder's name, the pattern that its whole value must fit."""

    @model_validator(mode="after")
    def _has_no_twins(self) -> Self:
        shapes = [(r.method, _PLACEHOLDER.sub("{}", r.path), r.query, r.content_type) for r in self.routes]
        if twin := next((shape for shape in shapes if shapes.count(shape) > 1), None):
            raise InputError(f"routes: {twin[0]} {twin[1]} is there twice, and so would always be denied")
        return self

    @model_validator(mode="after")
    def _uses_its_placeholders(self) -> Self:
        used = {name for route in self.routes for name in _PLACEHOLDER.findall(route.path)}
        if unused := sorted(self.placeholders.keys() - used):
            raise InputError(f"placeholders: no route has {{{unused[0]}}}, so its pattern would check nothing")
        return self

    def target(self, method: str, path_and_query: str, headers: Mapping[str, str]) -> Target:
        path, _, query = path_and_query.partition("?")
        if self._may_override(method, query, headers):
            raise _refused("The request could be taken for another method or path. Send it plainly, with JSON.")
        segments = _segments(path)
        by_path = [
            (route, values)
            for route in self.routes
            if (values := route.match(method, segments)) is not None and self._fit(values)
        ]
        found = [(route, values) for route, values in by_path if route.takes(query, headers.get("content-type", ""))]
        if by_path and not found:
            raise _refused("No route takes this query and Content-Type on this path. Check both.")
        if len(found) != 1:
            raise _refused(f"{'More than one' if found else 'No'} route matches this method and path. Check both.")
        ((route, values),) = found
        instance = route.instance and values[route.instance]
        return Target(route.workflow or self.workflow, route.action, instance, tuple(route.also))

    def _fit(self, values: Mapping[str, str]) -> bool:
        return all(pattern.fullmatch(values[name]) for name, pattern in self.placeholders.items() if name in values)

    def _may_override(self, method: str, query: str, headers: Mapping[str, str]) -> bool:
        """Rack, Spring and others let a header, or `_method` in a query or a form, replace the method."""
        media_type = headers.get("content-type", "").lower()
        is_form = not media_type.strip() or "form" in media_type or "multipart" in media_type
        return (
            any(name.replace("_", "-") in _OVERRIDES for name in headers)
            or re.search(r"(?:^|[&;])[\s+]*_method\b", unquote(query), re.IGNORECASE) is not None
            or (method == "POST" and is_form and not self.allow_forms)
        )


def _segments(path: str) -> list[str]:
    raw = path.split("/")[1:] if path != "/" else []
    segments = [unquote(segment, errors="surrogateescape") for segment in raw]
    if not path.startswith("/") or not all(map(_RAW_SEGMENT.fullmatch, raw)) or not all(map(_is_plain, segments)):
        raise _refused("The path has an empty or dotted segment, or a separator within one. Write it plainly.")
    return segments


def _is_plain(segment: str) -> bool:
    return bool(segment) and segment.isprintable() and not _UNSAFE.search(segment) and not {"{", "}"} & set(segment)


def _refused(message: str) -> Denied:
    return Denied(Reason.WRONG_TARGET, message)
