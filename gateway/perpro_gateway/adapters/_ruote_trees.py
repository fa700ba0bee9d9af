"""The tree that is really launched for a definition, and the steps that can be read from it.

Ruote keeps nothing of what is over. So each step sets a variable when it is done, and the whole ends at a
participant who holds the result until the gateway has stored it.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

from perpro import InputError
from perpro_gateway.adapters._ruote_conditions import NEVER, AllOf, AnyOf, Condition, Not
from perpro_gateway.adapters._ruote_definitions import Expression
from perpro_gateway.adapters._ruote_evaluation import Tree, addition, assignment, evaluation, stop_if_failed

RESULT_PARTICIPANT = "perpro_result"
RESULT_EXPID = "0_1"
COMPILED = "perpro_compiled"
"""An attribute of the root. Trees without it leave their conditions to Ruote."""

_MAX_LAUNCHED = 100_000
_GUARDS = ("if", "unless", "timeout", "tag")  # nothing can refer to a tag, and Ruote would make it a variable
_LOOP_RULES = ("break_if", "rewind_if", "break_unless", "rewind_unless")  # in the order that Ruote tries them


@dataclass(frozen=True, slots=True)
class LaunchedStep:
    name: str
    expid: str
    done_variable: str


def launch_tree(definition: Expression) -> Tree:
    numbers = count()
    body = ["sequence", {}, [*(_compiled(child, numbers) for child in definition.children), stop_if_failed()]]
    if next(islice(_walk(body, "0_0"), _MAX_LAUNCHED, None), None):
        raise InputError(
            f"the conditions would take over {_MAX_LAUNCHED:,} Ruote expressions to work out: use fewer, "
            "and put the steps of a loop that has break_if or rewind_if in one sequence"
        )
    return [
        "define",
        {**definition.attributes, COMPILED: True},
        [body, ["participant", {"ref": RESULT_PARTICIPANT}, []]],
    ]


def launch_text(tree: Tree, mark: str) -> str:
    text = json.dumps([tree[0], {**tree[1], "revision": mark}, tree[2]], separators=(",", ":"))
    # Ruote tries its Ruby and XML readers first, on any text where `Ruote.define` or `<...>` appears.
    return re.sub(r"(?<=Ruote)\.|[<>#]", lambda found: f"\\u{ord(found[0]):04x}", text)


def steps_of(launched: Tree) -> Iterator[LaunchedStep]:
    for expid, (_, _, children) in _walk(launched, "0"):
        match children[-2:]:
            case [["participant", {"ref": name}, _], ["set", {"variable": done}, _]]:
                yield LaunchedStep(name, f"{expid}_{len(children) - 2}", done)
            case [["wait", {"for": duration}, _], ["set", {"variable": done}, _]]:
                yield LaunchedStep(f"wait {duration}", f"{expid}_{len(children) - 2}", done)


def _compiled(expression: Expression, numbers: Iterator[int]) -> Tree:
    tree, given = _unguarded(expression, numbers), expression.attributes
    if "timeout" in given:
        tree = ["sequence", {"timeout": given["timeout"]}, [tree]]
    guards = tuple(given[key] if key == "if" else Not(given[key]) for key in ("if", "unless") if key in given)
    return _if(AllOf(guards), tree) if guards else tree


def _unguarded(expression: Expression, numbers: Iterator[int]) -> Tree:
    name, own = expression.name, {key: value for key, value in expression.attributes.items() if key not in _GUARDS}
    children = [_compiled(child, numbers) for child in expression.children]
    match name:
        case "participant" | "wait":
            done = ["set", {"variable": f"perpro_done_{next(numbers)}", "value": True}, []]
            return ["sequence", {}, [stop_if_failed(), [name, own, []], done]]
        case "if":
            return _if(own["test"], *children)
        case "cursor" | "repeat":
            return _loop(name, own, children)
        case "set":
            return assignment(own["field"], own.get("value") or own["field_value"])
        case "inc" | "dec":
            return addition(own["field"], own.get("value", 1) * (1 if name == "inc" else -1))
    return [name, own, children]


def _loop(name: str, given: dict[str, Condition], children: list[Tree]) -> Tree:
    """Ruote tries a loop's rules on entry and after each child, and obeys the first that holds."""
    rules = [
        (key.partition("_")[0], given[key] if "_if" in key else Not(given[key])) for key in _LOOP_RULES if key in given
    ]
    checks = [_if(condition, [command, {}, []]) for command, condition in rules]
    loop = [name, {}, [node for child in children for node in (child, *checks)]]
    stays_out: Condition = NEVER
    for command, condition in reversed(rules):  # on entry, a rewind only keeps later rules from being tried
        if command == "break":
            stays_out = condition if stays_out is NEVER else AnyOf((condition, stays_out))
        elif stays_out is not NEVER:
            stays_out = AllOf((Not(condition), stays_out))
    return loop if stays_out is NEVER else _if(Not(stays_out), loop)


def _if(condition: Condition, *branches: Tree) -> Tree:
    return ["if", {}, [evaluation(condition), *branches]]


def _walk(node: Tree, expid: str) -> Iterator[tuple[str, Tree]]:
    yield expid, node
    for index, child in enumerate(node[2]):
        yield from _walk(child, f"{expid}_{index}")
