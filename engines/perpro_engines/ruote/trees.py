"""Definitions, as trees of `[name, attributes, children]`. Processes share them, so nothing changes one in place."""

import json
from functools import lru_cache
from typing import Any

Tree = list[Any]

COMMANDS = {"break": "break", "stop": "break", "over": "break", "rewind": "rewind", "continue": "rewind"}
KINDS = {
    **dict.fromkeys(("define", "process_definition", "sequence"), "sequence"),
    **dict.fromkeys(("cursor", "repeat", "loop"), "cursor"),
    **dict.fromkeys(("wait", "sleep"), "wait"),
    **dict.fromkeys(("set", "unset"), "set"),
    **dict.fromkeys(("inc", "dec", "push", "pop"), "inc"),
    **dict.fromkeys(COMMANDS, "command"),
    **{name: name for name in ("concurrence", "participant", "if", "equals", "noop", "echo", "error")},
}


def is_tree(value: object) -> bool:
    match value:
        case [str(), dict(), list(children)]:
            return all(map(is_tree, children))
    return False


def shared(tree: Tree) -> Tree:
    """With the very children of a recent launch that had equal ones. A gateway's launches differ only at the root."""
    return [tree[0], tree[1], _children(json.dumps(tree[2]))]


@lru_cache(maxsize=16)
def _children(text: str) -> list[Tree]:
    return list(json.loads(text))


def spelled_out(tree: Tree) -> Tree:
    """The stock set-up takes every name that is no expression's for a participant's."""
    return tree if tree[0] in KINDS else ["participant", {**tree[1], "ref": tree[0]}, tree[2]]


def with_node(tree: Tree, position: list[int], node: Tree) -> Tree:
    if not position:
        return node
    children = list(tree[2])
    children[position[0]] = with_node(children[position[0]], position[1:], node)
    return [tree[0], tree[1], children]


def text_attribute(tree: Tree) -> str | None:
    return next((key for key, value in tree[1].items() if value is None), None)
