"""What Operaton tells of the states of instances, and of what has happened lately."""

import asyncio
from collections import defaultdict
from collections.abc import Sequence
from datetime import UTC, datetime

from perpro import State
from perpro_gateway.adapters.contract import Glance, Instance
from perpro_gateway.adapters.engine_http import EngineHttp
from perpro_gateway.adapters.event_log import Page, Span
from perpro_gateway.adapters.operaton.values import Row
from perpro_gateway.adapters.searches import search

MARK = "perpro_activation"
"""The variable that ties an instance to its activation. The business key would not do: a process can change it."""

_STATES = {
    "ACTIVE": State.ACTIVE,
    "SUSPENDED": State.PAUSED,
    "COMPLETED": State.COMPLETED,
    "EXTERNALLY_TERMINATED": State.ABORTED,
    "INTERNALLY_TERMINATED": State.ABORTED,
}
_HISTORY = "history/process-instance"


def state_of(row: Row | None) -> State:
    """Without regard to incidents."""
    return State.ABORTED if row is None else _STATES[row["state"]]


async def marked_row(http: EngineHttp, instance: Instance) -> Row | None:
    """The instance's row in the history, if it has one and the mark is there."""
    marked = {"processInstanceId": instance.ref, "variables": [{"name": MARK, "operator": "eq", "value": instance.id}]}
    return next(iter((await search(http, _HISTORY, marked)).json()), None)


async def ends(http: EngineHttp, span: Span) -> Page:
    body = _within(span, "finishedAfter", "finishedBefore") | {
        "sorting": [{"sortBy": column, "sortOrder": "asc"} for column in ("endTime", "instanceId")]
    }
    answer = await search(http, _HISTORY, body, _paging(span))
    return Page([row["id"] for row in answer.json()], answer.date)


async def incidents(http: EngineHttp, span: Span) -> Page:
    """The open ones. A called process's incident gives its callers one each.

    This route sorts by one column only, so it may miss one of several from the same millisecond.
    """
    query = _within(span, "incidentTimestampAfter", "incidentTimestampBefore") | _paging(span)
    answer = await http.send("GET", "incident", query=query | {"sortBy": "incidentTimestamp", "sortOrder": "asc"})
    rows = answer.json() if answer.status == 200 else []  # ends matter more, and need none of this
    return Page([row["processInstanceId"] or "" for row in rows], answer.date)


async def glance(http: EngineHttp, instances: Sequence[Instance]) -> dict[str, Glance]:
    """With no marks, since no query shows the steps of many instances."""
    if not (refs := [instance.ref for instance in instances]):
        return {}
    marked = {"processInstanceIdIn": refs, "variableName": MARK, "includeDeleted": True}
    found, marks, failed = await asyncio.gather(
        search(http, _HISTORY, {"processInstanceIds": refs}),
        search(http, "history/variable-instance", marked, {"deserializeValues": "false"}),
        search(http, "process-instance", {"processInstanceIds": refs, "withIncident": True}),
    )
    rows, with_incident = {row["id"]: row for row in found.json()}, {row["id"] for row in failed.json()}
    owners = defaultdict(list)
    for mark in marks.json():
        owners[mark["processInstanceId"]].append(mark["value"])

    def state(instance: Instance) -> State | None:
        if instance.ref not in owners:  # cleaned up, or the engine shows too little history
            return None
        state = state_of(rows.get(instance.ref) if instance.id in owners[instance.ref] else None)
        return State.FAILED if state is State.ACTIVE and instance.ref in with_incident else state

    return {instance.id: Glance(state(instance)) for instance in instances}


def _within(span: Span, after: str, before: str) -> dict[str, object]:
    moments = {after: span.since, before: span.until}
    return {
        name: f"{datetime.fromtimestamp(moment, UTC):%Y-%m-%dT%H:%M:%S}.000+0000"
        for name, moment in moments.items()
        if moment is not None
    }


def _paging(span: Span) -> dict[str, object]:
    return {"firstResult": span.first, "maxResults": span.count}
