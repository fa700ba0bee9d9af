"""jBPM 7, through KIE Server.

A definition names a process in a KJAR that the server can resolve. Each release gets one container,
shared by all who use it and never disposed, since disposing of a container aborts its instances.
"""

import asyncio
import hashlib
import itertools
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from perpro import Credentials, InputError, State, Step, Task
from perpro._core.credentials import basic_authorization
from perpro._core.errors import quote
from perpro._files.settings import FilePath, Name
from perpro._files.text import read_secret
from perpro_gateway.adapter import VOUCHERS_VARIABLE, Adapter, EngineSettings, Instance, Report, Variables
from perpro_gateway.engine_http import EngineError, EngineHttp
from perpro_gateway.json_values import keys_in

_STATES = {0: State.PENDING, 1: State.ACTIVE, 2: State.COMPLETED, 3: State.ABORTED, 4: State.PAUSED}
_RELEASE = re.compile(r"(\w[\w.-]*):(\w[\w.-]*):(\d[\w.-]*)", re.ASCII)
_JAVA_CLASS = re.compile(r"(?:[a-z]\w*\.)+[A-Z][\w.$]*")
_NOT_STEPS = ("StartNode", "EndNode", "Split", "Join", "BoundaryEventNode")
_EVERY_ROW = {"pageSize": 0}  # the default is 10, with no hint that there are more
_AUDIT_LENGTH = 255
_SCALARS: dict[str, Callable[[str], Any]] = {
    "Integer": int,
    "Long": int,
    "Float": float,
    "Double": float,
    "Boolean": {"true": True, "false": False}.__getitem__,
}


class JbpmSettings(EngineSettings):
    user: Name
    password_file: FilePath
    plain_results: list[Name] = []
    signal_variables: dict[Name, Name] = {}


