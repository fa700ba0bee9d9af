"""How far one process has got, in as few requests as Ruote allows.

ruote-kit answers 404 for a process that is not launched yet, one that completed and one that was
cancelled. A launched process always stops at a last participant until its result is on record (see
`trees`), so a 404 is never a completion: it means pending until the process has been seen, and
aborted from then on.
"""

from collections.abc import Collection, Sequence

from perpro import State, Step
from perpro_gateway.adapters.contract import Instance, Report, Variables
from perpro_gateway.adapters.ruote import trees
from perpro_gateway.adapters.ruote.attributes import ENGINE_FIELDS
from perpro_gateway.adapters.ruote.evaluation import SCRATCH
from perpro_gateway.adapters.ruote.kit import ENDING, Document, Kit, expid_of, found, is_result
from perpro_gateway.adapters.ruote.numbers import unboxed


async def state_of(kit: Kit, instance: Instance) -> State:
    process = await kit.process(instance.ref)
    may_have_result = process is not None and _may_have_result(process)
    return _state(instance, process, await kit.parts("workitems", instance.ref) if may_have_result else [])


async def state_and_report(kit: Kit, instance: Instance) -> tuple[State, Report | None]:
    # What is live is read before the process, which says what is done. In this order, a step that ends between the
    # calls shows as active rather than not at all.
    workitems = await kit.parts("workitems", instance.ref)
    if len(workitems) == 1:
        if (process := await kit.process(instance.ref)) is None:
            return _state(instance, None, []), None
        if _waits_only_at(process, expid := expid_of(workitems[0])):
            return _state(instance, process, workitems), _report(process, [expid], workitems[0]["fields"])
    expressions = await kit.parts("expressions", instance.ref)
    if not expressions or (process := await kit.process(instance.ref)) is None:
        return _state(instance, None, []), None
    if process["stored_workitems"] != len(workitems):
        workitems = await kit.parts("workitems", instance.ref)
    fields = {name: value for workitem in workitems for name, value in workitem["fields"].items()}
    if not workitems:
        fields = dict(await _fields_between_tasks(kit, instance, expressions))
    return _state(instance, process, workitems), _report(process, set(map(expid_of, expressions)), fields)


def _state(instance: Instance, process: Document | None, workitems: Sequence[Document]) -> State:
    if process is None:
        return State.PENDING if instance.state is State.PENDING else State.ABORTED
    if process["root_expression_state"] in ENDING:
        return State.ABORTED
    if any(map(is_result, workitems)):
        return State.COMPLETED
    if process["root_expression_state"] == "paused":
        return State.PAUSED
    return State.FAILED if process["errors"] else State.ACTIVE


def _may_have_result(process: Document) -> bool:
    if not process["stored_workitems"] or process["root_expression_state"] in ENDING:
        return False
    return not trees.tags_its_end(process["original_tree"]) or trees.RESULT_TAG in process["variables"]


def _waits_only_at(process: Document, expid: str) -> bool:
    """Whether this participant and the expressions around it are all that is live."""
    return bool(
        process["stored_workitems"] == 1
        and process["expressions"] == expid.count("_") + 1
        # Another branch could make up the same numbers, if this one has moved on since its workitem was read.
        and not trees.is_in_a_branch(process["original_tree"], expid)
    )


def _report(process: Document, live: Collection[str], fields: Variables) -> Report:
    variables = process["variables"]
    steps = [
        Step(name=step.name, state="active" if step.expid in live else "completed")
        for step in trees.steps_of(process["original_tree"])
        if step.expid in live or step.done_variable in variables
    ]
    return Report(steps, {name: unboxed(value) for name, value in fields.items() if _is_data(name)})


async def _fields_between_tasks(kit: Kit, instance: Instance, expressions: Sequence[Document]) -> Variables:
    deepest = max(expressions, key=lambda expression: expid_of(expression).count("_"))
    answer = await kit.http.send("GET", "expressions", deepest["fei"])
    if answer.status != 500:
        document = found(answer)
        fields: Variables = instance.variables if document is None else document["expression"]["applied_workitem"]
    else:  # on Sinatra 3 this route always fails
        errors = await kit.parts("errors", instance.ref)
        workitems = [error["msg"]["workitem"] for error in errors if "workitem" in error["msg"]]
        fields = workitems[0]["fields"] if workitems else instance.variables
    return fields


def _is_data(name: str) -> bool:
    return name != SCRATCH and not ENGINE_FIELDS.fullmatch(name)
