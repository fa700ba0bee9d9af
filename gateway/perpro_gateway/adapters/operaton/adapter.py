"""The adapter for Operaton and for Camunda 7, which have the same REST API.

A caller's text travels only as the name or the typed value of a variable, in a JSON body. It is never part of a
path or a query, where the engine would split it, match it as a pattern or evaluate it.
"""

import asyncio
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, Literal
from xml.etree import ElementTree

import structlog
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from perpro import InputError, State, Step, Task
from perpro._core.encoding import dump_exact
from perpro._core.errors import quote
from perpro._files.settings import Name
from perpro_gateway.adapters.contract import (
    VOUCHERS_VARIABLE,
    BpmnAdapter,
    BpmnSettings,
    Glance,
    Instance,
    News,
    Report,
    Variables,
)
from perpro_gateway.adapters.engine_http import Answer, EngineError, EngineHttp
from perpro_gateway.adapters.event_log import news_from
from perpro_gateway.adapters.operaton import queries, values
from perpro_gateway.adapters.operaton.faults import CLASH, clashed, fault_in, undone
from perpro_gateway.adapters.operaton.queries import MARK, state_of
from perpro_gateway.adapters.operaton.values import Row
from perpro_gateway.adapters.searches import Refusals, RefusedError
from perpro_gateway.http.problems import not_found

_log = structlog.get_logger()

_NOT_STEPS = re.compile(r"start\w*event|endevent|gateway|boundary|multiinstancebody", re.IGNORECASE)
_ATTEMPTS = 4


class OperatonSettings(BpmnSettings):
    variables: list[Name] | None = None
    """If set, the only names that starts and task results may have."""


class _Definition(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)

    process: str = Field(pattern=r"^\w[\w.-]*$")
    version: int | None = Field(None, ge=1, lt=1 << 31)
    tenant_id: str | None = Field(None, pattern=r"^[^,]+$")


