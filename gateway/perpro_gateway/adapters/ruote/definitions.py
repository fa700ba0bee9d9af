"""The Ruote definitions that a tenant may deploy.

Ruote trusts its definitions. It opens text that looks like a URI as a file, evaluates text that
mentions `Ruote.define`, and has expressions and `${r:...}` that read files and run Ruby. So a
definition is accepted only as a JSON tree, and only from the parts listed here.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from perpro import InputError
from perpro._core.errors import quote
from perpro_gateway.adapters.ruote import attributes as readers
from perpro_gateway.adapters.ruote.conditions import Condition, Operand, equality

_MAX_EXPRESSIONS = 1_000
_MAX_DEPTH = 32
_ROOTS = ("define", "process_definition", "workflow_definition")

_Nodes = list[tuple[Any, str]]
"""Unchecked expressions, each with its place in the definition."""


@dataclass(frozen=True, slots=True)
class Expression:
    """In its long form: no alias, bare name or subprocess, and every attribute under its name."""

    name: str
    attributes: dict[str, Any]
    children: list["Expression"]


@dataclass(frozen=True)
class _Kind:
    attributes: dict[str, readers.Reader] = field(default_factory=dict)
    """The first may also be written Ruote's short way, as a key whose value is null."""
    required: tuple[str, ...] = ()
    children: range = range(1)
    aliases: dict[str, str] = field(default_factory=dict)


_ANY = range(_MAX_EXPRESSIONS)
_SOME = range(1, _MAX_EXPRESSIONS)
_HANDLERS = dict.fromkeys(("on_error", "on_timeout"), readers.handler)
_COMMON: dict[str, readers.Reader] = {
    **_HANDLERS,
    "if": readers.condition,
    "unless": readers.condition,
    "timeout": readers.duration,
    "tag": readers.label,
}
_NOTES = ("task", "activity", "description", "msg", "message", "title")
_ASSIGNING = {"f": "field", "fld": "field", "val": "value", "f_val": "field_value", "field_val": "field_value"}
_LOOP = _Kind(
    dict.fromkeys(("break_if", "break_unless", "rewind_if", "rewind_unless"), readers.condition),
    children=_SOME,
    aliases={f"{word}_{how}": f"break_{how}" for word in ("over", "stop") for how in ("if", "unless")},
)
_COUNTER = _Kind({"field": readers.target, "value": readers.step}, ("field",), aliases=_ASSIGNING)
_ROOT = _Kind(
    {"name": readers.label, "revision": readers.revision, "timeout": readers.duration, **_HANDLERS},
    children=_SOME,
    aliases={"rev": "revision"},
)
_SUBPROCESS = _Kind({"name": readers.label})
_EQUALS = _Kind(
    {"field": readers.source, "value": readers.value, "other_field": readers.source, "other_value": readers.value},
    aliases={"f": "field", "field_value": "field", "val": "value", "other_val": "other_value"},
)
_KINDS = {
    "sequence": _Kind(children=_ANY),
    "concurrence": _Kind(
        {
            "merge": readers.one_of("first", "last", "highest", "lowest"),
            "merge_type": readers.one_of("override", "mix", "ignore"),
            "count": readers.count,
            "remaining": readers.one_of("cancel"),
        },
        children=_ANY,
        aliases={"m": "merge", "mt": "merge_type", "c": "count"},
    ),
    "subprocess": _Kind({"ref": readers.label}, ("ref",)),
    "iterator": _Kind(
        {"on": readers.items, "on_field": readers.source, "to_field": readers.target},
        ("to_field",),
        _SOME,
        {"on_val": "on", "on_value": "on", "on_f": "on_field", "to": "to_field", "to_f": "to_field"},
    ),
    "participant": _Kind({"ref": readers.participant, **dict.fromkeys(_NOTES, readers.plain)}, ("ref",)),
    "wait": _Kind({"for": readers.duration}, ("for",)),
    "if": _Kind({"test": readers.condition}, ("test",), range(1, 3), {"t": "test"}),
    "cursor": _LOOP,
    "repeat": _LOOP,
    "break": _Kind(),
    "rewind": _Kind(),
    "set": _Kind(
        {"field": readers.target, "value": readers.value, "field_value": readers.source}, ("field",), aliases=_ASSIGNING
    ),
    "unset": _Kind({"field": readers.target}, ("field",), aliases=_ASSIGNING),
    "inc": _COUNTER,
    "dec": _COUNTER,
    "noop": _Kind(),
    "echo": _Kind({"text": readers.plain}, ("text",)),
    "error": _Kind({"msg": readers.plain}, aliases={"message": "msg"}),
}
_ALIASES = {
    **{"loop": "repeat", "sleep": "wait", "stop": "break", "over": "break", "continue": "rewind"},
    **{"increment": "inc", "decrement": "dec", "rset": "set", "let": "sequence"},
}
_INSTEAD = {
    name: advice
    for names, advice in {
        "define process_definition workflow_definition": "define a subprocess directly under the root",
        "ref apply": "name the participant or the subprocess",
        "concurrent_iterator citerator add_branch add_branches": "use iterator, or concurrence",
        "given that of": "use if",
        "equals": "make it the first child of an if, or write the if's test as ${a} == ${b}",
        "jump skip back reset redo": "use rewind or break in a cursor, or give the steps an if",
        "cron every once when as_soon_as": "use repeat with wait",
        "await listen receive intercept stall reserve": "wait at a participant",
        "forget lose": "use concurrence with a count",
        "cancel_process terminate kill_process undo cancel kill": "use break in a cursor, or error",
        "on_error": "give the enclosing expression the attribute on_error",
        "filter save restore set_fields push pop": "use set and unset, or let a participant do it",
        "read registerp unregisterp": "ask the engine's operator for a participant that does it",
    }.items()
    for name in names.split()
}
"""With `_KINDS` and `_ALIASES`, these are all of Ruote's expressions. Any other name is a participant's."""

