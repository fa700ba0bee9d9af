"""A running Ruote process: a tree of live expressions, each an asyncio task."""

import asyncio
import copy
import re
import secrets
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from perpro_engines.outsourcing import Outsourcing
from perpro_engines.ruote.assignments import Assignment
from perpro_engines.ruote.conditions import holds
from perpro_engines.ruote.dollar import Scope
from perpro_engines.ruote.participant import outsourced
from perpro_engines.ruote.ruby import StepError, equal

Tree = list[Any]
Fields = dict[str, Any]

_UNITS = {"s": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800, "M": 2_592_000, "y": 31_536_000, "": 1}
_LOOP_TURN = 0.001  # an endless loop must not take the whole processor


def timestamp(ahead: float = 0) -> str:
    return (datetime.now(UTC) + timedelta(seconds=ahead)).strftime("%Y-%m-%d %H:%M:%S.%f UTC")


@dataclass(eq=False)
class Expression:
    wfid: str
    expid: str
    parent: "Expression | None"
    tree: Tree
    fields: Fields
    """As they were on entry. Expressions share them, so nothing changes them in place."""
    name: str
    subid: str = field(default_factory=lambda: secrets.token_hex(16))
    state: str | None = None
    unpaused: asyncio.Event = field(default_factory=asyncio.Event)
    task: asyncio.Task[Fields] = field(init=False)
    cancelled_alone: bool = False
    has_raised: bool = False
    latest: Fields | None = None
    """What its last child was given or gave back. A cancelled expression replies with these."""

    @property
    def fei(self) -> str:
        return f"{self.expid}!{self.subid}!{self.wfid}"


@dataclass(eq=False)
class Workitem:
    participant: str
    fields: Fields
    proceeded: asyncio.Event = field(default_factory=asyncio.Event)
    put_at: str = field(default_factory=timestamp)
    revision: int = 0


@dataclass(eq=False)
class Failure:
    message: str
    replayed: asyncio.Event = field(default_factory=asyncio.Event)
    at: str = field(default_factory=timestamp)


class _LateError(StepError):
    """Raised while an expression replies. Cancelling makes it reply, and so it can never be cancelled."""


class _Command(Exception):
    """`break` or `rewind`, on its way up to the nearest cursor."""

    def __init__(self, name: str, fields: Fields) -> None:
        self.name = name
        self.fields = fields


