"""KIE Server's routes for work items and human tasks."""

from aiohttp import web

from perpro_engines.jbpm import views
from perpro_engines.jbpm.instance_routes import INSTANCE, active_instance, live_instance, logged_instance
from perpro_engines.jbpm.wire import BASE, ENGINE, KieError, container_in, flag, paged, read_object, reply, unexpected

routes = web.RouteTableDef()

_TRANSITIONS = {
    "claimed": (("Ready",), "Reserved"),
    "started": (("Ready", "Reserved"), "InProgress"),
    "completed": (("InProgress",), "Completed"),
}


@routes.get(INSTANCE + "/workitems")
async def _work_items(request: web.Request) -> web.Response:
    if (instance := active_instance(request)) is None:
        return reply(request, {"work-item-instance": []})
    found = [views.work_item_view(instance, visit) for visit in instance.active_visits() if visit.work_item_id]
    return reply(request, {"work-item-instance": found})


@routes.put(INSTANCE + r"/workitems/{item:\d+}/{end:completed|aborted}")
async def _end_work_item(request: web.Request) -> web.Response:
    results, number = await read_object(request), int(request.match_info["item"])
    completed = request.match_info["end"] == "completed"
    instance = live_instance(request)
    visit = next((visit for visit in instance.active_visits() if visit.work_item_id == number), None)
    if visit is None:
        message = f'Could not find work item instance with id "{number:,}"'
        raise unexpected(message) if completed else KieError(404, message)
    with instance.transaction():
        instance.complete(visit, results if completed else {})
    return web.Response(status=201)


@routes.get(BASE + r"/queries/tasks/instances/process/{instance:\d+}")
async def _tasks(request: web.Request) -> web.Response:
    instance, wanted = logged_instance(request), request.query.getall("status", views.OPEN_TASKS)
    found = [
        views.task_view(instance, visit)
        for instance in filter(None, [instance])
        for visit in instance.visits.values()
        if visit.task_id and visit.task_status in wanted
    ]
    return reply(request, {"task-summary": paged(request, found)})


@routes.put(BASE + r"/containers/{container}/tasks/{task:\d+}/states/{change:claimed|started|completed}")
async def _move_task(request: web.Request) -> web.Response:
    engine, results = request.app[ENGINE], await read_object(request)
    number, change = int(request.match_info["task"]), request.match_info["change"]
    container = container_in(request)
    instance, visit = engine.tasks.get(number, (None, None))
    if instance is None or visit is None or container.id != instance.container_id:
        raise KieError(404, f'Could not find task instance with id "{number:,}"')
    before, after = _TRANSITIONS[change]
    if visit.task_status not in (
        views.OPEN_TASKS if after == "Completed" and flag(request, "auto-progress") else before
    ):
        message = f"User '{instance.initiator}' was unable to execute operation on task {number}"
        raise KieError(404 if change == "started" else 403, message)
    if after == "Completed":
        with instance.transaction():
            instance.complete(visit, results)
    visit.task_status = after
    return web.Response(status=201)
