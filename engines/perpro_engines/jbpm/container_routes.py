"""KIE Server's routes for containers and the definitions in them."""

from aiohttp import web

from perpro_engines.jbpm import views
from perpro_engines.jbpm.definition import Definition
from perpro_engines.jbpm.engine import Container
from perpro_engines.jbpm.scripts import ProcessError
from perpro_engines.jbpm.wire import BASE, ENGINE, KieError, container_in, paged, read_object, reply, unexpected

routes = web.RouteTableDef()

_CONTAINER = BASE + "/containers/{container}"
_FILTERS = {"groupId": "group-id", "artifactId": "artifact-id", "version": "version", "status": "status"}


def _outcome(request: web.Request, kind: str, message: str, result: object = None, status: int = 200) -> web.Response:
    return reply(request, {"type": kind, "msg": message, "result": result}, status)


def _with_container(request: web.Request, message: str, container: Container, status: int) -> web.Response:
    return _outcome(request, "SUCCESS", message, {"kie-container": views.container_view(container)}, status)


@routes.get(BASE)
@routes.get(BASE + "/")
async def _server_info(request: web.Request) -> web.Response:
    info = {
        "id": "kie-server",
        "name": "kie-server",
        "version": "7.74.1.Final",
        "location": str(request.url.with_path(BASE)),
        "capabilities": ["KieServer", "BPM"],
        "messages": [],
        "mode": "DEVELOPMENT",
    }
    return _outcome(request, "SUCCESS", "Kie Server info", {"kie-server-info": info})


@routes.get(BASE + "/containers")
async def _list_containers(request: web.Request) -> web.Response:
    wanted = {key: request.query[name] for name, key in _FILTERS.items() if name in request.query}
    found = [
        views.container_view(container)
        for container in request.app[ENGINE].containers.values()
        if wanted.items() <= {**container.release, "status": container.status}.items()
    ]
    return _outcome(request, "SUCCESS", "List of created containers", {"kie-containers": {"kie-container": found}})


@routes.get(_CONTAINER)
async def _get_container(request: web.Request) -> web.Response:
    name = request.match_info["container"]
    if (container := request.app[ENGINE].containers.get(name)) is None:
        return _outcome(request, "FAILURE", f"Container {name} is not instantiated.")
    return _with_container(request, f"Info for container {name}", container, 200)


@routes.put(_CONTAINER)
async def _deploy(request: web.Request) -> web.Response:
    engine, name, body = request.app[ENGINE], request.match_info["container"], await read_object(request)
    if name in engine.containers and engine.containers[name].status != "FAILED":
        return _outcome(request, "FAILURE", f"Container {name} already exists.", status=400)
    if not isinstance(body.get("release-id"), dict):
        return _outcome(request, "FAILURE", f"Failed to create container {name}. Release Id is null.", status=400)
    try:
        container = engine.deploy(name, body.get("container-alias"), {k: str(v) for k, v in body["release-id"].items()})
    except ProcessError as error:
        return _outcome(request, "FAILURE", f"Failed to create container {name}: {error}", status=400)
    return _with_container(request, f"Container {name} successfully deployed.", container, 201)


@routes.delete(_CONTAINER)
async def _undeploy(request: web.Request) -> web.Response:
    engine, name = request.app[ENGINE], request.match_info["container"]
    if name not in engine.containers:
        return _outcome(request, "SUCCESS", f"Container {name} was not instantiated.")
    # In DEVELOPMENT mode, the default, live instances are aborted unless the request says otherwise.
    engine.undeploy(engine.containers[name], abort=request.query.get("abortProcessInstances") != "false")
    return _outcome(request, "SUCCESS", f"Container {name} successfully disposed.")


@routes.put(_CONTAINER + "/status/{change:activated|deactivated}")
async def _switch(request: web.Request) -> web.Response:
    name, change = request.match_info["container"], request.match_info["change"]
    before, after = ("DEACTIVATED", "STARTED") if change == "activated" else ("STARTED", "DEACTIVATED")
    container = request.app[ENGINE].containers.get(name)
    if container is None or container.status != before:
        return _outcome(request, "FAILURE", f"Container {name} not found or not in {before} status.", status=400)
    container.status = after
    return _with_container(request, f"Container {name} {change} successfully.", container, 201)


@routes.get(BASE + "/queries/processes/definitions")
@routes.get(BASE + "/queries/processes/definitions/{process}")
@routes.get(_CONTAINER + "/processes")
async def _list_definitions(request: web.Request) -> web.Response:
    engine, match = request.app[ENGINE], request.match_info
    containers = [engine.container(match["container"])] if "container" in match else engine.containers.values()
    found = [
        views.definition_view(container, definition)
        for container in filter(None, containers)
        for definition in container.definitions.values()
        if match.get("process", definition.id) == definition.id
        and request.query.get("filter", "") in f"{definition.id} {definition.name}"
    ]
    found.sort(key=lambda view: view["process-name"])
    return reply(request, {"processes": found if "process" in match else paged(request, found, from_database=False)})


@routes.get(BASE + "/queries/containers/{container}/processes/definitions/{process}")
async def _query_definition(request: web.Request) -> web.Response:
    name, process = request.match_info["container"], request.match_info["process"]
    container = request.app[ENGINE].container(name)
    if container is None or process not in container.definitions:
        raise KieError(404, f'Could not find process definition "{process}" in container "{name}"')
    return reply(request, views.definition_view(container, container.definitions[process]))


@routes.get(_CONTAINER + "/processes/definitions/{process}")
async def _get_definition(request: web.Request) -> web.Response:
    return reply(request, views.definition_view(container_in(request), _definition(request), detailed=True))


@routes.get(_CONTAINER + "/processes/definitions/{process}/tasks/users")
async def _task_definitions(request: web.Request) -> web.Response:
    tasks = [node for node in _definition(request).nodes.values() if node.type == "HumanTaskNode"]
    return reply(request, {"task": [views.task_definition_view(node) for node in tasks]})


def _definition(request: web.Request) -> Definition:
    process = request.match_info["process"]
    if (definition := container_in(request).definitions.get(process)) is None:
        raise unexpected(f"No process available with given id : {process}")
    return definition