class Process:
    def __init__(
        self, wfid: str, tree: Tree, fields: Fields, variables: Fields, outsourcing: Outsourcing | None
    ) -> None:
        self._outsourcing = outsourcing
        self.wfid = wfid
        self.original_tree = tree
        self.current_tree = copy.deepcopy(tree)
        self.name = tree[1].get("name") or _text_attribute(tree) or ""
        self.variables = {**variables, self.name or "no-name": ["0", tree]}
        self.launched_time = self.last_active = timestamp()
        self.expressions: dict[str, Expression] = {}
        self.workitems: dict[Expression, Workitem] = {}
        self.failures: dict[Expression, Failure] = {}
        self.timers: dict[Expression, str] = {}
        self.tags: dict[str, Expression] = {}
        self._killed = self._removed = False
        self.root = self._spawn(self.current_tree, "0", None, fields)

    # What a client can ask for

    def pause(self, top: Expression) -> None:
        for expression in self._from(top):
            if expression.state is None:
                expression.state = "paused"
                expression.unpaused.clear()

    def resume(self, top: Expression) -> None:
        for expression in self._from(top):
            if expression.state == "paused":
                expression.state = None
                expression.unpaused.set()

    def cancel(self, top: Expression, *, kill: bool = False) -> None:
        if top.state == "cancelling" and not kill:
            return
        self._killed |= kill
        for expression in self._from(top):
            expression.state = "dying" if kill else "cancelling"
            expression.unpaused.set()
        top.cancelled_alone = True
        top.task.cancel()

    def remove(self) -> None:
        """ruote-kit has no route for this."""
        self._removed = True
        self.cancel(self.root, kill=True)

    def _from(self, top: Expression) -> list[Expression]:
        found = [top]
        for expression in self.expressions.values():  # parents were added before their children
            if expression.parent in found:
                found.append(expression)
        return found

    # What every expression does

    def _spawn(self, tree: Tree, expid: str, parent: Expression | None, fields: Fields) -> Expression:
        if parent is not None and tree[0] not in _EXPRESSIONS:  # the stock setup knows every participant
            tree[1]["ref"], tree[0] = tree[0], "participant"
        expression = Expression(self.wfid, expid, parent, tree, fields, _EXPRESSIONS[tree[0]])
        expression.unpaused.set()
        expression.task = asyncio.create_task(self._live(expression))
        self.expressions[expression.fei] = expression
        expression.task.add_done_callback(lambda _: self._forget(expression))
        self.last_active = timestamp()
        return expression

    def _forget(self, expression: Expression) -> None:
        del self.expressions[expression.fei]
        for table in (self.workitems, self.failures, self.timers):
            table.pop(expression, None)
        for tag in [tag for tag, tagged in self.tags.items() if tagged is expression]:
            del self.tags[tag]
            self.variables.pop(tag, None)

    async def _apply(self, parent: Expression, index: int, fields: Fields) -> Fields:
        parent.latest = fields
        await parent.unpaused.wait()
        return await self._spawn(parent.tree[2][index], f"{parent.expid}_{index}", parent, fields).task

    async def _live(self, expression: Expression) -> Fields:
        try:
            while True:
                try:
                    fields = await self._run(expression)
                except StepError as error:
                    failure = Failure(str(error))
                    if catcher := _catcher_of(expression):
                        asyncio.get_running_loop().call_soon(self.cancel, catcher)
                    else:
                        self.failures[expression] = failure
                    await self._await_replay(expression, failure, for_ever=isinstance(error, _LateError))
                else:
                    await expression.unpaused.wait()
                    return fields
        except asyncio.CancelledError:
            self.workitems.pop(expression, None)
            if (handler := expression.tree[1].get("on_cancel")) and not self._killed:
                await self._spawn([str(handler), {}, []], expression.expid, expression, expression.fields).task
            fields = self._leaving_tag(expression, expression.latest or expression.fields)
            if expression.cancelled_alone:
                return fields
            if expression.parent is not None:
                expression.parent.latest = fields
            raise
        finally:
            if expression.parent is None and self._outsourcing is not None:
                await self._outsourcing.release(self.wfid)

    async def _await_replay(self, expression: Expression, failure: Failure, *, for_ever: bool) -> None:
        while not failure.replayed.is_set():
            try:
                await failure.replayed.wait()
            except asyncio.CancelledError:
                if self._removed or not for_ever:
                    raise
                expression.state = None

    async def _run(self, expression: Expression) -> Fields:
        fields = dict(expression.fields)
        wanted = self._test(expression, "if", fields)  # with an `if`, `unless` is not looked at
        if wanted is False or (wanted is None and self._test(expression, "unless", fields)):
            return fields
        if tag := self._attribute(expression, "tag"):
            self.tags[str(tag)] = expression
            self.variables[str(tag)] = {"wfid": self.wfid, "expid": expression.expid, "subid": expression.subid}
            expression.fields = fields = {**fields, "__tags__": [*fields.get("__tags__", ()), tag]}
        limit = self._attribute(expression, "timeout")
        try:
            async with asyncio.timeout(None if limit is None else _seconds(limit)):
                fields = await getattr(self, f"_do_{expression.name}")(expression, fields)
        except TimeoutError:
            fields = {**(expression.latest or expression.fields), "__timed_out__": [expression.fei, timestamp()]}
        return self._leaving_tag(expression, fields)

    def _leaving_tag(self, expression: Expression, fields: Fields) -> Fields:
        tag = next((tag for tag, tagged in self.tags.items() if tagged is expression), None)
        if tag is None:
            return fields
        return {**fields, "__tags__": [t for t in fields.get("__tags__", ()) if t != tag], "__left_tag__": tag}

    def _attribute(self, expression: Expression, *names: str | None, fields: Fields | None = None) -> Any:
        """The first of these attributes that is set. None stands for the one that has no value."""
        tree = expression.tree
        values = (_text_attribute(tree) if name is None else tree[1].get(name) for name in names)
        value = next((value for value in values if value is not None), None)
        return self._scope(expression, expression.fields if fields is None else fields).substitute(value)

    def _scope(self, expression: Expression, fields: Fields) -> Scope:
        tags = fields.get("__tags__", [])
        built_in = {
            **{"fei": expression.fei, "wfid": self.wfid, "expid": expression.expid, "engine_id": "engine"},
            **dict.fromkeys(("subid", "sub_wfid", "mnemo_id"), expression.subid),
            **{"tags": tags or None, "tag": tags[-1] if tags else None, "full_tag": "/".join(tags)},
        }
        return Scope(fields, self.variables, built_in)

    def _test(self, expression: Expression, name: str, fields: Fields) -> bool | None:
        condition = self._attribute(expression, name, fields=fields)
        return None if condition is None else holds(condition)

    # The expressions

    async def _do_sequence(self, expression: Expression, fields: Fields) -> Fields:
        for index in range(len(expression.tree[2])):
            fields = await self._apply(expression, index, fields)
        return fields

    async def _do_concurrence(self, expression: Expression, fields: Fields) -> Fields:
        branches = [asyncio.create_task(self._apply(expression, i, fields)) for i in range(len(expression.tree[2]))]
        wanted = min(len(branches), int(self._attribute(expression, "count") or len(branches)))
        replies: dict[int, Fields] = {}  # in the order of their arrival
        try:
            while len(replies) < wanted:
                waiting = {branch: i for i, branch in enumerate(branches) if i not in replies}
                done, _ = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
                first = min(waiting[branch] for branch in done)
                replies[first] = branches[first].result()
        finally:
            for branch in branches:
                branch.cancel()
            await asyncio.gather(*branches, return_exceptions=True)
            expression.latest = self._merged(expression, replies, fields)  # also when it is cancelled
        return expression.latest

    def _merged(self, expression: Expression, replies: dict[int, Fields], fields: Fields) -> Fields:
        if self._attribute(expression, "merge_type") == "ignore":
            return fields
        by_time, by_position = list(replies.values()), [replies[i] for i in sorted(replies)]
        orders = {"last": by_time[::-1], "highest": by_position, "lowest": by_position[::-1]}
        winner_first = orders.get(self._attribute(expression, "merge"), by_time) or [fields]
        if self._attribute(expression, "merge_type") == "mix":
            return {name: value for reply in reversed(winner_first) for name, value in reply.items()}
        return winner_first[0]

    async def _do_participant(self, expression: Expression, fields: Fields) -> Fields:
        if not (name := self._attribute(expression, "ref", None)):
            raise StepError("no participant name specified")
        params = {key: self._attribute(expression, key) for key in expression.tree[1]}
        fields = {key: value for key, value in fields.items() if key not in ("t", "__result__")}
        if self._outsourcing is not None and name in self._outsourcing.steps:
            results = await outsourced(self._outsourcing, name, fields, self.variables, self.wfid, expression.fei)
            if results is not None:
                return fields | results
        workitem = Workitem(str(name), {**fields, "params": params, "dispatched_at": timestamp()})
        self.workitems[expression] = workitem
        await workitem.proceeded.wait()
        return {key: value for key, value in workitem.fields.items() if key not in ("params", "dispatched_at")}

    async def _do_wait(self, expression: Expression, fields: Fields) -> Fields:
        seconds = _seconds(self._attribute(expression, "for", None) or 0)
        self.timers[expression] = timestamp(seconds)
        await asyncio.sleep(seconds)
        del self.timers[expression]
        return fields

    async def _do_if(self, expression: Expression, fields: Fields) -> Fields:
        if (test := self._attribute(expression, "test", "t", None)) not in (None, "") or not expression.tree[2]:
            index = 0 if holds(test) else 1
        else:  # with no test, or one that came out empty, the first child is taken for the test
            fields = await self._apply(expression, 0, fields)
            index = 1 if fields.get("__result__") is True else 2
        return await self._apply(expression, index, fields) if index < len(expression.tree[2]) else fields

    async def _do_cursor(self, expression: Expression, fields: Fields) -> Fields:
        index, command = 0, self._command_of(expression, fields)
        while command != "break":
            expression.latest = fields
            await asyncio.sleep(_LOOP_TURN)
            count = len(expression.tree[2])
            if command == "rewind" or (index == count and expression.tree[0] != "cursor"):
                index = 0
            if index == count:
                break
            try:
                fields = await self._apply(expression, index, fields)
            except _Command as given:
                fields, command = given.fields, given.name
            else:
                index, command = index + 1, self._command_of(expression, fields)
        return fields

    def _command_of(self, cursor: Expression, fields: Fields) -> str | None:
        match fields.pop("__command__", None):  # a participant may steer the cursor through this field
            case [str(name), *_]:
                return _COMMANDS.get(name)
        for how, wanted in (("if", True), ("unless", False)):
            for word in ("break", "rewind", "over", "stop"):
                if self._test(cursor, f"{word}_{how}", fields) is wanted:
                    return _COMMANDS[word]
        return None

    async def _do_command(self, expression: Expression, fields: Fields) -> Fields:
        name, above = _COMMANDS[expression.tree[0]], expression.parent
        while above is not None and above.name != "cursor":
            above = above.parent
        if above is None:
            return fields
        raise _Command(name, fields)

    async def _do_set(self, expression: Expression, fields: Fields) -> Fields:
        name, attributes, _ = expression.tree
        try:
            return Assignment(name, attributes, self._scope(expression, fields), self.variables).fields_after()
        except StepError as error:
            raise _LateError(str(error)) from None

    _do_inc = _do_set

    async def _do_equals(self, expression: Expression, fields: Fields) -> Fields:
        values = [
            fields.get(self._attribute(expression, key)) if "field" in key else self._attribute(expression, key)
            for key in expression.tree[1]
            if key not in ("if", "unless", "timeout")
        ]
        return {**fields, "__result__": len(values) > 1 and equal(values[0], values[-1])}

    async def _do_noop(self, expression: Expression, fields: Fields) -> Fields:
        return fields

    _do_echo = _do_noop

    async def _do_error(self, expression: Expression, fields: Fields) -> Fields:
        if expression.has_raised:  # a replay passes
            return fields
        expression.has_raised = True
        raise StepError(str(self._attribute(expression, "msg", None) or "error triggered from process definition"))


