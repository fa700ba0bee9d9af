"""Ruote definitions: the subset that a tenant may deploy, and the tree that is really launched.

Ruote trusts its definitions. It opens text that looks like a URI as a file, evaluates text that
mentions `Ruote.define`, and has expressions and `${r:...}` that read files and run Ruby. So a
definition is accepted only as a JSON tree, and only from the parts listed here.
"""

import json
import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from typing import Any

from perpro import InputError
from perpro._core.errors import quote

Tree = list[Any]

RESULT_PARTICIPANT = "perpro_result"
RESULT_EXPID = "0_1"

_MAX_EXPRESSIONS = 1_000
_MAX_TEXT = 1_000
_NAME = r"(?!perpro_)[A-Za-z][A-Za-z0-9_-]*"
# Ruote scans substituted text again, and then takes a line such as `$v:name` for a reference. So a field
# can be named only as a whole operand of a condition, where its value is never joined to other text.
_PLACEHOLDER = rf"\$\{{['\"]?((?:f:)?{_NAME}(?:\.[A-Za-z0-9_-]+)*)\}}"
_OPERAND = rf"(?:{_PLACEHOLDER}|-?\d+(?:\.\d+)?|(?!(?:and|or)\b)[A-Za-z_]\w*|'[\w .,:@-]*')"
_TEST = rf"(?:{_OPERAND} +(?:==|!=|<=|>=|<|>) +{_OPERAND}|{_PLACEHOLDER})"
_IS_SET = rf"{_PLACEHOLDER} is(?: not)? set"
_JOINERS = {None: "", "and": " && ", "or": " || "}


@dataclass(frozen=True)
class _Value:
    accepts: Callable[[Any], object]
    wanted: str


def _text(pattern: str, wanted: str) -> _Value:
    compiled = re.compile(pattern)
    return _Value(lambda v: isinstance(v, str) and len(v) <= _MAX_TEXT and compiled.fullmatch(v), wanted)


def _one_of(*choices: str) -> _Value:
    return _text("|".join(choices), f"one of {', '.join(choices)}")


_FIELD = _text(rf"(?!(?:t|params|dispatched_at)$){_NAME}", "a name of letters, digits, - and _ that is not reserved")
_PARTICIPANT = _text(_NAME, "a name of letters, digits, - and _ that does not start with perpro_")
_LABEL = _text(r"(?!perpro_)[\w .-]{1,100}", "letters, digits, spaces, dots and hyphens, not starting with perpro_")
_PLAIN = _text(r"[^${}\\\x00-\x1f]*", "text with no $, brace or backslash")
_DURATION = _text(r"(?:\d{1,6}(?:\.\d{1,3})?[smhdw])+", "a duration such as 30s, 2h or 14d")
_CONDITION = _text(
    rf"{_TEST}(?: +(?:and|or) +{_TEST})*|{_IS_SET}",
    "comparisons such as ${total} > 100 joined by and/or, or ${field} is set",
)
_NUMBER = _Value(lambda v: type(v) in (int, float), "a number")
_SCALAR = _Value(lambda v: type(v) in (int, float, bool) or _PLAIN.accepts(v), f"a scalar, or {_PLAIN.wanted}")


@dataclass(frozen=True)
class _Kind:
    attributes: dict[str, _Value] = field(default_factory=dict)
    required: tuple[str, ...] = ()
    """The first may also be written Ruote's short way, as a key whose value is null."""
    children: range = range(1)


_ANY = range(1, _MAX_EXPRESSIONS)
_GUARDS = {"if": _CONDITION, "unless": _CONDITION, "timeout": _DURATION}
_LOOP = _Kind(dict.fromkeys(("break_if", "break_unless", "rewind_if", "rewind_unless"), _CONDITION), children=_ANY)
_ROOT = _Kind({"name": _LABEL, "revision": _LABEL}, children=_ANY)
_KINDS = {
    "sequence": _Kind(children=_ANY),
    "concurrence": _Kind(
        {"merge": _one_of("first", "last", "highest", "lowest"), "merge_type": _one_of("override", "mix")},
        children=_ANY,
    ),
    "participant": _Kind({"ref": _PARTICIPANT, "task": _PLAIN}, ("ref",)),
    "wait": _Kind({"for": _DURATION}, ("for",)),
    "if": _Kind({"test": _CONDITION}, ("test",), range(1, 3)),
    "cursor": _LOOP,
    "repeat": _LOOP,
    "loop": _LOOP,
    "break": _Kind(),
    "rewind": _Kind(),
    "set": _Kind({"field": _FIELD, "value": _SCALAR, "field_value": _FIELD}, ("field",)),
    "unset": _Kind({"field": _FIELD}, ("field",)),
    "inc": _Kind({"field": _FIELD, "value": _NUMBER}, ("field",)),
    "dec": _Kind({"field": _FIELD, "value": _NUMBER}, ("field",)),
    "noop": _Kind(),
}


