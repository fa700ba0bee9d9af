"""One process instance, with the audit log that outlives it."""

import copy
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from SpiffWorkflow import TaskState
from SpiffWorkflow.bpmn import BpmnEvent, BpmnWorkflow
from SpiffWorkflow.bpmn.specs.event_definitions import SignalEventDefinition
from SpiffWorkflow.bpmn.specs.event_definitions.timer import TimerEventDefinition

from perpro_engines.jbpm import java, scripts
from perpro_engines.jbpm.definition import TIMER_MARK, Definition, Node
from perpro_engines.jbpm.scripts import ProcessError

ACTIVE, COMPLETED, ABORTED = 1, 2, 3

_AUDIT_LENGTH = 255
_MAX_STEPS_WITHOUT_WAITING = 500
_PRUNE_ABOVE = 200
_ROLLED_BACK = ("state", "variables", "variable_log", "visits", "node_log")


def now_ms() -> int:
    return time.time_ns() // 1_000_000


@dataclass(eq=False)
class Visit:
    """One stay of a token at a node: a node instance, in jBPM's words."""

    id: int
    node: Node
    spiff_task: Any
    entered: int = field(default_factory=now_ms)
    left: int | None = None
    cancelled: bool = False
    work_item_id: int | None = None
    parameters: dict[str, Any] = field(default_factory=dict)
    task_id: int | None = None
    task_status: str = "Ready"

    @property
    def is_active(self) -> bool:
        return self.left is None and not self.cancelled


@dataclass(frozen=True)
class LoggedValue:
    value: str
    old_value: str
    at: int