class Jbpm(Adapter):
    Settings = JbpmSettings
    actions = Adapter.actions | {"complete", "signal"}

    def __init__(self, settings: JbpmSettings, http: EngineHttp) -> None:
        super().__init__(settings, http)
        self._plain_results = settings.plain_results
        self._signal_variables = settings.signal_variables
        credentials = Credentials(settings.user, read_secret(settings.password_file))
        http.headers["Authorization"] = basic_authorization(credentials)

    async def ping(self) -> None:
        (await self.http.send("GET")).json()["result"]["kie-server-info"]

    def check_definition(self, definition: Any, provided: Any) -> None:
        match definition:
            case {"release": str(release), "process": str(process)} if len(definition) == 2 and _RELEASE.fullmatch(
                release
            ):
                pass
            case _:
                raise InputError('a jBPM definition is {"release": "GROUP:ARTIFACT:VERSION", "process": "ID"}')
        # A KJAR is Java code, and the server would fetch any that Maven can resolve, other tenants' included.
        if provided is None:
            raise InputError("the engine's operator has named no KJAR for this workflow, so none can be deployed")
        artifact = provided["release"].rpartition(":")[0]
        if (release.rpartition(":")[0], process) != (artifact, provided["process"]):
            raise InputError(
                f"this workflow is {provided['process']} of {artifact}: only the version is yours to choose"
            )

    async def deploy(self, definition: Any) -> None:
        container, process = await self._container(definition["release"]), definition["process"]
        answer = await self.http.send("GET", "queries", "containers", container, "processes", "definitions", process)
        if answer.status == 404:
            raise InputError(f"{definition['release']} has no process {quote(process)}")
        answer.expect(200)

    def check_variables(self, variables: Variables) -> None:
        for key in keys_in(dict(variables)):
            if _JAVA_CLASS.fullmatch(key) and key != "java.util.Date":
                raise InputError(f"the key {quote(key)} reads as a Java class, which the engine would instantiate")

    def keeps_name(self, result: str) -> bool:
        """BPMN maps a result to any variable, and KIE Server does not say which. The operator can."""
        return result in self._plain_results

    def variable_of_signal(self, signal: str) -> str | None:
        return self._signal_variables.get(signal)

    async def start(
        self, activation_id: str, definition: Any, variables: Variables, vouchers: Sequence[str]
    ) -> tuple[str, State]:
        try:
            container = await self._container(definition["release"])
        except EngineError as error:
            error.had_no_effect = True
            raise
        body = {**variables, VOUCHERS_VARIABLE: vouchers} if vouchers else variables
        path = ("containers", container, "processes", definition["process"], "instances", "correlation", activation_id)
        answer = await self.http.send("POST", *path, body=body)
        if answer.status == 500 and answer.text.startswith(('"Unexpected error', '"Unable to create response')):
            message = "The process failed as it started. Check the variables, then tell the engine's operator."
            raise EngineError(502, "engine_error", message, had_no_effect=True)  # jBPM has rolled it back
        return f"{container}/{int(answer.json(201))}", State.ACTIVE

    async def find(self, activation_id: str) -> str | None:
        for page in itertools.count():
            query = {"status": list(_STATES), "page": page, "pageSize": 500}
            rows = (await self.http.send("GET", "queries", "processes", "instances", query=query)).json()
            if not rows["process-instance"]:
                break
            for row in rows["process-instance"]:
                if row["correlation-key"] == activation_id:
                    return f"{row['container-id']}/{row['process-instance-id']}"
        return None

    async def state(self, instance: Instance) -> State:
        row = await self._row(instance)
        return State.ABORTED if row is None else _STATES[row["process-instance-state"]]

    async def report(self, instance: Instance) -> Report | None:
        if (row := await self._row(instance)) is None:
            return None
        nodes = (*_query(instance), "nodes", "instances")
        active = (await self.http.send("GET", *nodes, query={"activeOnly": "true", **_EVERY_ROW})).json()
        left = (await self.http.send("GET", *nodes, query={"completedOnly": "true", **_EVERY_ROW})).json()
        # A node in a loop has many rows. Like a Ruote step, it shows once, in its latest state.
        steps = {node["node-id"]: Step(name=_step_name(node), state="completed") for node in _steps(left)}
        steps |= {node["node-id"]: Step(name=_step_name(node), state="active") for node in _steps(active)}
        live = await self.http.send("GET", *_live(instance), "variables")
        variables = await self._result(instance, row) if live.status == 404 else live.json()
        return Report(list(steps.values()), {k: v for k, v in variables.items() if k != VOUCHERS_VARIABLE})

    async def abort(self, instance: Instance) -> bool:
        if await self._row(instance) is None:
            return False
        answer = await self.http.send("DELETE", *_live(instance))
        if answer.status != 404:
            answer.expect(204)
        return answer.status == 204

    async def tasks(self, instance: Instance) -> list[Task]:
        human, items = await asyncio.gather(
            self.http.send("GET", "queries", "tasks", "instances", "process", _number(instance), query=_EVERY_ROW),
            self.http.send("GET", *_live(instance), "workitems"),
        )
        tasks = [Task(id=f"task-{row['task-id']}", name=row["task-name"]) for row in human.json()["task-summary"] or ()]
        for row in () if items.status == 404 else items.json()["work-item-instance"] or ():
            if row["work-item-name"] != "Human Task":  # those are listed above, and must be completed as tasks
                tasks.append(Task(id=f"item-{row['work-item-id']}", name=row["work-item-name"]))
        return tasks

    async def complete(self, instance: Instance, task_id: str, variables: Variables) -> bool:
        # KIE's task ids are global: the route below would complete another tenant's task just as well.
        if task_id not in [task.id for task in await self.tasks(instance)]:
            return False
        kind, _, number = task_id.partition("-")
        if kind == "task":
            path = ("containers", _container_of(instance), "tasks", number, "states", "completed")
            answer = await self.http.send("PUT", *path, body=variables, query={"auto-progress": "true"})
        else:
            answer = await self.http.send("PUT", *_live(instance), "workitems", number, "completed", body=variables)
        if answer.status in (403, 404) and task_id not in [task.id for task in await self.tasks(instance)]:
            return False  # someone else was quicker
        answer.expect(201)
        return True

    async def signals(self, instance: Instance) -> list[str]:
        answer = await self.http.send("GET", *_live(instance), "signals")
        return [] if answer.status == 404 else [name for name in answer.json() if name]  # a timer shows as null

    async def signal(self, instance: Instance, name: str, value: Any) -> None:
        (await self.http.send("POST", *_live(instance), "signal", name, body=value)).expect(200)

    async def _container(self, release: str) -> str:
        """The id of the release's container, which is created if the server does not have it."""
        group, artifact, version = release.split(":")
        container = f"{artifact}_{version}_{hashlib.sha256(release.encode()).hexdigest()[:8]}"
        status = await self._status(container)
        if status == "FAILED":  # left by an attempt made before the release was published
            (await self.http.send("DELETE", "containers", container)).expect(200)
        elif status is not None:
            return container
        body = {
            "container-id": container,
            "release-id": {"group-id": group, "artifact-id": artifact, "version": version},
        }
        answer = await self.http.send("PUT", "containers", container, body=body)
        if answer.status != 400:
            answer.expect(201)
        elif (status := await self._status(container)) in (None, "FAILED"):  # otherwise another request made it
            if status is not None:
                await self.http.send("DELETE", "containers", container)
            raise InputError(f"the engine cannot deploy {release}: check that this version is published")
        return container

    async def _status(self, container: str) -> str | None:
        outcome = (await self.http.send("GET", "containers", container)).json()  # 200 for an unknown one too
        return str(outcome["result"]["kie-container"]["status"]) if outcome["type"] == "SUCCESS" else None

    async def _row(self, instance: Instance) -> Any:
        answer = await self.http.send("GET", *_query(instance))
        if answer.status == 404 and "Could not find process instance" in answer.text:
            return None
        row = answer.json()
        # A server whose database was reset counts from 1 again, and the number is then someone else's.
        return row if row["correlation-key"] == instance.id else None

    async def _result(self, instance: Instance, row: Variables) -> Variables:
        """A finished instance's variables. The audit log has only strings, cut at 255 characters."""
        logged = (await self.http.send("GET", *_query(instance), "variables", "instances")).json()["variable-instance"]
        definition = await self.http.send(
            "GET", "containers", _container_of(instance), "processes", "definitions", row["process-id"]
        )
        declared = (definition.json()["processVariables"] if definition.status == 200 else None) or {}
        return {
            entry["name"]: _restore(entry["name"], entry["value"] or "", declared, instance.variables)
            for entry in logged
        }


