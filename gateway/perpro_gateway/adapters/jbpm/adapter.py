"""The adapter for jBPM 7, through KIE Server.

A definition names a process in a KJAR that the server can resolve. Each release gets one container,
shared by all who use it. A working one is never disposed of, since that would abort its instances.
"""

import asyncio
import re
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from perpro import InputError, State, Step, Task
from perpro._core.errors import quote
from perpro_gateway.adapters.contract import (
    VOUCHERS_VARIABLE,
    BpmnAdapter,
    BpmnSettings,
    Glance,
    Instance,
    News,
    Report,
    Variables,
    rolled_back,
)
from perpro_gateway.adapters.engine_http import Answer, EngineError, EngineHttp, despite_bad_answers
from perpro_gateway.adapters.event_log import news_from
from perpro_gateway.adapters.jbpm import queries, values
from perpro_gateway.adapters.jbpm.container_watch import ContainerWatch
from perpro_gateway.adapters.jbpm.containers import Containers, container_id, release_of
from perpro_gateway.adapters.jbpm.refs import container_of, number_of, ref_of, state_of
from perpro_gateway.adapters.jbpm.variable_log import restored
from perpro_gateway.adapters.searches import Refusals
from perpro_gateway.http.problems import not_found

_ENDED = (State.COMPLETED, State.ABORTED)
_RELEASE = re.compile(r"(\w[\w.-]*):(\w[\w.-]*):(\d[\w.-]*)", re.ASCII)
_NOT_STEPS = ("StartNode", "EndNode", "Split", "Join", "BoundaryEventNode")
_NOT_SHOWN = re.compile(r"perpro_.*|initiator", re.DOTALL)  # the initiator is the gateway's own account
_SCOPE = re.compile(r"^(?:\d+:)+")  # the log names a sub-process's own variable like 2:item
_EVERY_ROW = {"pageSize": 0}  # the default is 10, with no hint that there are more


