"""What each kind of expression does."""

import asyncio
import re
import time
from collections.abc import Callable
from typing import Any

from perpro_engines.ruote.assignments import Assignment
from perpro_engines.ruote.conditions import holds
from perpro_engines.ruote.dollar import Scope
from perpro_engines.ruote.participant import outsourced
from perpro_engines.ruote.process import LateError, Process
from perpro_engines.ruote.ruby import StepError, equal
from perpro_engines.ruote.storage import Expression, Fields, Reply, Steps, Workitem, timestamp
from perpro_engines.ruote.trees import COMMANDS, text_attribute

_UNITS = {"s": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800, "M": 2_592_000, "y": 31_536_000, "": 1}
_LOOP_TURN = 0.001  # an endless loop must not take the whole processor


def run(process: Process, expression: Expression) -> Steps:
    fields = expression.fields
    wanted = _test(process, expression, "if")  # with an `if`, `unless` is not looked at
    if wanted is False or (wanted is None and _test(process, expression, "unless")):
        return _at_once(fields)
    if expression.tag is None and (tag := _attribute(process, expression, "tag")):
        expression.tag = str(tag)
        process.variables[str(tag)] = {"wfid": process.wfid, "expid": expression.expid, "subid": expression.subid}
        expression.fields = expression.latest = fields = {**fields, "__tags__": [*fields.get("__tags__", ()), tag]}
    if (limit := _attribute(process, expression, "timeout")) is not None:
        process.time_out_after(expression, _seconds(limit))
    outcome = _KINDS[expression.name](process, expression, fields)
    return _at_once(outcome) if isinstance(outcome, dict) else outcome


def _at_once(fields: Fields) -> Steps:
    yield from ()
    return fields


def _sequence(process: Process, expression: Expression, fields: Fields) -> Steps:
    for index in range(len(expression.tree[2])):
        process.apply(expression, index, fields)
        fields = (yield).fields
    return fields


def _concurrence(process: Process, expression: Expression, fields: Fields) -> Steps:
    branches = len(expression.tree[2])
    wanted = min(branches, int(_attribute(process, expression, "count") or branches))
    for index in range(branches):
        process.apply(expression, index, fields)
    replies: dict[int, Fields] = {}  # in the order of their arrival
    while len(replies) < wanted:
        reply = yield
        replies[reply.child] = reply.fields
        expression.latest = _merged(process, expression, replies)
    for branch in expression.children:
        process.cancel(branch)
    while expression.children:
        yield
    return expression.latest


def _merged(process: Process, expression: Expression, replies: dict[int, Fields]) -> Fields:
    if (merge_type := _attribute(process, expression, "merge_type")) == "ignore":
        return expression.fields
    by_time, by_position = list(replies.values()), [replies[i] for i in sorted(replies)]
    orders = {"last": by_time[::-1], "highest": by_position, "lowest": by_position[::-1]}
    winner_first = orders.get(_attribute(process, expression, "merge"), by_time)
    if merge_type == "mix":
        return {name: value for reply in reversed(winner_first) for name, value in reply.items()}
    return winner_first[0]


def _participant(process: Process, expression: Expression, fields: Fields) -> Steps:
    if not (name := _attribute(process, expression, "ref", None)):
        raise StepError("no participant name specified")
    params = {key: _attribute(process, expression, key) for key in expression.tree[1]}
    fields = {key: value for key, value in fields.items() if key not in ("t", "__result__")}
    if (outsourcing := process.context.outsourcing) is not None and name in outsourcing.steps:
        work = outsourced(outsourcing, name, fields, process.variables, process.wfid, expression.fei)
        call = process.call(expression, work)
        yield
        if (results := call.result()) is not None:
            return {**fields, **results}
    fields |= {"params": params, "dispatched_at": timestamp(time.time())}
    process.context.storage.put_workitem(expression, Workitem(str(name), fields))
    return (yield).fields


def _wait(process: Process, expression: Expression, fields: Fields) -> Steps:
    process.wake_after(expression, _seconds(_attribute(process, expression, "for", None) or 0), fields)
    return (yield).fields


def _if(process: Process, expression: Expression, fields: Fields) -> Steps:
    if (test := _attribute(process, expression, "test", "t", None)) not in (None, "") or not expression.tree[2]:
        index = 0 if holds(test) else 1
    else:  # with no test, or one that came out empty, the first child is taken for the test
        process.apply(expression, 0, fields)
        fields = (yield).fields
        index = 1 if fields.get("__result__") is True else 2
    if index >= len(expression.tree[2]):
        return fields
    process.apply(expression, index, fields)
    return (yield).fields


