"""The tree that is really launched for a definition, and the steps that can be read from it.

Ruote keeps nothing of what is over. So each step sets a variable when it is done, and the whole ends at a
participant who holds the result until the gateway has stored it.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

from perpro import InputError
from perpro_gateway.adapters.ruote.conditions import NEVER, AllOf, AnyOf, Condition, Not
from perpro_gateway.adapters.ruote.definitions import Expression
from perpro_gateway.adapters.ruote.evaluation import Tree, addition, assignment, evaluation, iteration, stop_if_failed

RESULT_PARTICIPANT = "perpro_result"
RESULT_EXPID = "0_1"
RESULT_TAG = "perpro_ended"
"""Ruote makes a variable of a live expression's tag, so the view of a process shows that it is at its end."""
COMPILED = "perpro_compiled"
"""An attribute of the root. Trees without it leave their conditions to Ruote."""

_MAX_BYTES = 12 << 20  # ruote-kit's view of a process holds the tree three times
# Nothing can refer to a tag, and Ruote would make a variable of it, so it is left out.
_COMMON = ("if", "unless", "timeout", "on_timeout", "on_error", "tag")
_LOOP_RULES = ("break_if", "rewind_if", "break_unless", "rewind_unless")  # in the order that Ruote tries them


@dataclass(frozen=True, slots=True)
class LaunchedStep:
    name: str
    expid: str
    done_variable: str


def launch_tree(definition: Expression) -> Tree:
    names = {key: value for key, value in definition.attributes.items() if key not in _COMMON}
    common = {key: value for key, value in definition.attributes.items() if key in _COMMON}
    steps = _Compiler().compiled(Expression("sequence", common, definition.children))
    body = ["sequence", {}, [steps, stop_if_failed()]]
    return [
        "define",
        {**names, COMPILED: True},
        [body, ["participant", {"ref": RESULT_PARTICIPANT, "tag": RESULT_TAG}, []]],
    ]


def launch_text(tree: Tree, mark: str) -> str:
    text = json.dumps([tree[0], {**tree[1], "revision": mark}, tree[2]], separators=(",", ":"))
    # Ruote tries its Ruby and XML readers first, on any text where `Ruote.define` or `<...>` appears.
    return re.sub(r"(?<=Ruote)\.|[<>#]", lambda found: f"\\u{ord(found[0]):04x}", text)


def tags_its_end(launched: Tree) -> bool:
    """The trees of earlier releases do not."""
    return bool(launched[2][-1][1].get("tag") == RESULT_TAG)


def is_in_a_branch(launched: Tree, expid: str) -> bool:
    node = launched
    for index in expid.split("_")[1:]:
        # A position outside the tree belongs to an expression that an operator has applied again with another tree.
        if node[0] == "concurrence" or int(index) >= len(node[2]):
            return True
        node = node[2][int(index)]
    return False


def steps_of(launched: Tree) -> Iterator[LaunchedStep]:
    # Every report runs this, and a condition can have thousands of leaves. So unlike `walk`, it visits none.
    pending = [("0", launched[2])]
    while pending:
        expid, children = pending.pop()
        match children[-2:]:
            case [["participant", {"ref": name}, _], ["set", {"variable": done}, _]]:
                yield LaunchedStep(name, f"{expid}_{len(children) - 2}", done)
            case [["wait", {"for": duration}, _], ["set", {"variable": done}, _]]:
                yield LaunchedStep(f"wait {duration}", f"{expid}_{len(children) - 2}", done)
        pending += [(f"{expid}_{index}", child[2]) for index, child in enumerate(children) if child[2]][::-1]