_EITHER = {"set": ("value", "field_value"), "iterator": ("on", "on_field")}


def checked_definition(definition: Any, participants: Collection[str] | None) -> Expression:
    if not (isinstance(definition, list) and definition and definition[0] in _ROOTS):
        raise InputError('a Ruote definition is a JSON tree, ["define", {...}, [...]]: not text, and not a file name')
    written, given, nodes = _parts(definition, "0")
    checker, steps = _Checker(participants), []
    for index, node in enumerate(nodes):
        if _parts(node, f"0_{index}")[0] in _ROOTS:
            checker.define(node, f"0_{index}")
        else:
            steps.append((node, f"0_{index}"))
    place = f"expression 0 ({quote(written)})"
    attributes = _attributes(given, _ROOT, {}, place)
    return checker.assembled("define", _ROOT, attributes, steps, place, 0)


class _Checker:
    """Subprocesses are written out where they are called, so no name is left for Ruote to look up."""

    def __init__(self, participants: Collection[str] | None) -> None:
        self._participants = participants
        self._subprocesses: dict[str, _Nodes] = {}
        self._expressions = 0

    def define(self, node: Any, expid: str) -> None:
        (_, given, nodes), place = _parts(node, expid), f"expression {expid} ('define')"
        name = _attributes(given, _SUBPROCESS, {}, place).get("name")
        if name is None or name in self._subprocesses:
            raise InputError(f"{place}: a subprocess needs a name of its own")
        self._subprocesses[name] = _numbered(nodes, expid)

    def assembled(
        self, name: str, kind: _Kind, attributes: dict[str, Any], nodes: _Nodes, place: str, depth: int
    ) -> Expression:
        self._expressions += 1
        if self._expressions > _MAX_EXPRESSIONS:
            raise InputError(
                f"a Ruote definition has at most {_MAX_EXPRESSIONS:,} expressions, subprocesses written out"
            )
        if depth > _MAX_DEPTH:
            raise InputError(f"{place}: is over {_MAX_DEPTH} levels deep; if a subprocess calls itself, use repeat")
        _check_shape(name, kind, attributes, len(nodes), place)
        if name == "participant":
            self._check_participant(attributes["ref"], place)
        if name == "subprocess":
            if (called := attributes.pop("ref")) not in self._subprocesses:
                raise InputError(f"{place}: there is no subprocess {quote(called)}; define it directly under the root")
            name, nodes = "sequence", self._subprocesses[called]
        for key in _HANDLERS.keys() & attributes.keys():
            attributes[key] = self._checked([attributes[key], {}, []], f"{place.split()[1]}'s {key}", depth + 1)
        return Expression(name, attributes, [self._checked(node, expid, depth + 1) for node, expid in nodes])

    def _checked(self, node: Any, expid: str, depth: int) -> Expression:
        written, given, children = _parts(node, expid)
        place, name = f"expression {expid} ({quote(written)})", _ALIASES.get(written, written)
        if name in _INSTEAD:
            raise InputError(f"{place} is not supported: {_INSTEAD[name]}")
        if name not in _KINDS:
            if children or given.get("ref") is not None:
                raise InputError(
                    f"{place} has a ref or children, so it is no bare participant; "
                    f"the expressions are {', '.join(_KINDS)}"
                )
            name, given = "subprocess" if name in self._subprocesses else "participant", {**given, "ref": name}
        kind, nodes = _KINDS[name], _numbered(children, expid)
        attributes = _attributes(_with_target(given) if "field" in kind.required else given, kind, _COMMON, place)
        if name == "if" and "test" not in attributes and nodes and _parts(*nodes[0])[0] == "equals":
            attributes["test"] = _equals_test(*nodes.pop(0))
        return self.assembled(name, kind, attributes, nodes, place, depth)

    def _check_participant(self, name: str, place: str) -> None:
        if self._participants is not None and name not in self._participants:
            raise InputError(f"{place}: this engine's participants are {', '.join(sorted(self._participants))}")


