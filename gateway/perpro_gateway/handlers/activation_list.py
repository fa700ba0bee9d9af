"""The list of activations, with its filters and its cursors."""

import re
from urllib.parse import urlencode

from aiohttp import web

from perpro import InputError, State
from perpro._service.ids import time_of
from perpro_gateway.guard.access import Grant
from perpro_gateway.http import hal
from perpro_gateway.http import operations as op
from perpro_gateway.http.filters import Filter
from perpro_gateway.http.public_url import href_of
from perpro_gateway.store.listing import AFTER_ALL, BEFORE_ALL, Position, Selection

_ID = re.compile(r"[0-9a-f]{32}")
_TIME_AND_ID = re.compile(r"([0-9]{1,12})-(\w{1,64})", re.ASCII)


async def answer(grant: Grant) -> web.Response:
    paging, asked = grant.request.paging(), Filter.of(grant.request.query)
    page = await grant.listing.page(_selection(asked), _position(paging.after), paging.limit)
    understood, query = asked.as_understood(), dict(paging.query)
    if "state" in understood:
        query["state"] = ",".join(understood["state"])
    links = {"self": _link("This page", paging.path, query)}
    links |= {rel: link.model_dump() for rel, link in grant.links([op.START]).items()}
    if page.goes_on_after is not None:
        links["next"] = _link("The next page", paging.path, query | {"after": _cursor(page.goes_on_after)})
    items = [grant.activation(one.id, one.state, one.started_at) for one in page.items]
    # By `filter` a client tells this gateway from one of an earlier release, which ignores the query.
    said_back = {"filter": understood} if understood else {}
    return hal.reply({**said_back, "_embedded": {op.LIST.page: items}, "_links": links})


def _selection(asked: Filter) -> Selection:
    return Selection(
        states=asked.states or frozenset(State),
        above=BEFORE_ALL if asked.started_after is None else Position(asked.started_after),
        below=AFTER_ALL if asked.started_before is None else Position(asked.started_before),
        is_oldest_first=asked.sort == "oldest",
    )


def _cursor(position: Position) -> str:
    """It is never looked up. So it outlasts its activation, and a made-up one tells nothing of another's."""
    if _ID.fullmatch(position.id) and time_of(position.id) == position.started_at:
        return position.id
    return f"{position.started_at}-{position.id}"


def _position(cursor: str) -> Position | None:
    if _ID.fullmatch(cursor):
        return Position(time_of(cursor), cursor)
    if parts := _TIME_AND_ID.fullmatch(cursor):
        return Position(int(parts[1]), parts[2])
    if cursor:
        raise InputError("after must be as it is in a page's next link. For a time, use started_after")
    return None


def _link(title: str, path: str, query: dict[str, str]) -> hal.Document:
    return {"href": href_of(path) + (f"?{urlencode(query)}" if query else ""), "title": title, "method": "GET"}