def _restore(name: str, text: str, declared: Variables, known: Variables) -> Any:
    """The value that the audit log wrote as `text`: one seen before, one of the declared type, or the text."""
    if name in known and _java_text(known[name])[:_AUDIT_LENGTH] == text:
        return known[name]
    if parse := _SCALARS.get(str(declared.get(name)).removeprefix("java.lang.")):
        with suppress(ValueError, KeyError):
            if text not in ("NaN", "Infinity", "-Infinity"):
                return parse(text) if text else None
    # A task's result, or a signal's, may have been mapped to a variable of another name.
    if len(text) == _AUDIT_LENGTH or text.startswith(("{", "[")):
        return next((value for value in known.values() if _java_text(value)[:_AUDIT_LENGTH] == text), text)
    return text


def _java_text(value: Any, null: str = "") -> str:
    match value:
        case dict():
            return f"{{{', '.join(f'{key}=' + _java_text(member, 'null') for key, member in value.items())}}}"
        case list():
            return f"[{', '.join(_java_text(member, 'null') for member in value)}]"
        case bool():
            return "true" if value else "false"
    return null if value is None else str(value)


def _container_of(instance: Instance) -> str:
    return instance.ref.rpartition("/")[0]


def _number(instance: Instance) -> str:
    return instance.ref.rpartition("/")[2]


def _live(instance: Instance) -> tuple[str, ...]:
    return ("containers", _container_of(instance), "processes", "instances", _number(instance))


def _query(instance: Instance) -> tuple[str, ...]:
    return ("queries", "processes", "instances", _number(instance))


def _steps(page: Variables) -> list[Variables]:
    return [node for node in page["node-instance"] or () if node["node-type"] not in _NOT_STEPS]


def _step_name(node: Variables) -> str:
    return str(node["node-name"] or node["node-id"])


ADAPTER = Jbpm