def checked_tree(definition: Any, participants: Collection[str] | None) -> Tree:
    """`definition` in its long form, with every attribute under its name."""
    if not (isinstance(definition, list) and definition[:1] == ["define"]):
        raise InputError('a Ruote definition is a JSON tree, ["define", {...}, [...]]: not text, and not a file name')
    tree = _checked(definition, "0")
    nodes = list(walk(tree))
    if len(nodes) > _MAX_EXPRESSIONS:
        raise InputError(f"a Ruote definition has at most {_MAX_EXPRESSIONS:,} expressions")
    for expid, (name, attributes, _) in nodes:
        if name == "participant" and participants is not None and attributes["ref"] not in participants:
            raise InputError(f"expression {expid}: this engine's participants are {', '.join(sorted(participants))}")
    return tree


def _checked(node: Any, expid: str) -> Tree:
    match node:
        case [str(name), dict(given), list(children)]:
            pass
        case _:
            raise InputError(f"expression {expid}: must be [name, attributes, children]")
    kind = _ROOT if expid == "0" else _KINDS.get(name)
    if kind is None:
        raise InputError(f"expression {expid}: {quote(name)} is not allowed; these are: {', '.join(_KINDS)}")
    place = f"expression {expid} ({name})"
    allowed = kind.attributes if expid == "0" else kind.attributes | _GUARDS
    attributes: dict[str, Any] = {}
    for key, value in given.items():
        if value is None:
            key, value = next(iter(kind.attributes), key), key
        if key not in allowed or key in attributes:
            raise InputError(f"{place}: {quote(key)} is repeated or not allowed; these are: {', '.join(allowed)}")
        if not allowed[key].accepts(value):
            raise InputError(f"{place}: {key} must be {allowed[key].wanted}")
        attributes[key] = value
    if missing := [key for key in kind.required if key not in attributes]:
        raise InputError(f"{place}: needs the attribute {missing[0]}")
    if name == "set" and ("value" in attributes) == ("field_value" in attributes):
        raise InputError(f"{place}: needs either value or field_value")
    if len(children) not in kind.children:
        raise InputError(f"{place}: cannot have {len(children)} children")
    return [name, attributes, [_checked(child, f"{expid}_{i}") for i, child in enumerate(children)]]


def launch_text(tree: Tree, mark: str) -> str:
    """What to launch for a checked tree, so that its progress and its result can be read.

    Ruote keeps nothing of what is over. So each step sets a variable when it is done, and the whole
    ends at a participant who holds the result until the gateway has stored it.
    """
    body = _instrumented(["sequence", {}, tree[2]], "0_0")
    result = ["participant", {"ref": RESULT_PARTICIPANT}, []]
    text = json.dumps(["define", {**tree[1], "revision": mark}, [body, result]], separators=(",", ":"))
    # Ruote tries its Ruby and XML readers first, on any text where `Ruote.define` or `<...>` appears.
    return re.sub(r"(?<=Ruote)\.|[<>#]", lambda found: f"\\u{ord(found[0]):04x}", text)


def _instrumented(node: Tree, expid: str) -> Tree:
    name, given, children = node
    kind = _KINDS[name].attributes | _GUARDS
    attributes = {key: _unambiguous(value) if kind[key] is _CONDITION else value for key, value in given.items()}
    if step_name(node) is None:
        return [name, attributes, [_instrumented(child, f"{expid}_{i}") for i, child in enumerate(children)]]
    guards = {key: value for key, value in attributes.items() if key in _GUARDS}
    step: Tree = [name, {key: value for key, value in attributes.items() if key not in _GUARDS}, []]
    return ["sequence", guards, [step, ["set", {"variable": done_variable(f"{expid}_0"), "value": True}, []]]]


def _unambiguous(condition: str) -> str:
    """A condition as Ruote will read it the way it looks.

    A field that stands alone and is unset would leave an empty text, which makes an `if` run both its
    branches. And Ruby's `and` binds no tighter than its `or`.
    """
    if re.fullmatch(_IS_SET, condition):
        return condition
    parts = []
    for found in re.finditer(rf"(?:^| +(?P<joiner>and|or) +)(?P<test>{_TEST})", condition):
        alone = re.fullmatch(_PLACEHOLDER, found["test"])
        parts += [_JOINERS[found["joiner"]], f"${{'{alone[1]}}} == 'true'" if alone else found["test"]]
    return "".join(parts)


def done_variable(expid: str) -> str:
    return f"perpro_done_{expid}"


def step_name(node: Tree) -> str | None:
    """How a node shows in a progress report, if it does."""
    name, attributes, _ = node
    if name == "wait":
        return f"wait {attributes['for']}"
    return attributes["ref"] if name == "participant" and attributes["ref"] != RESULT_PARTICIPANT else None


def walk(node: Tree, expid: str = "0") -> Iterator[tuple[str, Tree]]:
    yield expid, node
    for index, child in enumerate(node[2]):
        yield from walk(child, f"{expid}_{index}")
