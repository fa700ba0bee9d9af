"""The adapter for Ruote, through ruote-kit."""

import time
from collections.abc import Mapping, Sequence
from itertools import takewhile
from typing import Any

import structlog

from perpro import InputError, State, Task
from perpro._core.errors import quote
from perpro._files.settings import Name
from perpro_gateway.adapters.contract import (
    VOUCHERS_VARIABLE,
    Adapter,
    EngineSettings,
    Glance,
    Instance,
    News,
    Report,
    Variables,
)
from perpro_gateway.adapters.engine_http import EngineHttp
from perpro_gateway.adapters.ruote import changes, launches, progress, trees
from perpro_gateway.adapters.ruote.attributes import ENGINE_FIELDS
from perpro_gateway.adapters.ruote.definitions import checked_definition
from perpro_gateway.adapters.ruote.kit import ENDING, Document, Kit, found, is_result
from perpro_gateway.adapters.ruote.legacy_processes import refuse_misread
from perpro_gateway.adapters.ruote.numbers import boxed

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
        self._kit = Kit(http)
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
            "definition": trees.launch_text(tree, launches.revision_for(activation_id)),
            "fields": boxed(dict(variables)),
            # Process variables, unlike fields, are in no workitem and out of a definition's reach.
            "variables": {VOUCHERS_VARIABLE: vouchers} if vouchers else {},
        }
        return str((await self.http.send("POST", "processes", body=launch)).json(201)["launched"]), State.PENDING

    async def find(self, activation_id: str) -> str | None:
        return await launches.find(self.http, activation_id)

    async def state(self, instance: Instance) -> State:
        return await progress.state_of(self._kit, instance)

    async def report(self, instance: Instance) -> Report | None:
        return (await progress.state_and_report(self._kit, instance))[1]

    async def look(self, instance: Instance) -> tuple[State, Report | None]:
        state, report = await progress.state_and_report(self._kit, instance)
        return state, None if state in (State.COMPLETED, State.ABORTED) else report

    async def news(self, cursor: str) -> News:
        return await changes.news(self.http, cursor)

    async def glance(self, instances: Sequence[Instance]) -> Mapping[str, Glance] | None:
        return await changes.glance(self.http, instances)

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
        process = await self._kit.process(instance.ref)
        if process is None:
            return True
        if instance.state is not State.ABORTED:
            for workitem in filter(is_result, await self._kit.parts("workitems", instance.ref)):
                await self._proceed(workitem, {})
            await self.resume(instance)  # a pause that came too late would hold it for ever
        elif process["errors"] and process["root_expression_state"] in ENDING:
            # A participant that fails to cancel holds up a cancel, but not a kill.
            found(await self.http.send("DELETE", "processes", instance.ref, query={"_kill": 1}))
        return False

    async def pause(self, instance: Instance) -> bool:
        return found(await self.http.send("PUT", "processes", instance.ref, body={"state": "paused"})) is not None

    async def resume(self, instance: Instance) -> bool:
        return found(await self.http.send("PUT", "processes", instance.ref, body={"state": "resuming"})) is not None

    async def tasks(self, instance: Instance) -> list[Task]:
        workitems = await self._kit.parts("workitems", instance.ref)
        return [Task(id=_task_id(item), name=item["participant_name"]) for item in workitems if not is_result(item)]

    async def complete(self, instance: Instance, task_id: str, variables: Variables) -> bool:
        fields = boxed(dict(variables))
        if fields:
            process = await self._kit.process(instance.ref)
            if process is None:
                return False
            if trees.COMPILED not in process["original_tree"][1]:
                refuse_misread(fields, process["original_tree"])
        for workitem in await self._kit.parts("workitems", instance.ref):
            if _task_id(workitem) == task_id and not is_result(workitem):
                return await self._proceed(workitem, fields)
        return False

    async def _proceed(self, workitem: Document, variables: Variables) -> bool:
        body = {"fields": {**workitem["fields"], **variables}, "_proceed": "1"}  # fields replace, so merge here
        return found(await self.http.send("PUT", "workitems", workitem["fei"], body=body)) is not None


def _task_id(workitem: Document) -> str:
    return "-".join(workitem["fei"].split("!")[:2])
