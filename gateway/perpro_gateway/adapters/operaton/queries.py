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
_MOST_HINTS = 1_000


def state_of(row: Row | None) -> State:
    """Without regard to incidents."""
    return State.ABORTED if row is None else _STATES[row["state"]]


async def marked_row(http: EngineHttp, instance: Instance) -> Row | None:
    """The instance's row in the history, if it has one and the mark is there."""
    marked = {"processInstanceId": instance.ref, "variables": [{"name": MARK, "operator": "eq", "value": instance.id}]}
    return next(iter((await search(http, _HISTORY, marked)).json()), None)


async def ends(http: EngineHttp, span: Span) -> Page:
    limits = {"finishedAfter": span.since, "finishedBefore": span.until}
    within = {name: _time(moment * 1000) for name, moment in limits.items() if moment is not None}
    order = [{"sortBy": column, "sortOrder": "asc"} for column in ("endTime", "instanceId")]
    paging = {"firstResult": span.first, "maxResults": span.count}
    answer = await search(http, _HISTORY, {**within, "sorting": order}, paging, for_news=True)
    return Page([row["id"] for row in answer.json()], answer.date)


async def steps(http: EngineHttp, since: int) -> list[tuple[int, str]]:
    return await _latest(http, "history/activity-instance", "startTime", startedAfter=_time(since))


async def incidents(http: EngineHttp, since: int) -> list[tuple[int, str]]:
    """A called process's incident gives its callers one each."""
    return await _latest(http, "incident", "incidentTimestamp", incidentTimestampAfter=_time(since))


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

    def state(instance: Instance) -> State:
        state = state_of(rows.get(instance.ref) if instance.id in owners[instance.ref] else None)
        return State.FAILED if state is State.ACTIVE and instance.ref in with_incident else state

    # The others have been cleaned up, or the engine shows too little history.
    return {instance.id: Glance(state(instance)) for instance in instances if instance.ref in owners}


async def _latest(http: EngineHttp, path: str, column: str, **since: str) -> list[tuple[int, str]]:
    query = {**since, "sortBy": column, "sortOrder": "desc", "maxResults": _MOST_HINTS}
    rows = [row for row in (await http.send("GET", *path.split("/"), query=query)).json() if row["processInstanceId"]]
    return [(round(datetime.fromisoformat(row[column]).timestamp() * 1000), row["processInstanceId"]) for row in rows]


def _time(millisecond: int) -> str:
    return f"{datetime.fromtimestamp(millisecond // 1000, UTC):%Y-%m-%dT%H:%M:%S}.{millisecond % 1000:03}+0000"
