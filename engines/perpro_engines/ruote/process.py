"""A running Ruote process: a tree of live expressions, each an asyncio task."""

import asyncio
import copy
import re
import secrets
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import Any

from perpro_engines.outsourcing import Outsourcing
from perpro_engines.ruote.dollar import StepError, holds, substitute

Tree = list[Any]
Fields = dict[str, Any]

_UNITS = {"s": 1, "m": 60, "h": 3_600, "d": 86_400, "w": 604_800, "": 1}
_COMMON = ("if", "unless", "timeout", "tag", "on_cancel")
_WORKER_TURN = 0.001


def timestamp(ahead: float = 0) -> str:
    return (datetime.now(UTC) + timedelta(seconds=ahead)).strftime("%Y-%m-%d %H:%M:%S.%f UTC")


@dataclass(eq=False)
class Expression:
    wfid: str
    expid: str
    parent: "Expression | None"
    tree: Tree
    fields: Fields
    """As they were on entry."""
    name: str
    subid: str = field(default_factory=lambda: secrets.token_hex(16))
    state: str | None = None
    unpaused: asyncio.Event = field(default_factory=asyncio.Event)
    task: asyncio.Task[Fields] = field(init=False)
    cancelled_alone: bool = False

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
        self._killed = False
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
        expression = Expression(self.wfid, expid, parent, tree, copy.deepcopy(fields), _EXPRESSIONS[tree[0]])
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
        await asyncio.sleep(_WORKER_TURN)
        await parent.unpaused.wait()
        return await self._spawn(parent.tree[2][index], f"{parent.expid}_{index}", parent, fields).task

    async def _live(self, expression: Expression) -> Fields:
        try:
            while True:
                try:
                    fields = await self._run(expression)
                except StepError as error:
                    failure = self.failures[expression] = Failure(str(error))
                    await failure.replayed.wait()
                else:
                    await expression.unpaused.wait()
                    return fields
        except asyncio.CancelledError:
            self.workitems.pop(expression, None)
            if (handler := expression.tree[1].get("on_cancel")) and not self._killed:
                await self._spawn([str(handler), {}, []], expression.expid, expression, expression.fields).task
            if expression.cancelled_alone:
                return expression.fields
            raise
        finally:
            if expression.parent is None and self._outsourcing is not None:
                await self._outsourcing.release(self.wfid)

    async def _run(self, expression: Expression) -> Fields:
        fields = copy.deepcopy(expression.fields)
        if self._test(expression, "if", fields) is False or self._test(expression, "unless", fields):
            return fields
        if tag := self._attribute(expression, "tag"):
            self.tags[str(tag)] = expression
            self.variables[str(tag)] = {"wfid": self.wfid, "expid": expression.expid, "subid": expression.subid}
            fields.setdefault("__tags__", []).append(tag)
        limit = self._attribute(expression, "timeout")
        try:
            async with asyncio.timeout(None if limit is None else _seconds(limit)):
                fields = await getattr(self, f"_do_{expression.name}")(expression, fields)
        except TimeoutError:
            fields = {**expression.fields, "__timed_out__": [expression.fei, timestamp()]}
        except _Command as command:  # with no cursor above it, a command is ignored
            if expression.parent is not None:
                raise
            fields = command.fields
        if tag in fields.get("__tags__", ()):
            fields["__tags__"].remove(tag)
        return fields

    def _attribute(self, expression: Expression, *names: str | None, fields: Fields | None = None) -> Any:
        """The first of these attributes that is set. None stands for the one that has no value."""
        tree = expression.tree
        values = (_text_attribute(tree) if name is None else tree[1].get(name) for name in names)
        value = next((value for value in values if value is not None), None)
        return substitute(value, expression.fields if fields is None else fields, self.variables)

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
        try:
            by_time = [await reply for reply in asyncio.as_completed(branches)]
        finally:
            for branch in branches:
                branch.cancel()
            await asyncio.gather(*branches, return_exceptions=True)
        by_position = [branch.result() for branch in branches]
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
            results = await self._outsourcing.run(name, fields, self.variables, self.wfid, expression.fei)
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
        for word, command in _COMMANDS.items():
            if self._test(cursor, f"{word}_if", fields) or self._test(cursor, f"{word}_unless", fields) is False:
                return command
        return None

    async def _do_command(self, expression: Expression, fields: Fields) -> Fields:
        raise _Command(_COMMANDS[expression.tree[0]], fields)

    async def _do_set(self, expression: Expression, fields: Fields) -> Fields:
        scope, name, value = self._assignment(expression, fields)
        if expression.tree[0] == "unset":
            value = scope.pop(name, None)
        else:
            scope[name] = value
        return {**fields, "__result__": value}

    async def _do_inc(self, expression: Expression, fields: Fields) -> Fields:
        scope, name, step = self._assignment(expression, fields)
        try:
            scope[name] = (scope.get(name) or 0) + (-1 if expression.tree[0] == "dec" else 1) * (step or 1)
        except TypeError:
            raise StepError(f"{name} is not a number") from None
        return fields

    def _assignment(self, expression: Expression, fields: Fields) -> tuple[Fields, str, Any]:
        """Where a `set` or `inc` writes, under which name, and with what."""
        value = self._attribute(expression, "val", "value")
        if source := self._attribute(expression, "field_value"):
            value = copy.deepcopy(fields.get(source))
        if name := self._attribute(expression, "v", "var", "variable"):
            return self.variables, str(name).lstrip("/"), value
        if name := self._attribute(expression, "f", "fld", "field"):
            return fields, str(name), value
        key = next((key for key in expression.tree[1] if key not in (*_COMMON, "val", "value")), None)
        if key is None:
            raise StepError("missing a variable or field target")
        prefix, _, name = key.rpartition(":")
        value = self._attribute(expression, key) if value is None else value
        return self.variables if prefix.startswith("v") else fields, name.lstrip("/"), value

    async def _do_noop(self, expression: Expression, fields: Fields) -> Fields:
        return fields

    async def _do_error(self, expression: Expression, fields: Fields) -> Fields:
        raise StepError(str(self._attribute(expression, "msg", None) or "error triggered from process definition"))


_COMMANDS = {"break": "break", "stop": "break", "over": "break", "rewind": "rewind", "continue": "rewind"}
_EXPRESSIONS = {
    **dict.fromkeys(("define", "process_definition", "sequence"), "sequence"),
    **dict.fromkeys(("cursor", "repeat", "loop"), "cursor"),
    **dict.fromkeys(("wait", "sleep"), "wait"),
    **dict.fromkeys(("set", "unset"), "set"),
    **dict.fromkeys(("inc", "dec"), "inc"),
    **dict.fromkeys(_COMMANDS, "command"),
    **{name: name for name in ("concurrence", "participant", "if", "noop", "error")},
}


def is_tree(value: object) -> bool:
    match value:
        case [str(), dict(), list(children)]:
            return all(map(is_tree, children))
    return False


def _text_attribute(tree: Tree) -> str | None:
    return next((key for key, value in tree[1].items() if value is None), None)


def _seconds(duration: object) -> float:
    part = r"(\d+(?:\.\d+)?)([smhdw]|$)"
    if not re.fullmatch(f"(?:{part})+", str(duration)):
        raise StepError(f"cannot parse {duration!r}")
    return sum(float(count) * _UNITS[unit] for count, unit in re.findall(part, str(duration)))