class Operaton(BpmnAdapter):
    Settings = OperatonSettings
    actions = BpmnAdapter.actions | {"pause", "resume"}

    def __init__(self, settings: OperatonSettings, http: EngineHttp) -> None:
        super().__init__(settings, http)
        self._settable = settings.variables
        self._refusals = Refusals()

    async def ping(self) -> None:
        (await self.http.send("GET", "version")).json()["version"]

    def check_definition(self, definition: Any, provided: Any) -> None:
        chosen = _parse(definition)
        # BPMN can hold code, and the engine's other processes belong to other workflows.
        if provided is None:
            raise InputError("the engine's operator has named no process for this workflow, so none can be deployed")
        offered = _parse(provided)
        if (chosen.process, chosen.tenant_id) != (offered.process, offered.tenant_id):
            fixed = dump_exact(offered.model_dump(exclude={"version"}, exclude_none=True))
            raise InputError(f"this workflow is {fixed}: only the version is yours to choose")

    async def deploy(self, definition: Any) -> None:
        await self._definition_id(_parse(definition))

    def check_variables(self, variables: Variables) -> None:
        values.check_variables(variables)

    async def start(
        self, activation_id: str, definition: Any, variables: Variables, vouchers: Sequence[str]
    ) -> tuple[str, State]:
        self._check_settable(variables)
        definition_id = await self._definition_id(_parse(definition))
        own = {MARK: activation_id} | ({VOUCHERS_VARIABLE: dump_exact(vouchers).encode()} if vouchers else {})
        path = ("process-definition", definition_id, "start")
        answer = await self._give(path, {**variables, **own}, businessKey=activation_id)
        if fault_in(answer, 500) is not None and await self.find(activation_id) is None:
            raise undone(answer, "as it started")
        return answer.json()["id"], State.ACTIVE

    async def find(self, activation_id: str) -> str | None:
        marks = await self._marks(variableValue=activation_id)
        # A process may pass all its variables on, to one that it calls or starts.
        roots = [mark for mark in marks if mark["processInstanceId"] == mark["rootProcessInstanceId"]]
        return min(roots, key=lambda mark: mark["createTime"])["processInstanceId"] if roots else None

    async def state(self, instance: Instance) -> State:
        row = await self._row(instance)
        state = state_of(row)
        return State.FAILED if state is State.ACTIVE and await self._has_incident(instance) else state

    async def report(self, instance: Instance) -> Report | None:
        return await self._report(instance, await self._has_incident(instance))

    async def look(self, instance: Instance) -> tuple[State, Report | None]:
        if (state := state_of(await self._row(instance))) in (State.COMPLETED, State.ABORTED):
            return state, None
        has_incident = await self._has_incident(instance)
        report = await self._report(instance, has_incident)
        return State.FAILED if has_incident and state is State.ACTIVE else state, report

    async def news(self, cursor: str) -> News | None:
        steps, incidents = partial(queries.steps, self.http), partial(queries.incidents, self.http)
        with self._refusals.tolerated():
            return await news_from(partial(queries.ends, self.http), cursor, steps=steps, incidents=incidents)
        return None

    async def glance(self, instances: Sequence[Instance]) -> Mapping[str, Glance] | None:
        with self._refusals.tolerated():
            return await queries.glance(self.http, instances)
        return None

    async def abort(self, instance: Instance) -> bool:
        if not await self._is_running(instance):
            return False
        # An output mapping would look for results that a cancelled step does not have, and fail the abort.
        path, query = ("process-instance", instance.ref), {"skipIoMappings": "true"}
        answer = await self._insist("DELETE", *path, query=query)
        # A listener may throw on a caller's value, and no value may take away the right to abort.
        if any(fault_in(answer, status) is not None for status in (400, 404, 500)) and await self._is_running(instance):
            _log.warning("the engine undid an abort, which is repeated without listeners", activation=instance.id)
            answer = await self._insist("DELETE", *path, query=query | {"skipCustomListeners": "true"})
            if fault_in(answer, 500) is not None and await self._is_running(instance):
                message = "The engine failed on this abort, even without the process's listeners. Tell its operator."
                raise EngineError(502, "engine_error", message, had_no_effect=True)
        if fault_in(answer, 404) is not None:
            return False
        answer.expect(204)
        return True

    async def pause(self, instance: Instance) -> bool:
        return await self._suspend(instance, suspended=True)

    async def resume(self, instance: Instance) -> bool:
        return await self._suspend(instance, suspended=False)

    async def tasks(self, instance: Instance) -> list[Task]:
        rows = await self._of_family(instance, "task", sortBy="created", sortOrder="asc")
        return [Task(id=row["id"], name=row["name"] or row["taskDefinitionKey"] or "") for row in rows]

    async def complete(self, instance: Instance, task_id: str, variables: Variables) -> bool:
        self._check_settable(variables)
        # Task ids are global: the route below would complete another tenant's task just as well.
        if not await self._has_task(instance, task_id):
            return False
        answer = await self._give(("task", task_id, "complete"), variables)
        if (fault := fault_in(answer, 500)) is not None:
            if await self._has_task(instance, task_id):
                raise undone(answer, "on this completion, and is as it was", instance.state)
            if CLASH in fault or fault.startswith(f"Cannot complete task {task_id}: Cannot find task"):
                return False  # someone else was quicker
        answer.expect(204)
        return True

    async def signals(self, instance: Instance) -> list[str]:
        return list(dict.fromkeys(row["eventName"] for row in await self._awaited(instance)))

    async def signal(self, instance: Instance, name: str, value: Any) -> None:
        """Not by POST /message, which starts a new instance if the one that it names has stopped waiting."""
        awaited = next((row for row in await self._awaited(instance) if row["eventName"] == name), None)
        if awaited is None:
            raise not_found("awaited signal")
        if re.search(r"[/\\]", name):
            raise InputError(f"the engine cannot take the message {quote(name)} in a path: have its operator rename it")
        variable = self.variable_of_signal(name) or name
        if values.RESERVED.fullmatch(variable):
            raise InputError(
                f"this message's value would go to {quote(variable)}, which the engine keeps for itself: "
                "have its operator name another variable in signal_variables"
            )
        path = ("execution", awaited["executionId"], "messageSubscriptions", awaited["eventName"], "trigger")
        answer = await self._give(path, {variable: value})
        # A message that interrupts nothing is still awaited once it has arrived, so looking is not enough here.
        if (fault := fault_in(answer, 500) or "").startswith("Cannot trigger message"):
            if any(row["id"] == awaited["id"] for row in await self._awaited(instance)):
                raise undone(answer, "on this signal, and is as it was", instance.state)
            if CLASH in fault or f"Execution with id '{awaited['executionId']}' does not have a sub" in fault:
                raise not_found("awaited signal")
        answer.expect(204)

    def _check_settable(self, names: Iterable[str]) -> None:
        for name in names:
            if self._settable is not None and name not in self._settable:
                raise InputError(f"the engine's operator lets no caller set {quote(name)}: leave it out")

    async def _rows(self, path: str, **query: object) -> list[Row]:
        """A query answers with an empty list for what is gone, so a proxy's 404 is never taken for an end."""
        rows = (await self.http.send("GET", *path.split("/"), query=query)).json()
        if not isinstance(rows, list):
            raise TypeError(f"{path} gave no list")
        return rows

    async def _has_incident(self, instance: Instance) -> bool:
        return bool(await self._rows("incident", processInstanceId=instance.ref, maxResults=1))

    async def _report(self, instance: Instance, has_incident: bool) -> Report | None:
        visits, variables = await asyncio.gather(
            self._rows(
                "history/activity-instance", processInstanceId=instance.ref, sortBy="occurrence", sortOrder="asc"
            ),
            self._rows("history/variable-instance", processInstanceId=instance.ref, deserializeValues="false"),
        )
        if not any(row["name"] == MARK and row["value"] == instance.id for row in variables):
            return None
        # The others are local to a step, a task or a sub-process.
        own = [row for row in variables if row["executionId"] == instance.ref and row["taskId"] is None]
        shown = {
            row["name"]: await values.shown(self.http, row) for row in own if not row["name"].startswith("perpro_")
        }
        failed = await self._failed_steps(instance) if has_incident else {}
        others = [step for step_id, step in _steps(visits).items() if (instance.ref, step_id) not in failed]
        return Report([*others, *failed.values()], shown)

    async def _definition_id(self, chosen: _Definition) -> str:
        version = {"version": chosen.version} if chosen.version else {"latestVersion": "true"}
        tenant = {"tenantIdIn": chosen.tenant_id} if chosen.tenant_id else {"withoutTenantId": "true"}
        for row in await self._rows("process-definition", key=chosen.process, active="true", **version, **tenant):
            return str(row["id"])
        wanted = f"version {chosen.version}" if chosen.version else "latest version"
        raise InputError(
            f"the engine has no {wanted} of the process {quote(chosen.process)}, or has suspended it: "
            "ask its operator to deploy it"
        )

    async def _marks(self, **query: object) -> list[Row]:
        options = {"variableName": MARK, "includeDeleted": "true", "deserializeValues": "false"}
        return await self._rows("history/variable-instance", **options, **query)

    async def _row(self, instance: Instance) -> Row | None:
        """None if the history has been cleaned up, or if the database was reset and the id is now another's."""
        with suppress(RefusedError):
            if (row := await queries.marked_row(self.http, instance)) is not None:
                return row
        rows, marks = await asyncio.gather(
            self._rows("history/process-instance", processInstanceId=instance.ref),
            self._marks(processInstanceId=instance.ref),
        )
        if marks:
            return rows[0] if rows and any(mark["value"] == instance.id for mark in marks) else None
        others = rows or await self._rows("process-instance", processInstanceIds=instance.ref)
        if any(row["businessKey"] == instance.id for row in others):
            message = (
                "The engine shows too little history. Tell its operator that the level must be audit or full, "
                "and that the gateway's account must be allowed to read it."
            )
            raise EngineError(502, "engine_error", message)
        return None

    async def _is_running(self, instance: Instance) -> bool:
        return (row := await self._row(instance)) is not None and row["endTime"] is None

    async def _family(self, ref: str) -> list[str]:
        """An instance, and those that its call activities are running."""
        children = await self._rows("process-instance", superProcessInstance=ref)
        return [ref, *[member for child in children for member in await self._family(child["id"])]]

    async def _of_family(self, instance: Instance, path: str, **query: object) -> list[Row]:
        members = await self._family(instance.ref)
        return [row for ref in members for row in await self._rows(path, processInstanceId=ref, **query)]

    async def _failed_steps(self, instance: Instance) -> dict[tuple[str, str], Step]:
        """By instance and step, callers first. A failed job is rolled back, so its steps are not in the history."""
        steps: dict[tuple[str, str], Step] = {}
        names: dict[str, dict[str, str]] = {}
        for row in await self._of_family(instance, "incident"):
            step_id = (row.get("failedActivityId") or row["activityId"] or "").removesuffix("#multiInstanceBody")
            if step_id and (definition := row["processDefinitionId"]):
                if definition not in names:
                    names[definition] = await self._step_names(definition)
                name = names[definition].get(step_id) or step_id
                steps[row["processInstanceId"], step_id] = Step(name=name, state="aborted")
        return steps

    async def _step_names(self, definition_id: str) -> dict[str, str]:
        bpmn = (await self.http.send("GET", "process-definition", definition_id, "xml")).json()["bpmn20Xml"]
        try:
            nodes = ElementTree.fromstring(bpmn).iter()  # noqa: S314 (the operator deployed it, and no caller can)
        except ElementTree.ParseError:  # the engine sends it as UTF-8, whatever its encoding
            return {}
        return {node.get("id", ""): node.get("name", "") for node in nodes}

    async def _has_task(self, instance: Instance, task_id: str) -> bool:
        return any(task.id == task_id for task in await self.tasks(instance))

    async def _awaited(self, instance: Instance) -> list[Row]:
        query = {"eventType": "message", "sortBy": "created", "sortOrder": "asc"}
        return await self._of_family(instance, "event-subscription", **query)

    async def _suspend(self, instance: Instance, *, suspended: bool) -> bool:
        """The engine leaves called instances as they are, and one of them may call another meanwhile."""
        if not await self._is_running(instance):
            return False
        done: set[str] = set()
        while members := [ref for ref in await self._family(instance.ref) if ref not in done]:
            body = {"processInstanceIds": members, "suspended": suspended}
            (await self._insist("PUT", "process-instance", "suspended", body=body)).expect(204)
            done.update(members)
            if not suspended:  # whatever starts from now on is active anyway
                break
        return True

    async def _insist(self, method: str, *path: str, **options: Any) -> Answer:
        """For an order that is safe to repeat, and that a busy instance's own jobs may get in the way of."""
        for _ in range(_ATTEMPTS):
            answer = await self.http.send(method, *path, **options)
            if CLASH not in (fault_in(answer, 500) or ""):
                return answer
        raise clashed()

    async def _give(self, path: Sequence[str], variables: Variables, **members: str) -> Answer:
        """An engine without the plugin Spin refuses the type Json before it acts, and gets files instead."""
        for has_spin in (True, False):
            typed = {name: values.typed(value, has_spin=has_spin) for name, value in variables.items()}
            answer = await self.http.send("POST", *path, body={"variables": typed, **members})
            if not (fault_in(answer, 400) or "").endswith("Unsupported value type 'Json'"):
                break
        return answer


def _parse(definition: Any) -> _Definition:
    try:
        return _Definition.model_validate(definition)
    except ValidationError:
        raise InputError(
            'an Operaton definition is {"process": "KEY"}, and may add "version": NUMBER and "tenant_id": "ID"'
        ) from None


def _steps(visits: Iterable[Row]) -> dict[str, Step]:
    """A step that is visited many times shows once: as active if any visit is, and otherwise as the last one ended."""
    steps: dict[str, Step] = {}
    for visit in visits:
        earlier = steps.get(step_id := visit["activityId"])
        if not _NOT_STEPS.search(visit["activityType"]) and not (earlier and earlier.state == "active"):
            steps[step_id] = Step(name=visit["activityName"] or step_id, state=_step_state(visit))
    return steps


def _step_state(visit: Row) -> Literal["active", "completed", "aborted"]:
    if visit["endTime"] is None:
        return "active"
    return "aborted" if visit["canceled"] else "completed"