class Jbpm(BpmnAdapter):
    usual_user = "kieserver"

    def __init__(self, settings: BpmnSettings, http: EngineHttp) -> None:
        super().__init__(settings, http)
        self._containers = Containers(http, settings.timeout)
        self._watch = ContainerWatch(http, self._containers, self._release_in)
        self._refusals = Refusals()
        self._declared: dict[tuple[str, str], values.Types] = {}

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
        release, process = definition["release"], definition["process"]
        await self._containers.make(container := container_id(release), release)
        answer = await self.http.send("GET", "queries", "containers", container, "processes", "definitions", process)
        if answer.status == 404:
            raise InputError(f"{release} has no process {quote(process)}")
        answer.expect(200)

    def check_variables(self, variables: Variables) -> None:
        values.check_variables(variables)

    async def start(
        self, activation_id: str, definition: Any, variables: Variables, vouchers: Sequence[str]
    ) -> tuple[str, State]:
        container, process = container_id(definition["release"]), definition["process"]
        try:
            await self._containers.make(container, definition["release"])
            types = await self._types(container, process, fresh=True)
        except EngineError as error:
            error.had_no_effect = True
            raise
        values.check_start(variables, types)
        body = values.all_to_java(variables, types)
        body |= {VOUCHERS_VARIABLE: vouchers} if vouchers else {}
        path = ("processes", process, "instances", "correlation", activation_id)
        answer = await self._send(container, "POST", *path, body=body)
        _check_rollback(answer, "as it started")
        return f"{container}/{int(answer.json(201))}", State.ACTIVE

    async def find(self, activation_id: str) -> str | None:
        path = ("queries", "processes", "instances", "correlation", activation_id)
        for row in (await self.http.send("GET", *path, query=_EVERY_ROW)).json()["process-instance"]:
            if row["correlation-key"] == activation_id:  # the keys of its child instances start with it
                return ref_of(row)
        return None

    async def state(self, instance: Instance) -> State:
        row = await self._row(instance)
        return State.ABORTED if row is None else state_of(row)

    async def report(self, instance: Instance) -> Report | None:
        if (row := await self._row(instance)) is None:
            return None
        return await self._report(instance, row, await self._steps(instance))

    async def look(self, instance: Instance) -> tuple[State, Report | None]:
        steps = await self._steps(instance)  # first, so that a completed step never shows without its results
        path = ("containers", container_of(instance), "processes", "instances", number_of(instance))
        whole = await self.http.send("GET", *path, query={"withVars": "true"})
        # It fails in the same way for an unknown instance, a lost container and a variable that is not JSON.
        row = _own(instance, whole.json()) if whole.status == 200 else await self._row(instance)
        if (state := State.ABORTED if row is None else state_of(row)) in _ENDED:
            return state, None
        return state, await self._report(instance, row, steps, row["process-instance-variables"])

    async def news(self, cursor: str) -> News | None:
        with self._refusals.tolerated():
            await self._watch.restore_lost()
            return await news_from(partial(queries.ends, self.http), cursor)
        return None

    async def glance(self, instances: Sequence[Instance]) -> Mapping[str, Glance] | None:
        self._watch.expect(map(container_of, instances))
        with self._refusals.tolerated():
            return await queries.glance(self.http, instances)
        return None

    async def abort(self, instance: Instance) -> bool:
        if await self._row(instance) is None:
            return False
        answer = await self._send_live(instance, "DELETE")
        if _has_ended(answer):
            return False
        answer.expect(204)
        return True

    async def tasks(self, instance: Instance) -> list[Task]:
        human, items = await asyncio.gather(
            self.http.send("GET", "queries", "tasks", "instances", "process", number_of(instance), query=_EVERY_ROW),
            self._send_live(instance, "GET", "workitems"),
        )
        tasks = [
            Task(id=f"task-{row['task-id']}", name=row["task-name"] or "") for row in human.json()["task-summary"] or ()
        ]
        for row in () if _has_ended(items) else items.json()["work-item-instance"] or ():
            if row["work-item-name"] != "Human Task":  # those are listed above, and must be completed as tasks
                tasks.append(Task(id=f"item-{row['work-item-id']}", name=row["work-item-name"]))
        return tasks

    async def complete(self, instance: Instance, task_id: str, variables: Variables) -> bool:
        # KIE's task ids are global: the route below would complete another tenant's task just as well.
        task = await self._task(instance, task_id)
        if task is None or (row := await self._row(instance)) is None:
            return False
        body = await self._results(instance, row["process-id"], task, variables)
        kind, _, number = task_id.partition("-")
        if kind == "task":
            path = ("tasks", number, "states", "completed")
            answer = await self._send(container_of(instance), "PUT", *path, body=body, query={"auto-progress": "true"})
        else:
            answer = await self._send_live(instance, "PUT", "workitems", number, "completed", body=body)
        if (answer.status in (403, 404) or _is_rolled_back(answer)) and await self._task(instance, task_id) is None:
            return False  # someone else was quicker
        _check_rollback(answer, "on this completion, and is as it was")
        answer.expect(201)
        return True

    async def signals(self, instance: Instance) -> list[str]:
        answer = await self._send_live(instance, "GET", "signals")
        names = [] if _has_ended(answer) else answer.json()
        return [name for name in names if name and not values.is_engine_event(name)]  # a timer shows as null

    async def signal(self, instance: Instance, name: str, value: Any) -> None:
        values.check_signal(name)
        row = await self._row(instance)
        declared = await self._types(container_of(instance), row["process-id"], fresh=True) if row else {}
        known = self.variable_of_signal(name)
        kind = declared.get(known) if known else None
        if known:
            values.check_mapped({known: value}, declared, declared, [known])
        else:
            values.check_mapped({"value": value}, {}, declared, ())
        answer = await self._send_live(instance, "POST", "signal", name, body=values.to_java(value, kind))
        if _has_ended(answer):
            raise not_found("awaited signal")
        _check_rollback(answer, "on this signal, and is as it was")
        answer.expect(200)

    def _release_in(self, container: str) -> str | None:
        return release_of(container, (definition["release"] for definition in self.definitions.values()))

    async def _send(self, container: str, method: str, *path: object, **options: Any) -> Answer:
        return await self._containers.send(container, self._release_in(container), method, *path, **options)

    async def _send_live(self, instance: Instance, method: str, *path: object, body: Any = None) -> Answer:
        path = ("processes", "instances", number_of(instance), *path)
        return await self._send(container_of(instance), method, *path, body=body)

    async def _row(self, instance: Instance) -> Any:
        answer = await self.http.send("GET", *_query(instance))
        return None if _has_ended(answer) else _own(instance, answer.json())

    async def _task(self, instance: Instance, task_id: str) -> Task | None:
        return next((task for task in await self.tasks(instance) if task.id == task_id), None)

    async def _types(self, container: str, process: str, *, fresh: bool = False) -> values.Types:
        """The process's declared variables. An operator can update a container, so a check asks for `fresh` ones."""
        if fresh or (container, process) not in self._declared:
            answer = await self._send(container, "GET", "processes", "definitions", process)
            self._declared[container, process] = values.simple_names(answer.json()["processVariables"])
        return self._declared[container, process]

    async def _results(self, instance: Instance, process: str, task: Task, results: Variables) -> Variables:
        """The body that completes a task. A result is taken to have its output's type, or else its namesake's."""
        declared = await self._types(container_of(instance), process, fresh=True)
        outputs: dict[str, str] = {}
        if task.id.startswith("task-"):
            path = ("processes", "definitions", process, "tasks", "users")
            for row in (await self._send(container_of(instance), "GET", *path)).json()["task"] or ():
                outputs |= values.simple_names(row["taskOutputMappings"]) if row["task-name"] == task.name else {}
        # An output that declares no type is listed as a String.
        types = {**declared, **{name: kind for name, kind in outputs.items() if kind not in ("String", "Object")}}
        if "ActorId" in results:
            raise InputError("jBPM sets the result 'ActorId' itself: leave it out")
        values.check_mapped(results, types, declared, self.plain_results)
        await self._refuse_clearing(instance, outputs.keys() & declared.keys() - results.keys() - {"ActorId"})
        return values.all_to_java(results, types)

    async def _refuse_clearing(self, instance: Instance, left_out: set[str]) -> None:
        """jBPM clears the variable of a result that is left out, which the sidecar took for no change.

        To fill in the present value instead would send a result that nobody checked, and perhaps a stale one.
        """
        for entry in await self._log(instance) if left_out else ():
            if entry["value"] and (name := _SCOPE.sub("", entry["name"])) in left_out:
                raise InputError(f"jBPM would clear {quote(name)}, since it is left out: send its value, or null")

    async def _log(self, instance: Instance) -> list[Variables]:
        """The latest entry for each variable."""
        answer = await self.http.send("GET", *_query(instance), "variables", "instances")
        return answer.json()["variable-instance"] or []

    async def _steps(self, instance: Instance) -> list[Step]:
        nodes = (*_query(instance), "nodes", "instances")
        active = (await self.http.send("GET", *nodes, query={"activeOnly": "true", **_EVERY_ROW})).json()
        left = (await self.http.send("GET", *nodes, query={"completedOnly": "true", **_EVERY_ROW})).json()
        # A node in a loop has many rows. Like a Ruote step, it shows once, in its latest state.
        steps = {node["node-id"]: Step(name=_step_name(node), state="completed") for node in _steps_in(left)}
        steps |= {node["node-id"]: Step(name=_step_name(node), state="active") for node in _steps_in(active)}
        return list(steps.values())

    async def _report(
        self, instance: Instance, row: Variables, steps: list[Step], live: Variables | None = None
    ) -> Report:
        """`live` holds the variables in KIE's JSON, if they have been read already."""
        types: values.Types = {}
        with despite_bad_answers():  # an end must get on record even if its KJAR is gone
            types = await self._types(container_of(instance), row["process-id"])
        if not (has_ended := state_of(row) in _ENDED) and live is None:
            answer = await self._send_live(instance, "GET", "variables")
            has_ended = _has_ended(answer)
            live = None if has_ended or _is_unwritable(answer) else answer.json()
        # jBPM drops a variable that is null.
        variables = dict.fromkeys([*instance.variables, *(k for k, v in instance.given if v is None and k in types)])
        if live is not None:
            variables |= values.from_java(live, types, [instance.variables, *(value for _, value in instance.given)])
        else:
            own = [e for e in await self._log(instance) if e["name"] in variables or not _SCOPE.match(e["name"])]
            variables |= {e["name"]: restored(e, types.get(e["name"]), instance) for e in own}
        return Report(steps, {k: v for k, v in variables.items() if not _NOT_SHOWN.fullmatch(k)}, has_ended)


def _own(instance: Instance, row: Any) -> Any:
    """A server whose database was reset counts from 1 again, and the number is then someone else's."""
    return row if row["correlation-key"] == instance.id else None


def _has_ended(answer: Answer) -> bool:
    """Or never was. No other 404 says so: not a missing container's, and not a proxy's."""
    return answer.status == 404 and answer.text.startswith('"Could not find process instance')


def _is_unwritable(answer: Answer) -> bool:
    """One Java object that the server cannot write as JSON fails the whole answer."""
    return answer.status == 500 and "Error marshalling input" in answer.text


def _is_rolled_back(answer: Answer) -> bool:
    return answer.status == 500 and answer.text.startswith(('"Unexpected error', '"Unable to create response'))


def _check_rollback(answer: Answer, when: str) -> None:
    if _is_rolled_back(answer):
        raise rolled_back(when)


def _query(instance: Instance) -> tuple[object, ...]:
    return ("queries", "processes", "instances", number_of(instance))


def _steps_in(page: Variables) -> list[Variables]:
    return [node for node in page["node-instance"] or () if node["node-type"] not in _NOT_STEPS]


def _step_name(node: Variables) -> str:
    return str(node["node-name"] or node["node-id"])
