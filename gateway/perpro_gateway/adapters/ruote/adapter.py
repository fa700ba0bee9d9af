"""The adapter for Ruote, through ruote-kit.

ruote-kit answers 404 for a process that is not launched yet, one that completed and one that was
cancelled. A launched process always stops at a last participant until its result is on record (see
`trees`), so a 404 is never a completion: it means pending until the process has been seen, and
aborted from then on.
"""

import asyncio
import time
from collections.abc import Sequence
from itertools import takewhile
from typing import Any

import structlog

from perpro import InputError, State, Step, Task
from perpro._core.errors import quote
from perpro._files.settings import Name
from perpro_gateway.adapters.contract import VOUCHERS_VARIABLE, Adapter, EngineSettings, Instance, Report, Variables
from perpro_gateway.adapters.engine_http import Answer, EngineHttp
from perpro_gateway.adapters.ruote import trees
from perpro_gateway.adapters.ruote.attributes import ENGINE_FIELDS
from perpro_gateway.adapters.ruote.definitions import checked_definition
from perpro_gateway.adapters.ruote.evaluation import SCRATCH
from perpro_gateway.adapters.ruote.legacy_processes import refuse_misread
from perpro_gateway.adapters.ruote.numbers import boxed, unboxed

_ENDING = ("cancelling", "cancelled", "dying")
_ALL = 1_000_000  # paging past the end repeats items or fails, so one large page it is
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 60.0

_log = structlog.get_logger()


class RuoteSettings(EngineSettings):
    participants: list[Name] | None = None