def _cursor(process: Process, expression: Expression, fields: Fields) -> Steps:
    index, count = 0, len(expression.tree[2])
    command, fields = _command_of(process, expression, fields)
    while command != "break":
        expression.latest = fields
        asyncio.get_running_loop().call_later(_LOOP_TURN, process.wake, expression, Reply(fields))
        yield
        if command == "rewind" or (index == count and expression.tree[0] != "cursor"):
            index = 0
        if index == count:
            break
        process.apply(expression, index, fields)
        fields = (yield).fields
        if expression.command is not None:
            (command, fields), expression.command = expression.command, None
        else:
            index, (command, fields) = index + 1, _command_of(process, expression, fields)
    return fields


def _command_of(process: Process, cursor: Expression, given: Fields) -> tuple[str | None, Fields]:
    fields = dict(given)
    match fields.pop("__command__", None):  # a participant may steer the cursor through this field
        case [str(name), *_]:
            return COMMANDS.get(name), fields
    for how, wanted in (("if", True), ("unless", False)):
        for word in ("break", "rewind", "over", "stop"):
            if _test(process, cursor, f"{word}_{how}", fields) is wanted:
                return COMMANDS[word], fields
    return None, fields


def _command(process: Process, expression: Expression, fields: Fields) -> Fields:
    below, cursor = expression, expression.parent
    while cursor is not None and cursor.name != "cursor":
        below, cursor = cursor, cursor.parent
    if cursor is not None:
        cursor.command = COMMANDS[expression.tree[0]], fields
        process.cancel(below)
    return fields


def _assignment(process: Process, expression: Expression, fields: Fields) -> Fields:
    name, attributes, _ = expression.tree
    try:
        return Assignment(name, attributes, _scope(process, expression, fields), process.variables).fields_after()
    except StepError as error:
        raise LateError(str(error)) from None


def _equals(process: Process, expression: Expression, fields: Fields) -> Fields:
    values = [
        fields.get(_attribute(process, expression, key)) if "field" in key else _attribute(process, expression, key)
        for key in expression.tree[1]
        if key not in ("if", "unless", "timeout")
    ]
    return {**fields, "__result__": len(values) > 1 and equal(values[0], values[-1])}


def _noop(process: Process, expression: Expression, fields: Fields) -> Fields:
    return fields


def _error(process: Process, expression: Expression, fields: Fields) -> Fields:
    if expression.has_raised:  # a replay passes
        return fields
    expression.has_raised = True
    raise StepError(str(_attribute(process, expression, "msg", None) or "error triggered from process definition"))


_KINDS: dict[str, Callable[[Process, Expression, Fields], Steps | Fields]] = {
    "sequence": _sequence,
    "concurrence": _concurrence,
    "participant": _participant,
    "wait": _wait,
    "if": _if,
    "cursor": _cursor,
    "command": _command,
    "set": _assignment,
    "inc": _assignment,
    "equals": _equals,
    "noop": _noop,
    "echo": _noop,
    "error": _error,
}


def _attribute(process: Process, expression: Expression, *names: str | None, fields: Fields | None = None) -> Any:
    """The first of these attributes that is set. None stands for the one that has no value."""
    for name in names:
        value = text_attribute(expression.tree) if name is None else expression.tree[1].get(name)
        if value is not None:
            if isinstance(value, str) and "$" not in value:
                return value
            return _scope(process, expression, expression.fields if fields is None else fields).substitute(value)
    return None


def _test(process: Process, expression: Expression, name: str, fields: Fields | None = None) -> bool | None:
    condition = _attribute(process, expression, name, fields=fields)
    return None if condition is None else holds(condition)


def _scope(process: Process, expression: Expression, fields: Fields) -> Scope:
    tags = fields.get("__tags__", [])
    built_in = {
        **{"fei": expression.fei, "wfid": process.wfid, "expid": expression.expid, "engine_id": "engine"},
        **dict.fromkeys(("subid", "sub_wfid", "mnemo_id"), expression.subid),
        **{"tags": tags or None, "tag": tags[-1] if tags else None, "full_tag": "/".join(tags)},
    }
    return Scope(fields, process.variables, built_in)


def _seconds(duration: object) -> float:
    part = r"(\d+(?:\.\d+)?)([smhdwMy]|$)"
    if not re.fullmatch(f"(?:{part})+", str(duration)):
        raise StepError(f"cannot parse {duration!r}")
    return sum(float(count) * _UNITS[unit] for count, unit in re.findall(part, str(duration)))
