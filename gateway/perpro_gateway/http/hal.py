"""Replies in HAL, and lists in pages."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar
from urllib.parse import quote, urlencode

from aiohttp import web

from perpro import HalLink, InputError
from perpro._clients.resources import Resource
from perpro._core.encoding import dump_exact
from perpro_gateway.http.operations import Operation
from perpro_gateway.http.problems import not_found
from perpro_gateway.http.public_url import href_of

DEFAULT_PAGE, MAX_PAGE = 50, 200
MEDIA_TYPE = "application/hal+json"

_LinkT = TypeVar("_LinkT")

Links = dict[str, HalLink]
Document = dict[str, Any]
"""A resource as `document_of` gives it. Where many are written, making it directly saves most of the work."""


def filled(path: str, **values: str) -> str:
    return path.format_map({name: _segment(value) for name, value in values.items()})


def _segment(value: str) -> str:
    return value if value.isascii() and value.isalnum() else quote(value, safe="")


def link_to(operation: Operation, **values: str) -> HalLink:
    return HalLink(href=href_of(filled(operation.path, **values)), title=operation.title, method=operation.method)


def link_to_item(listing: Operation, **values: str) -> HalLink:
    return HalLink(href=href_of(filled(listing.item_path or "", **values)), title=f"This {item_name(listing)}")


def item_name(listing: Operation) -> str:
    """In words, like "inbox item"."""
    return re.sub(r"\B(?=[A-Z])", " ", listing.reply.__name__ if listing.reply else "item").lower()


def links_to(operations: Iterable[Operation], **values: str) -> Links:
    return {operation.rel: link_to(operation, **values) for operation in operations}


def links_on(activation_id: str, operations: Iterable[Operation], needing_approval: Collection[str]) -> Document:
    """The `_links` of a document about one activation."""
    root, segment, links = href_of(""), _segment(activation_id), dict[str, Document]()
    for operation in operations:
        href = root + operation.path.replace("{id}", segment)
        links[operation.rel] = {"href": href, "title": operation.title, "method": operation.method}
        if operation.rel in needing_approval:
            links[operation.rel]["needs_approval"] = True
    return links


def with_self(links: dict[str, _LinkT], operation: Operation) -> dict[str, _LinkT]:
    """Add `self`, but only where the holder could follow it."""
    return {"self": links[operation.rel], **links} if operation.rel in links else links


def document_of(resource: Resource | Mapping[str, Any]) -> Document:
    """pydantic's JSON would turn a `Decimal` among the users' own values into text."""
    if isinstance(resource, Mapping):
        return dict(resource)
    values = {name: getattr(resource, name) for name in ("variables", "definition") if hasattr(resource, name)}
    return resource.model_dump(mode="json") | values


def reply(content: Resource | Mapping[str, Any], status: int = 200, location: str | None = None) -> web.Response:
    document = document_of(content)
    embedded = [item for items in document.get("_embedded", {}).values() for item in items]
    rels = {rel for resource in (document, *embedded) for rel in resource.get("_links", ())}
    if "_links" in document:
        document["_links"] = document.pop("_links")  # last, where a person reading with curl expects them
    if prefixes := sorted({rel.partition(":")[0] for rel in rels if ":" in rel}):
        curies = [{"name": name, "href": href_of(f"/rels/{name}/{{rel}}"), "templated": True} for name in prefixes]
        document["_links"] = {**document["_links"], "curies": curies}
    headers = {"Location": location} if location else None
    return web.Response(status=status, body=dump_exact(document).encode(), content_type=MEDIA_TYPE, headers=headers)


@dataclass(frozen=True, slots=True)
class Paging:
    path: str
    query: Mapping[str, str]
    after: str
    limit: int
    parameters: Mapping[str, str]
    item: str | None = None
    """The cursor of the one item that is asked for, in place of a page."""

    @classmethod
    def of(cls, path: str, query: Mapping[str, str], parameters: Mapping[str, str], item: str | None) -> Self:
        if item is not None:  # of ids in hex, at most 16 differ in the last digit alone
            return cls(path, query, item[:-1], 16, parameters, item)
        text = query.get("limit", str(DEFAULT_PAGE))
        if not (text.isdecimal() and len(text) < 9 and 1 <= int(text) <= MAX_PAGE):
            raise InputError(f"limit must be a number from 1 to {MAX_PAGE}")
        return cls(path, query, query.get("after", ""), int(text), parameters)

    @property
    def wanted(self) -> int:
        """One more than a page, which shows whether another follows."""
        return self.limit + 1

    def reply(
        self,
        operation: Operation,
        items: Sequence[tuple[str, Resource | Document]],
        links: Links | None = None,
        *,
        has_more: bool = False,
        **members: Any,
    ) -> web.Response:
        """`items` are those behind `after`, in order, each with its cursor. With `has_more`, they are not all."""
        if self.item is not None:
            if (found := dict(items).get(self.item)) is None:
                raise not_found(item_name(operation))
            return reply(self._with_self(operation, self.item, found))
        page = items[: self.limit]
        every = {"self": self._link("This page", self.query), **(links or {})}
        if len(items) > self.limit or (has_more and page):
            every["next"] = self._link("The next page", {**self.query, "after": page[-1][0]})
        return reply(
            {
                **members,
                "_embedded": {operation.page: [self._with_self(operation, *item) for item in page]},
                "_links": {rel: link.model_dump() for rel, link in every.items()},
            }
        )

    def _with_self(self, operation: Operation, cursor: str, item: Resource | Document) -> Document:
        """HAL clients know an embedded resource by this link, and drop one that has none."""
        document = document_of(item)
        if operation.item is None:
            return document
        values = {"engine": document.get("engine", ""), **self.parameters, operation.cursor_name: cursor}
        return document | {"_links": {"self": link_to_item(operation, **values).model_dump(), **document["_links"]}}

    def _link(self, title: str, query: Mapping[str, str]) -> HalLink:
        return HalLink(href=href_of(self.path) + (f"?{urlencode(query)}" if query else ""), title=title)
