"""KIE Server's routes for instances, their variables and their nodes."""

from aiohttp import web

from perpro_engines.jbpm import views
from perpro_engines.jbpm.instance import ACTIVE, Instance
from perpro_engines.jbpm.wire import (
    BASE,
    ENGINE,
    USER,
    KieError,
    container_in,
    flag,
    paged,
    read_body,
    read_object,
    reply,
    unexpected,
)

routes = web.RouteTableDef()

_PROCESSES = BASE + "/containers/{container}/processes"
INSTANCE = _PROCESSES + r"/instances/{instance:\d+}"
_QUERY = BASE + r"/queries/processes/instances/{instance:\d+}"


def logged_instance(request: web.Request) -> Instance | None:
    """The instance in the path, finished or not."""
    engine = request.app[ENGINE]
    instance = engine.instances.get(int(request.match_info["instance"]))
    if instance is None or "container" not in request.match_info:
        return instance
    return instance if container_in(request).id == instance.container_id else None


def active_instance(request: web.Request) -> Instance | None:
    instance = logged_instance(request)
    return instance if instance is not None and instance.state == ACTIVE else None


def live_instance(request: web.Request) -> Instance:
    if (instance := active_instance(request)) is None:
        raise KieError(404, _not_found(request))
    return instance


def _not_found(request: web.Request) -> str:
    return f'Could not find process instance with id "{int(request.match_info["instance"]):,}"'


@routes.post(_PROCESSES + "/{process}/instances")
@routes.post(_PROCESSES + "/{process}/instances/correlation/{key}")
async def _start(request: web.Request) -> web.Response:
    engine, variables = request.app[ENGINE], await read_object(request)
    name, process, key = request.match_info["container"], request.match_info["process"], request.match_info.get("key")
    if (container := engine.container(name)) is None:
        raise KieError(500, f"Unable to create response: Container '{name}' is not instantiated or cannot be found")
    if container.status != "STARTED":
        raise KieError(400, f"Deployment {container.id} is not active")
    if process not in container.definitions:
        raise KieError(404, f'Could not find process definition "{process}" in container "{name}"')
    if key is not None and engine.has_key(key):
        raise KieError(409, f"Correlation key {key} already exists")
    instance = engine.start(container, container.definitions[process], variables, request.app[USER], key)
    return reply(request, instance.id, 201)


@routes.get(BASE + "/queries/processes/instances")
@routes.get(_PROCESSES + "/instances")
async def _list(request: web.Request) -> web.Response:
    engine, query = request.app[ENGINE], request.query
    container = engine.container(request.match_info.get("container", ""))
    found = [
        views.instance_view(instance)
        for instance in engine.instances.values()
        if str(instance.state) in query.getall("status", [str(ACTIVE)])
        and ("container" not in request.match_info or (container and container.id == instance.container_id))
        and query.get("initiator", instance.initiator) == instance.initiator
        and query.get("processName", instance.definition.name) == instance.definition.name
    ]
    return reply(request, {"process-instance": paged(request, found)})


@routes.get(BASE + "/queries/processes/instances/correlation/{key}")
async def _by_key(request: web.Request) -> web.Response:
    """Finished instances too, and any whose key only starts with this one."""
    every, key = request.app[ENGINE].instances.values(), request.match_info["key"]
    found = [views.instance_view(instance) for instance in every if instance.correlation_key.startswith(key)]
    return reply(request, {"process-instance": paged(request, found)})


@routes.get(_QUERY)
async def _query(request: web.Request) -> web.Response:
    if (instance := logged_instance(request)) is None:
        raise KieError(404, _not_found(request))
    variables = views.logged_texts(instance) if flag(request, "withVars") else None
    return reply(request, views.instance_view(instance, variables=variables, with_tasks=True))


@routes.get(INSTANCE)
async def _get(request: web.Request) -> web.Response:
    if (instance := logged_instance(request)) is None:
        raise unexpected(_not_found(request))
    variables = instance.variables if flag(request, "withVars") and instance.state == ACTIVE else None
    return reply(request, views.instance_view(instance, variables=variables, with_tasks=True))


@routes.delete(INSTANCE)
async def _abort(request: web.Request) -> web.Response:
    if request.app[ENGINE].container(name := request.match_info["container"]) is None:
        raise KieError(404, f'Could not find container "{name}"')
    live_instance(request).abort()
    return web.Response(status=204)


@routes.post(INSTANCE + "/signal/{name}")
async def _signal(request: web.Request) -> web.Response:
    value = await read_body(request)
    if instance := active_instance(request):
        with instance.transaction():
            instance.signal(request.match_info["name"], value)
    return web.Response()


@routes.get(INSTANCE + "/signals")
async def _signals(request: web.Request) -> web.Response:
    instance = active_instance(request)
    return reply(request, instance.awaited_signals() if instance else [])


@routes.get(INSTANCE + "/variables")
async def _variables(request: web.Request) -> web.Response:
    return reply(request, live_instance(request).variables)


@routes.post(INSTANCE + "/variables")
async def _set_variables(request: web.Request) -> web.Response:
    variables = await read_object(request)
    live_instance(request).set_variables(variables)
    return web.Response(status=201)


@routes.get(INSTANCE + "/variable/{name}")
async def _variable(request: web.Request) -> web.Response:
    name = request.match_info["name"]
    if (value := live_instance(request).variables.get(name)) is None:
        raise unexpected(f"Unable to find variable '{name}'")
    return reply(request, value)


@routes.put(INSTANCE + "/variable/{name}")
async def _set_variable(request: web.Request) -> web.Response:
    value = await read_body(request)
    live_instance(request).set_variables({request.match_info["name"]: value})
    return web.Response(status=201)


@routes.get(_QUERY + "/variables/instances")
async def _logged_variables(request: web.Request) -> web.Response:
    instance = logged_instance(request)
    return reply(request, {"variable-instance": views.variable_views(instance) if instance else []})


@routes.get(_QUERY + "/nodes/instances")
@routes.get(INSTANCE + "/nodes/instances")
async def _nodes(request: web.Request) -> web.Response:
    if (instance := logged_instance(request)) is None:
        return reply(request, {"node-instance": []})
    active, completed = flag(request, "activeOnly"), flag(request, "completedOnly")
    if active == completed and (active or not {"activeOnly", "completedOnly"} & set(request.query)):
        rows = instance.node_log[::-1]
    else:
        rows = [
            (visit, left) for visit, left in instance.node_log if (completed if left else active and visit.is_active)
        ]
    found = [views.node_view(instance, visit, completed=left) for visit, left in paged(request, rows)]
    return reply(request, {"node-instance": found})