class Ruote(Adapter):
    Settings = RuoteSettings
    actions = Adapter.actions | {"pause", "resume", "complete"}
    orders_by_http = True

    def __init__(self, settings: RuoteSettings, http: EngineHttp) -> None:
        super().__init__(settings, http)
        self._participants = settings.participants
        self._lingering: dict[str, tuple[float, float]] = {}
        """For each ended process that Ruote still has: when to look again, and the pause after that."""

    async def ping(self) -> None:
        (await self.http.send("GET")).json()["misc"]

    def check_definition(self, definition: Any, provided: Any) -> None:
        trees.launch_tree(checked_definition(definition, self._participants))

    def check_variables(self, variables: Variables) -> None:
        for name, value in variables.items():
            if ENGINE_FIELDS.fullmatch(name):
                raise InputError(f"Ruote uses the name {quote(name)} itself: give the variable another")
            try:
                boxed(value)
            except InputError as error:
                raise InputError(f"the variable {quote(name)} {error}") from None

    def keeps_name(self, result: str) -> bool:
        return True

    async def start(
        self, activation_id: str, definition: Any, variables: Variables, vouchers: Sequence[str]
    ) -> tuple[str, State]:
        tree = trees.launch_tree(checked_definition(definition, self._participants))
        launch = {
            "definition": trees.launch_text(tree, _mark(activation_id)),
            "fields": boxed(dict(variables)),
            # Process variables, unlike fields, are in no workitem and out of a definition's reach.
            "variables": {VOUCHERS_VARIABLE: vouchers} if vouchers else {},
        }
        return str((await self.http.send("POST", "processes", body=launch)).json(201)["launched"]), State.PENDING

    async def find(self, activation_id: str) -> str | None:
        live = (await self.http.send("GET", "processes", query={"limit": _ALL})).json()["processes"]
        return next((p["wfid"] for p in live if p["definition_revision"] == _mark(activation_id)), None)

    async def state(self, instance: Instance) -> State:
        process = await self._get("processes", instance.ref, "process")
        if process is None:
            return State.PENDING if instance.state is State.PENDING else State.ABORTED
        if process["root_expression_state"] in _ENDING:
            return State.ABORTED
        if process["stored_workitems"] and any(map(_is_result, await self._workitems(instance))):
            return State.COMPLETED
        if process["root_expression_state"] == "paused":
            return State.PAUSED
        return State.FAILED if process["errors"] else State.ACTIVE

    async def report(self, instance: Instance) -> Report | None:
        # In this order, a step that ends between the calls shows as active rather than not at all.
        expressions = await self._get("expressions", instance.ref, "expressions")
        process = await self._get("processes", instance.ref, "process")
        if expressions is None or process is None:
            return None
        live = {_expid(expression["fei"]) for expression in expressions}
        steps = [
            Step(name=step.name, state="active" if step.expid in live else "completed")
            for step in trees.steps_of(process["original_tree"])
            if step.expid in live or step.done_variable in process["variables"]
        ]
        fields = await self._fields(instance, expressions)
        return Report(steps, {name: unboxed(value) for name, value in fields.items() if _is_data(name)})

    async def abort(self, instance: Instance) -> bool:
        (await self.http.send("DELETE", "processes", instance.ref)).json()["status"]
        return True

    async def release(self, instance: Instance) -> bool:
        due, pause = self._lingering.get(instance.ref, (0.0, _FIRST_PAUSE))
        if time.monotonic() < due:
            return False
        is_gone = await self._ask_to_end(instance)
        self._forget_lingering(instance.ref)
        if is_gone:
            return True
        if pause < _LONGEST_PAUSE <= 2 * pause:
            _log.warning("Ruote keeps a process that has ended, and any vouchers handed to it", wfid=instance.ref)
        self._lingering[instance.ref] = time.monotonic() + pause, min(2 * pause, _LONGEST_PAUSE)
        return False

    def _forget_lingering(self, ref: str) -> None:
        """Also the oldest entries that are long overdue: another replica has seen those processes go."""
        self._lingering.pop(ref, None)
        long_ago = time.monotonic() - 10 * _LONGEST_PAUSE
        for stale in list(takewhile(lambda old: self._lingering[old][0] < long_ago, self._lingering)):
            del self._lingering[stale]

    async def _ask_to_end(self, instance: Instance) -> bool:
        """True if the process is gone already."""
        if instance.state is State.ABORTED:
            await self.abort(instance)  # again, in case the first crossed with the launch
        process = await self._get("processes", instance.ref, "process")
        if process is None:
            return True
        if instance.state is not State.ABORTED:
            for workitem in filter(_is_result, await self._workitems(instance)):
                await self._proceed(workitem, {})
            await self.resume(instance)  # a pause that came too late would hold it for ever
        elif process["errors"] and process["root_expression_state"] in _ENDING:
            # A participant that fails to cancel holds up a cancel, but not a kill.
            _found(await self.http.send("DELETE", "processes", instance.ref, query={"_kill": 1}))
        return False

    async def pause(self, instance: Instance) -> bool:
        return _found(await self.http.send("PUT", "processes", instance.ref, body={"state": "paused"})) is not None

    async def resume(self, instance: Instance) -> bool:
        return _found(await self.http.send("PUT", "processes", instance.ref, body={"state": "resuming"})) is not None

    async def tasks(self, instance: Instance) -> list[Task]:
        workitems = await self._workitems(instance)
        return [Task(id=_task_id(item), name=item["participant_name"]) for item in workitems if not _is_result(item)]

    async def complete(self, instance: Instance, task_id: str, variables: Variables) -> bool:
        fields = boxed(dict(variables))
        if fields:
            process = await self._get("processes", instance.ref, "process")
            if process is None:
                return False
            if trees.COMPILED not in process["original_tree"][1]:
                refuse_misread(fields, process["original_tree"])
        for workitem in await self._workitems(instance):
            if _task_id(workitem) == task_id and not _is_result(workitem):
                return await self._proceed(workitem, fields)
        return False

    async def _proceed(self, workitem: Variables, variables: Variables) -> bool:
        body = {"fields": {**workitem["fields"], **variables}, "_proceed": "1"}  # fields replace, so merge here
        return _found(await self.http.send("PUT", "workitems", workitem["fei"], body=body)) is not None

    async def _fields(self, instance: Instance, expressions: list[Any]) -> Variables:
        if workitems := await self._workitems(instance):
            return {name: value for workitem in workitems for name, value in workitem["fields"].items()}
        deepest = max(expressions, key=lambda expression: _expid(expression["fei"]).count("_"))
        answer = await self.http.send("GET", "expressions", deepest["fei"])
        if answer.status != 500:
            found = _found(answer)
            fields: Variables = instance.variables if found is None else found["expression"]["applied_workitem"]
        else:  # on Sinatra 3 this route always fails
            errors = await self._get("errors", instance.ref, "errors") or []
            workitems = [error["msg"]["workitem"] for error in errors if "workitem" in error["msg"]]
            fields = workitems[0]["fields"] if workitems else instance.variables
        return fields

    async def _workitems(self, instance: Instance) -> list[Any]:
        return await self._get("workitems", instance.ref, "workitems") or []

    async def _get(self, collection: str, name: str, member: str) -> Any:
        # ruote-kit fails while the worker has removed an expression and not yet its children.
        answer = await self.http.send("GET", collection, name)
        for pause in (0, 0.05, 0.2, 0.5):
            if answer.status == 500:
                await asyncio.sleep(pause)
                answer = await self.http.send("GET", collection, name)
        document = _found(answer)
        return None if document is None else document[member]


def _found(answer: Answer) -> Any:
    """The reply, or None for ruote-kit's own 404. A proxy's 404 must not pass for a process that is gone."""
    if answer.status == 404 and answer.json(404)["http_error"]["code"] == 404:
        return None
    return answer.json()


def _mark(activation_id: str) -> str:
    return f"perpro-{activation_id}"


def _expid(fei: str) -> str:
    return fei.partition("!")[0]


def _is_data(name: str) -> bool:
    return name != SCRATCH and not ENGINE_FIELDS.fullmatch(name)


def _is_result(workitem: Variables) -> bool:
    return _expid(workitem["fei"]) == trees.RESULT_EXPID


def _task_id(workitem: Variables) -> str:
    return "-".join(workitem["fei"].split("!")[:2])