_COMMANDS = {"break": "break", "stop": "break", "over": "break", "rewind": "rewind", "continue": "rewind"}
_EXPRESSIONS = {
    **dict.fromkeys(("define", "process_definition", "sequence"), "sequence"),
    **dict.fromkeys(("cursor", "repeat", "loop"), "cursor"),
    **dict.fromkeys(("wait", "sleep"), "wait"),
    **dict.fromkeys(("set", "unset"), "set"),
    **dict.fromkeys(("inc", "dec", "push", "pop"), "inc"),
    **dict.fromkeys(_COMMANDS, "command"),
    **{name: name for name in ("concurrence", "participant", "if", "equals", "noop", "echo", "error")},
}


def _catcher_of(expression: Expression | None) -> Expression | None:
    """Of all the values of `on_error`, the mock knows those that give up the expression and go on."""
    while expression is not None and expression.tree[1].get("on_error") not in ("undo", "pass"):
        expression = expression.parent
    return expression


def is_tree(value: object) -> bool:
    match value:
        case [str(), dict(), list(children)]:
            return all(map(is_tree, children))
    return False


def _text_attribute(tree: Tree) -> str | None:
    return next((key for key, value in tree[1].items() if value is None), None)


def _seconds(duration: object) -> float:
    part = r"(\d+(?:\.\d+)?)([smhdwMy]|$)"
    if not re.fullmatch(f"(?:{part})+", str(duration)):
        raise StepError(f"cannot parse {duration!r}")
    return sum(float(count) * _UNITS[unit] for count, unit in re.findall(part, str(duration)))
