"""What KIE Server tells of many instances at once, with nothing registered in it.

Its search by variables also takes conditions on the columns of ProcessInstanceLog. It leaves out ad hoc processes.
"""

import asyncio
import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from perpro import State
from perpro_gateway.adapters.contract import Glance, Instance, Variables
from perpro_gateway.adapters.engine_http import EngineHttp
from perpro_gateway.adapters.event_log import Page, Span
from perpro_gateway.adapters.jbpm.refs import number_of, ref_of, state_of
from perpro_gateway.adapters.jbpm.values import DATE
from perpro_gateway.adapters.searches import search

_INSTANCES, _TASKS = "queries/variables/processes", "queries/variables/processes/tasks"
_OPEN = ("Created", "Ready", "Reserved", "InProgress", "Suspended")


async def ends(http: EngineHttp, span: Span) -> Page:
    moments = [{DATE: moment * 1000} for moment in (span.since, span.until) if moment is not None]
    ended = _condition("end_date", "GREATER_OR_EQUALS_TO" if span.until is None else "BETWEEN", *moments)
    # The server takes no offset, only the number of a page. Some size puts the whole span on one.
    last = span.first + span.count - 1
    size = next(size for size in itertools.count(span.count) if span.first // size == last // size)
    query = {"orderBy": "end_date,id", "page": span.first // size, "pageSize": size}
    answer = await search(http, _INSTANCES, _where(ended), query, for_news=True)
    return Page([ref_of(row) for row in answer.json()["process-instance-vars"][span.first % size :]], answer.date)


async def glance(http: EngineHttp, instances: Sequence[Instance]) -> dict[str, Glance]:
    """The mark tells the open human tasks apart. No query shows the other steps of many instances."""
    if not instances:
        return {}
    among = _condition("PROCESS_INSTANCE_ID", "IN", *map(number_of, instances))
    found, open_tasks = await asyncio.gather(
        search(http, _INSTANCES, _where(among), {"pageSize": 0}),
        search(http, _TASKS, _where(among, _condition("TASK_STATUS", "IN", *_OPEN)), {"pageSize": 0}),
    )
    rows = {row["process-instance-id"]: row for row in found.json()["process-instance-vars"]}
    tasks = defaultdict(list)
    for task in open_tasks.json()["user-task-with-vars-instance"] or ():
        tasks[task["process-instance-id"]].append(task["id"])
    listed = [(each, number) for each in instances if (number := number_of(each)) in rows]  # or gone, or ad hoc
    return {each.id: _glance(each, rows[number], tasks[number]) for each, number in listed}


async def has_live_instances(http: EngineHttp, container: str) -> bool:
    """Also of a container that the server lacks."""
    live = _where(_condition("PROCESS_DEPLOYMENT_ID", "EQUALS_TO", container), _condition("status", "EQUALS_TO", 1))
    answer = await search(http, _INSTANCES, live, {"pageSize": 1}, for_news=True)
    return bool(answer.json()["process-instance-vars"])


def _glance(instance: Instance, row: Variables, tasks: Sequence[int]) -> Glance:
    if row["correlation-key"] != instance.id:
        return Glance(State.ABORTED)
    return Glance(state_of(row), f"{len(tasks)}-{max(tasks, default=0)}")


def _condition(column: str, operator: str, *values: Any) -> Variables:
    return {"cond-column": column, "cond-operator": operator, "cond-values": values}


def _where(*conditions: Variables) -> Variables:
    return {"attributes-query-params": [*conditions, _condition("ATTR_COLLECTION_VARIABLES", "EXCLUDE")]}
