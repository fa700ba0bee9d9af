"""Filters on the list of activations. A gateway of an earlier release ignores them, and that must not go unseen."""

from collections.abc import Iterable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Any
from urllib.parse import parse_qsl, unquote, urlencode

from perpro._core.errors import InputError, ServiceError


def filter_query(
    state: str | Iterable[str] | None, started_after: datetime | None, started_before: datetime | None, sort: str
) -> str:
    members = {
        "state": state if state is None or isinstance(state, str) else ",".join(state),
        "started_after": _time("started_after", started_after),
        "started_before": _time("started_before", started_before),
        "sort": None if sort == "newest" else sort,
    }
    query = urlencode({name: value for name, value in members.items() if value is not None})
    return query and f"?{query}"


def require_filtered(path: str, page: Mapping[str, Any]) -> None:
    """`page` is the answer to a GET of `path`. A gateway that has applied a filter says it back."""
    route, _, query = path.partition("?")
    if unquote(route).rstrip("/") != "/activations" or "filter" in page:
        return
    for name, value in parse_qsl(query, keep_blank_values=True):
        if name in ("state", "started_after", "started_before", "sort") and (name, value) != ("sort", "newest"):
            message = (
                f"This gateway is of an earlier release, which ignores {name}. List without it, or have it upgraded."
            )
            raise ServiceError(409, "unsupported", message)


def _time(name: str, moment: datetime | None) -> str | None:
    if moment is None:
        return None
    if not isinstance(moment, datetime) or (offset := moment.utcoffset()) is None:
        raise InputError(f"{name} must be a datetime with a time zone")
    return (moment.astimezone(UTC) if offset % timedelta(minutes=1) else moment).isoformat()  # as RFC 3339 allows