class _Compiler:
    def __init__(self) -> None:
        self._numbers = count()
        self._bytes = 0

    def compiled(self, expression: Expression) -> Tree:
        tree, given = self._unguarded(expression), expression.attributes
        if "timeout" in given:
            tree = self._cut_short(tree, {"timeout": given["timeout"]}, given.get("on_timeout"))
        if "on_error" in given:
            tree = self._cut_short(tree, {"on_error": "undo"}, given["on_error"])
        guards = tuple(given[key] if key == "if" else Not(given[key]) for key in ("if", "unless") if key in given)
        return self._if(AllOf(guards), tree) if guards else tree

    def _unguarded(self, expression: Expression) -> Tree:
        name, own = expression.name, {key: value for key, value in expression.attributes.items() if key not in _COMMON}
        children = [self.compiled(child) for child in expression.children]
        match name:
            case "participant" | "wait":
                done = ["set", {"variable": self._variable("done"), "value": True}, []]
                return ["sequence", {}, [stop_if_failed(), [name, own, []], done]]
            case "if":
                return self._if(own["test"], *children)
            case "cursor" | "repeat":
                return self._loop(name, own, children)
            case "iterator":
                if any(map(_rewinds, expression.children)):
                    raise InputError("an iterator cannot be rewound: put the steps to repeat in a cursor")
                variable = self._variable("items")
                before, each_turn = iteration(own.get("on") or own["on_field"], own["to_field"], variable)
                return ["sequence", {}, [self._weighed(before), ["repeat", {}, [each_turn, *children]]]]
            case "set":
                return self._weighed(assignment(own["field"], own.get("value") or own["field_value"]))
            case "inc" | "dec":
                return self._weighed(addition(own["field"], own.get("value", 1) * (1 if name == "inc" else -1)))
        return [name, own, children]

    def _cut_short(self, tree: Tree, cause: dict[str, str], handler: Expression | None) -> Tree:
        """Ruote would look a handler's name up among the variables, so the handler runs afterwards, as a step."""
        if handler is None:
            return ["sequence", cause, [tree]]
        variable = self._variable("finished")
        unfinished, finished = (["set", {"variable": variable, "value": value}, []] for value in (False, True))
        handling = ["sequence", {"if": f"${{'v:{variable}}} == 'false'"}, [stop_if_failed(), self.compiled(handler)]]
        return ["sequence", {}, [unfinished, ["sequence", cause, [tree, finished]], handling]]

    def _loop(self, name: str, given: dict[str, Condition], children: list[Tree]) -> Tree:
        """Ruote tries a loop's rules on entry and after each child, and obeys the first that holds."""
        rules = [
            (key.partition("_")[0], given[key] if key.endswith("_if") else Not(given[key]))
            for key in _LOOP_RULES
            if key in given
        ]
        checks = [self._if(condition, [command, {}, []], copies=len(children)) for command, condition in rules]
        loop = [name, {}, [node for child in children for node in (child, *checks)]]
        stays_out: Condition = NEVER
        for command, condition in reversed(rules):  # on entry, a rewind only keeps later rules from being tried
            if command == "break":
                stays_out = condition if stays_out is NEVER else AnyOf((condition, stays_out))
            elif stays_out is not NEVER:
                stays_out = AllOf((Not(condition), stays_out))
        return loop if stays_out is NEVER else self._if(Not(stays_out), loop)

    def _if(self, condition: Condition, *branches: Tree, copies: int = 1) -> Tree:
        return ["if", {}, [self._weighed(evaluation(condition), copies), *branches]]

    def _variable(self, purpose: str) -> str:
        return f"perpro_{purpose}_{next(self._numbers)}"

    def _weighed(self, tree: Tree, copies: int = 1) -> Tree:
        """A short condition takes many expressions. Stop before a definition fills the gateway's memory."""
        self._bytes += copies * len(json.dumps(tree, separators=(",", ":")))
        if self._bytes > _MAX_BYTES:
            raise InputError(
                f"the conditions would take over {_MAX_BYTES >> 20} MiB of Ruote expressions: use fewer, "
                "and put the steps of a loop that has break_if or rewind_if in one sequence"
            )
        return tree


def _rewinds(expression: Expression) -> bool:
    """Whether it can send a `rewind` to the loop around it."""
    handlers = [value for value in expression.attributes.values() if isinstance(value, Expression)]
    inner = [] if expression.name in ("cursor", "repeat") else expression.children
    return expression.name == "rewind" or any(map(_rewinds, [*handlers, *inner]))


def walk(node: Tree, expid: str) -> Iterator[tuple[str, Tree]]:
    yield expid, node
    for index, child in enumerate(node[2]):
        yield from walk(child, f"{expid}_{index}")
