"""KIE Server's search for instances and their human tasks. The mock has only some of its conditions."""

from collections.abc import Sequence
from typing import Any

from aiohttp import web

from perpro._core.encoding import load_exact
from perpro_engines.jbpm import views
from perpro_engines.jbpm.engine import Engine
from perpro_engines.jbpm.instance import ACTIVE, Instance
from perpro_engines.jbpm.wire import BASE, ENGINE, paged, reply, unexpected

routes = web.RouteTableDef()

_SEARCH = BASE + "/queries/variables/processes"
_NO_VARIABLES = ("ATTR_COLLECTION_VARIABLES", "EXCLUDE")
_DATE = "java.util.Date"

Conditions = dict[tuple[str, str], list[Any]]
"""Values by column and operator."""


@routes.post(_SEARCH)
async def _instances(request: web.Request) -> web.Response:
    conditions = await _conditions(request)
    with_variables = conditions.pop(_NO_VARIABLES, None) is None
    found = paged(request, _matching(request.app[ENGINE], conditions, request.query.get("orderBy")))
    rows = [views.found_instance_view(instance, with_variables=with_variables) for instance in found]
    return reply(request, {"process-instance-vars": rows})


@routes.post(_SEARCH + "/tasks")
async def _tasks(request: web.Request) -> web.Response:
    conditions = await _conditions(request)
    with_variables = conditions.pop(_NO_VARIABLES, None) is None
    wanted = conditions.pop(("TASK_STATUS", "IN"), None)
    rows = [
        views.found_task_view(instance, visit, with_variables=with_variables)
        for instance in _matching(request.app[ENGINE], conditions, None)
        if instance.state == ACTIVE  # jBPM deletes an instance's tasks at its end
        for visit in instance.visits.values()
        if visit.task_id and (wanted is None or visit.task_status in wanted)
    ]
    return reply(request, {"user-task-with-vars-instance": paged(request, sorted(rows, key=lambda row: row["id"]))})


async def _conditions(request: web.Request) -> Conditions:
    try:
        listed = load_exact(await request.read()).get("attributes-query-params", ())
        return {(each["cond-column"], each["cond-operator"]): each["cond-values"] for each in listed}
    except (ValueError, LookupError, TypeError, AttributeError):
        raise unexpected("Error unmarshalling input") from None


def _matching(engine: Engine, conditions: Conditions, order: str | None) -> Sequence[Instance]:
    match sorted(conditions.items()), order:
        case [], None:
            return list(engine.instances.values())
        case [(("PROCESS_INSTANCE_ID", "IN"), numbers)], None:
            return [engine.instances[number] for number in sorted(set(numbers)) if number in engine.instances]
        case [(("PROCESS_DEPLOYMENT_ID", "EQUALS_TO"), [container]), (("status", "EQUALS_TO"), [state])], None:
            return [each for each in engine.instances.values() if (each.container_id, each.state) == (container, state)]
        case [(("end_date", "GREATER_OR_EQUALS_TO" | "BETWEEN"), moments)], "end_date,id":
            return engine.ended_between(*(moment[_DATE] for moment in moments))
    raise unexpected("the mock does not have this combination of conditions and order")
