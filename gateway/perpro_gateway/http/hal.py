"""Replies in HAL, and lists in pages."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import quote, urlencode

from aiohttp import web

from perpro import HalLink, InputError
from perpro._clients.resources import Resource
from perpro._core.encoding import dump_exact
from perpro_gateway.http.operations import Operation
from perpro_gateway.http.problems import not_found
from perpro_gateway.http.public_url import href_of
from perpro_gateway.http.written import Written, members_of, prefixes_of

DEFAULT_PAGE, MAX_PAGE = 50, 200
MEDIA_TYPE = "application/hal+json"


Links = dict[str, HalLink]
Document = dict[str, Any]


def filled(path: str, **values: str) -> str:
    return path.format_map({name: path_segment(value) for name, value in values.items()})


def path_segment(value: str) -> str:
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


def with_self(links: Links, operation: Operation) -> Links:
    """Add `self`, but only where the holder could follow it."""
    return {"self": links[operation.rel], **links} if operation.rel in links else links


def document_of(resource: Resource | Mapping[str, Any]) -> Document:
    """pydantic's JSON would turn a `Decimal` among the users' own values into text."""
    if isinstance(resource, Mapping):
        return dict(resource)
    values = {name: getattr(resource, name) for name in ("variables", "definition") if hasattr(resource, name)}
    return resource.model_dump(mode="json") | values


def reply(
    content: Written | Resource | Mapping[str, Any], status: int = 200, location: str | None = None
) -> web.Response:
    """Under `_embedded`, an item may be `Written` too."""
    if isinstance(content, Written):
        text = content.alone(href_of(""))
    elif "_links" in (document := document_of(content)):
        text = _written(document).alone(href_of(""))
    else:
        text = dump_exact(document)
    headers = {"Location": location} if location else None
    return web.Response(status=status, body=text.encode(), content_type=MEDIA_TYPE, headers=headers)


def _written(document: Document) -> Written:
    """What it embeds follows its other members."""
    links, embedded = document.pop("_links"), document.pop("_embedded", {})
    prefixes, lists = set(prefixes_of(links)), []
    for name, items in embedded.items():
        for item in items:
            prefixes |= item.prefixes if isinstance(item, Written) else prefixes_of(item.get("_links", ()))
        texts = [item.embedded() if isinstance(item, Written) else dump_exact(item) for item in items]
        lists.append(f"{dump_exact(name)}:[{','.join(texts)}]")
    members = [members_of(document), f'"_embedded":{{{",".join(lists)}}}' if lists else ""]
    return Written(",".join(filter(None, members)), members_of(links), frozenset(prefixes))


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
        items: Sequence[tuple[str, Resource]],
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

    def _with_self(self, operation: Operation, cursor: str, item: Resource) -> Document:
        """HAL clients know an embedded resource by this link, and drop one that has none."""
        document = document_of(item)
        if operation.item is None:
            return document
        values = {"engine": document.get("engine", ""), **self.parameters, operation.cursor_name: cursor}
        return document | {"_links": {"self": link_to_item(operation, **values).model_dump(), **document["_links"]}}

    def _link(self, title: str, query: Mapping[str, str]) -> HalLink:
        return HalLink(href=href_of(self.path) + (f"?{urlencode(query)}" if query else ""), title=title)