def _check_shape(name: str, kind: _Kind, attributes: dict[str, Any], children: int, place: str) -> None:
    if missing := [key for key in kind.required if key not in attributes]:
        raise InputError(f"{place}: needs the attribute {missing[0]}")
    if name in _EITHER and len(attributes.keys() & _EITHER[name]) != 1:
        raise InputError(f"{place}: needs either {' or '.join(_EITHER[name])}")
    if "on_timeout" in attributes and "timeout" not in attributes:
        raise InputError(f"{place}: on_timeout needs a timeout on the same expression")
    if children not in kind.children:
        low, high = kind.children[0], kind.children[-1]
        raise InputError(f"{place}: has {children} children; give it {f'{low} to {high}' if high else 'none'}")


def _numbered(children: list[Any], expid: str) -> _Nodes:
    return [(child, f"{expid}_{index}") for index, child in enumerate(children)]


def _parts(node: Any, expid: str) -> tuple[str, dict[str, Any], list[Any]]:
    match node:
        case [str(name), dict(attributes), list(children)]:
            return name, attributes, children
    raise InputError(f"expression {expid}: must be [name, attributes, children]")


def _with_target(given: dict[str, Any]) -> dict[str, Any]:
    """Ruote's {"f:total": 5} or {"total": 5}, as {"field": "total", "value": 5}."""
    known = {*_COMMON, *_ASSIGNING, *_ASSIGNING.values(), "v", "var", "variable"}
    own = {key: value for key, value in given.items() if key not in _COMMON}
    match list(own.items()):
        case [(key, value)] if key not in known and value is not None:
            return {**{key: given[key] for key in given if key in _COMMON}, "field": key, "value": value}
    return given


def _attributes(given: dict[str, Any], kind: _Kind, common: dict[str, readers.Reader], place: str) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    allowed = kind.attributes | common
    first = next(iter(kind.attributes), None)
    names_first = any(kind.aliases.get(key, key) == first and value is not None for key, value in given.items())
    for written, value in given.items():
        key = kind.aliases.get(written, written)
        if value is None and key in common:
            raise InputError(f"{place}: {key} is null: give it a value, or leave it out")
        if value is None and first is not None and not (names_first and allowed.get(key) is readers.value):
            key, value = first, written
        if key not in allowed or key in attributes:
            problem = "is given twice" if key in attributes else "is not supported"
            raise InputError(f"{place}: {quote(written)} {problem}; the attributes are {', '.join(allowed)}")
        try:
            attributes[key] = allowed[key](value)
        except InputError as error:
            raise InputError(f"{place}: {key} {error}") from None
    return attributes


def _equals_test(node: Any, expid: str) -> Condition:
    (_, given, children), place = _parts(node, expid), f"expression {expid} ('equals')"
    operands: dict[str, Operand] = _attributes(given, _EQUALS, {}, place)
    if len(operands) != 2 or children:
        raise InputError(f"{place}: needs two of {', '.join(_EQUALS.attributes)}, and no children")
    return equality(*operands.values())