@dataclass(eq=False)
class Instance:
    id: int
    container_id: str
    definition: Definition
    initiator: str
    correlation_key: str
    ids: Iterator[int]
    """Hands out the server's work item and task ids."""
    on_move: Callable[["Instance"], None]
    """Called once it has reached its next wait, or its end."""
    state: int = ACTIVE
    started: int = field(default_factory=now_ms)
    ended: int = 0
    variables: dict[str, Any] = field(default_factory=dict)
    variable_log: dict[str, LoggedValue] = field(default_factory=dict)
    visits: dict[object, Visit] = field(default_factory=dict)
    node_log: list[tuple[Visit, bool]] = field(default_factory=list)
    """A row on entry and a row on exit."""

    def start(self, variables: Mapping[str, Any]) -> None:
        typed = dict(variables)
        for name, value in variables.items():
            with suppress(ProcessError):  # at a start, what cannot be converted stays text
                typed[name] = self._typed(name, value)
        self.set_variables({**typed, "initiator": self.initiator})
        self._flow = BpmnWorkflow(self.definition.spec, self.definition.subprocess_specs, script_engine=self)
        self.advance()

    def set_variables(self, variables: Mapping[str, Any]) -> None:
        for name, value in variables.items():
            if value is not None:
                self.variables[name] = value
            elif self.variables.pop(name, None) is None:
                continue
            before = self.variable_log[name].value if name in self.variable_log else ""
            whole = b"" if value is None else java.java_text(value).encode("utf-16-le")
            text = whole[: 2 * _AUDIT_LENGTH].decode("utf-16-le", "surrogatepass").encode(errors="replace").decode()
            self.variable_log[name] = LoggedValue(text, before, now_ms())

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Undo all that the block did to the instance if a step fails."""
        flow = self._flow
        unchanging = [self, self.definition, self.ids, flow.spec, *flow.subprocess_specs.values()]
        specs = [task.task_spec for task in flow.get_tasks()]
        kept = {id(part): part for part in (*unchanging, *specs)}
        visits = {visit: (replace(visit), visit.spiff_task) for visit in self.active_visits()}
        before = {name: copy.copy(getattr(self, name)) for name in _ROLLED_BACK} | {"_flow": copy.deepcopy(flow, kept)}
        try:
            yield
        except ProcessError:
            vars(self).update(before)
            for visit, (was, task) in visits.items():
                vars(visit).update(vars(was), spiff_task=kept[id(task)])
            raise

    def active_visits(self) -> list[Visit]:
        return [visit for visit in self.visits.values() if visit.is_active]

    def awaited_signals(self) -> list[str]:
        return sorted({visit.node.signal for visit in self.active_visits() if visit.node.signal})

    def complete(self, visit: Visit, results: Mapping[str, Any]) -> None:
        """Finish a work item. A result that the node does not map is dropped, and one that is left out is null."""
        self.set_variables({name: self._typed(name, results.get(key)) for key, name in visit.node.outputs.items()})
        visit.task_status = "Completed"
        visit.spiff_task.run()
        self._leave(visit.spiff_task)
        self.advance()

    def signal(self, name: str, value: Any) -> None:
        if listeners := [visit for visit in self.active_visits() if visit.node.signal == name]:
            for visit in listeners:
                converts = visit.node.type == "BoundaryEventNode"
                self.set_variables(
                    {v: self._typed(v, value) if converts else value for v in visit.node.outputs.values()}
                )
            self._flow.send_event(BpmnEvent(SignalEventDefinition(name)))
            self.advance()

    def abort(self) -> None:
        self.state = ABORTED
        for visit in self.active_visits():
            visit.cancelled, visit.task_status = True, "Exited"
        self.on_move(self)

    def next_timer(self) -> float | None:
        """When `advance` may next find a timer due. Spiff gives no plain time for some, such as cycles."""
        moments = [
            visit.spiff_task.internal_data.get("event_value")
            for visit in self.active_visits()
            if visit.node.type in ("TimerNode", "BoundaryEventNode") and not visit.node.signal
        ]
        due = (TimerEventDefinition.parse_time_or_duration(m).timestamp() if isinstance(m, str) else 0 for m in moments)
        return min(due, default=None)

    def advance(self) -> None:
        """Run up to the next wait state."""
        steps = 0

        def before(task: Any) -> None:
            nonlocal steps
            if (steps := steps + 1) > _MAX_STEPS_WITHOUT_WAITING:
                raise ProcessError("the process loops without ever waiting")
            self._enter(task)

        try:
            self._flow.refresh_timers()
            self._flow.do_engine_steps(before, self._leave)
        except Exception as error:  # Spiff raises a bare Exception for a bad duration, among others
            raise ProcessError(str(error)) from None
        for task in self._flow.get_tasks(state=TaskState.READY | TaskState.WAITING | TaskState.STARTED):
            self._enter(task)
        for visit in self.active_visits():
            if visit.spiff_task.state == TaskState.COMPLETED:
                self._leave(visit.spiff_task)
            elif visit.spiff_task.state == TaskState.CANCELLED:
                visit.cancelled, visit.task_status = True, "Exited"
        if self._flow.is_completed():
            self.state = COMPLETED
        elif len(self._flow.tasks) > _PRUNE_ABOVE:
            self._prune()
        self.on_move(self)

    def _typed(self, variable: str, result: Any) -> Any:
        try:
            declared = self.definition.variables.get(variable, "Object")
            return java.converted(result, declared) if isinstance(result, str) else result
        except ValueError as error:
            raise ProcessError(str(error)) from None

    def _prune(self) -> None:
        """Spiff adds to its tree at each turn of a loop, and stops looking 1,000 levels down."""
        for task in list(self._flow.tasks.values()):
            children = task.children
            in_a_row = task.parent is not None and len(children) == 1 and task.id not in self._flow.subprocesses
            if in_a_row and task.state == children[0].state == TaskState.COMPLETED:
                task.parent.children = [children[0] if other is task else other for other in task.parent.children]
                children[0].parent = task.parent
                del self._flow.tasks[task.id]

    def _enter(self, task: Any) -> None:
        node = self.definition.nodes.get(task.task_spec.bpmn_id)  # Spiff adds tasks of its own, with no id
        if node is None or task.id in self.visits:
            return
        visit = self.visits[task.id] = Visit(len(self.visits), node, task)
        self.node_log.append((visit, False))
        if node.type in ("HumanTaskNode", "WorkItemNode"):
            visit.work_item_id = next(self.ids)
            given = node.constants | {
                k: self.variables[name] for k, name in node.inputs.items() if name in self.variables
            }
            scope = self._scope()
            visit.parameters = {k: scripts.fill_in(v, scope) if isinstance(v, str) else v for k, v in given.items()}
        if node.type == "HumanTaskNode":
            visit.task_id = next(self.ids)
            visit.task_status = "Reserved" if len(node.owners) == 1 else "Ready"

    def _leave(self, task: Any) -> None:
        if (visit := self.visits.get(task.id)) and task.state == TaskState.COMPLETED:
            visit.left = now_ms()
            self.node_log.append((visit, True))

    def _scope(self) -> dict[str, Any]:
        return {**dict.fromkeys(self.definition.variables), **self.variables}

    # Spiff calls these two on its script engine.

    def evaluate(self, task: Any, expression: str, external_context: object = None) -> Any:
        if expression.startswith(TIMER_MARK):
            return scripts.interpolate(expression.removeprefix(TIMER_MARK), self._scope())
        return scripts.evaluate(expression, self._scope())

    def execute(self, task: Any, script: str | None, external_context: object = None) -> bool:
        self.set_variables(scripts.execute(script or "", self._scope()))
        return True
