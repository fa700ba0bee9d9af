"""The Ruote definitions that a tenant may deploy.

Ruote trusts its definitions. It opens text that looks like a URI as a file, evaluates text that
mentions `Ruote.define`, and has expressions and `${r:...}` that read files and run Ruby. So a
definition is accepted only as a JSON tree, and only from the parts listed here.
"""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from perpro import InputError
from perpro._core.errors import quote
from perpro_gateway.adapters._ruote_conditions import (
    FIELD_NAME,
    FIELD_PREFIX,
    Condition,
    Field,
    Literal,
    Operand,
    equality,
    field_in,
    parse_condition,
)
from perpro_gateway.adapters._ruote_numbers import boxed
from perpro_gateway.json_values import texts_in

ENGINE_FIELDS = re.compile(r"t|params|dispatched_at|__.*", re.DOTALL)
"""Ruote drops or obeys these."""

_MAX_EXPRESSIONS = 1_000
_MAX_TEXT = 1_000
_ROOTS = ("define", "process_definition", "workflow_definition")

_Reader = Callable[[Any], Any]
"""Gives an attribute's value in the one form that is compiled, or says what is wanted."""


@dataclass(frozen=True, slots=True)
class Expression:
    """In its long form: no alias, no bare participant, and every attribute under its name."""

    name: str
    attributes: dict[str, Any]
    children: list["Expression"]


def _text(pattern: str, wanted: str) -> _Reader:
    def read(value: Any) -> str:
        if not (isinstance(value, str) and len(value) <= _MAX_TEXT and re.fullmatch(pattern, value)):
            raise InputError(f"must be {wanted}")
        return value

    return read


def _one_of(*choices: str) -> _Reader:
    return _text("|".join(choices), f"one of {', '.join(choices)}")


_participant = _text(
    r"(?!perpro_)[A-Za-z][A-Za-z0-9_-]*", "a name of letters, digits, - and _ that does not start with perpro_"
)
_label = _text(r"(?!perpro_)[\w .-]{1,100}", "letters, digits, spaces, dots and hyphens, not starting with perpro_")
_plain = _text(
    r"(?!\$[^ ]+$)[^{}\\\x00-\x1f]*",
    "one line with no brace or backslash, and more than a lone $word; a participant finds values in its fields",
)
_condition_text = _text(r"(?s).*", f"a condition of at most {_MAX_TEXT:,} characters, such as ${{total}} > 100")
_span = _text(r"(?:[0-9]{1,6}(?:\.[0-9]{1,3})?[smhdwMy])+", "a duration such as 30s, 2h or 14d")
_field_name = _text(FIELD_PREFIX + FIELD_NAME, "a field's name, with no dot; keep values in fields, not in variables")


def _target(value: Any) -> str:
    name: str = _field_name(value).rpartition(":")[2]
    if ENGINE_FIELDS.fullmatch(name):
        raise InputError(f"is {quote(name)}, which Ruote uses itself: choose another name")
    return name


def _source(value: Any) -> Field:
    if not isinstance(value, str) or (source := field_in(f"${value}")) is None:
        raise InputError("must be a field, such as total or order.total")
    return source


def _value(value: Any) -> Operand:
    if isinstance(value, str) and (source := field_in(value)):
        return source
    if any(re.search(r"\$\{|\$(?:v|var|variable):", text) for text in texts_in(value)):
        raise InputError("must be a constant, or one ${field} on its own: fields cannot be joined to text")
    boxed(value)
    return Literal(value)


def _condition(value: Any) -> Condition:
    text = _condition_text(str(value).lower() if isinstance(value, bool) else value)
    try:
        return parse_condition(text)
    except InputError as error:
        raise InputError(f"cannot be read: {error}") from None


def _duration(value: Any) -> Any:
    """A bare number counts seconds. Some versions of Ruote's scheduler would take it for milliseconds."""
    return _span(f"{value}s" if re.fullmatch(r"[\d.]+", str(value)) else value)


def _revision(value: Any) -> Any:
    return _label(str(value) if type(value) in (int, float) else value)


def _step(value: Any) -> Any:
    if type(value) not in (int, float):
        raise InputError("must be a number" + (" of at most 15 digits" if isinstance(value, Decimal) else ""))
    return value


def _count(value: Any) -> int:
    if not re.fullmatch(r"[1-9][0-9]{0,2}", str(value)):
        raise InputError("must be how many branches to wait for, from 1")
    return int(value)


@dataclass(frozen=True)
class _Kind:
    attributes: dict[str, _Reader] = field(default_factory=dict)
    """The first may also be written Ruote's short way, as a key whose value is null."""
    required: tuple[str, ...] = ()
    children: range = range(1)
    aliases: dict[str, str] = field(default_factory=dict)


_ANY = range(_MAX_EXPRESSIONS)
_SOME = range(1, _MAX_EXPRESSIONS)
_COMMON: dict[str, _Reader] = {"if": _condition, "unless": _condition, "timeout": _duration, "tag": _label}
_NOTES = ("task", "activity", "description", "msg", "message", "title")
_ASSIGNING = {"f": "field", "fld": "field", "val": "value", "f_val": "field_value", "field_val": "field_value"}
_LOOP = _Kind(
    dict.fromkeys(("break_if", "break_unless", "rewind_if", "rewind_unless"), _condition),
    children=_SOME,
    aliases={f"{word}_{how}": f"break_{how}" for word in ("over", "stop") for how in ("if", "unless")},
)
_COUNTER = _Kind({"field": _target, "value": _step}, ("field",), aliases=_ASSIGNING)
_ROOT = _Kind({"name": _label, "revision": _revision}, children=_SOME, aliases={"rev": "revision"})
_EQUALS = _Kind(
    {"field": _source, "value": _value, "other_field": _source, "other_value": _value},
    aliases={"f": "field", "field_value": "field", "val": "value", "other_val": "other_value"},
)
_KINDS = {
    "sequence": _Kind(children=_ANY),
    "concurrence": _Kind(
        {
            "merge": _one_of("first", "last", "highest", "lowest"),
            "merge_type": _one_of("override", "mix", "ignore"),
            "count": _count,
            "remaining": _one_of("cancel"),
        },
        children=_ANY,
    ),
    "participant": _Kind({"ref": _participant, **dict.fromkeys(_NOTES, _plain)}, ("ref",)),
    "wait": _Kind({"for": _duration}, ("for",)),
    "if": _Kind({"test": _condition}, ("test",), range(1, 3), {"t": "test"}),
    "cursor": _LOOP,
    "repeat": _LOOP,
    "break": _Kind(),
    "rewind": _Kind(),
    "set": _Kind({"field": _target, "value": _value, "field_value": _source}, ("field",), aliases=_ASSIGNING),
    "unset": _Kind({"field": _target}, ("field",), aliases=_ASSIGNING),
    "inc": _COUNTER,
    "dec": _COUNTER,
    "noop": _Kind(),
    "echo": _Kind({"text": _plain}, ("text",)),
    "error": _Kind({"msg": _plain}, aliases={"message": "msg"}),
}
_ALIASES = {
    **{"loop": "repeat", "sleep": "wait", "stop": "break", "over": "break", "continue": "rewind"},
    **{"increment": "inc", "decrement": "dec", "rset": "set", "let": "sequence"},
}
_INSTEAD = {
    name: advice
    for names, advice in {
        "define process_definition workflow_definition subprocess apply": "write its steps where they are to run",
        "ref": "name the participant",
        "iterator concurrent_iterator citerator add_branch add_branches": "use repeat with inc, or concurrence",
        "given that of": "use if",
        "equals": "make it the first child of an if, or write the if's test as ${a} == ${b}",
        "jump skip back reset redo": "use rewind or break in a cursor, or give the steps an if",
        "cron every once when as_soon_as": "use repeat with wait",
        "await listen receive intercept stall reserve": "wait at a participant",
        "forget lose": "use concurrence with a count",
        "cancel_process terminate kill_process undo cancel kill": "use break in a cursor, or error",
        "on_error": "let the activation fail, and abort it",
        "filter save restore set_fields push pop": "use set and unset, or let a participant do it",
        "read registerp unregisterp": "ask the engine's operator for a participant that does it",
    }.items()
    for name in names.split()
}
"""With `_KINDS` and `_ALIASES`, these are all of Ruote's expressions. Any other name is a participant's."""


def checked_definition(definition: Any, participants: Collection[str] | None) -> Expression:
    if not (isinstance(definition, list) and definition and definition[0] in _ROOTS):
        raise InputError('a Ruote definition is a JSON tree, ["define", {...}, [...]]: not text, and not a file name')
    root = _checked(definition, "0")
    expressions = list(_within(root))
    if len(expressions) > _MAX_EXPRESSIONS:
        raise InputError(f"a Ruote definition has at most {_MAX_EXPRESSIONS:,} expressions")
    for name in (expression.attributes["ref"] for expression in expressions if expression.name == "participant"):
        if participants is not None and name not in participants:
            known = ", ".join(sorted(participants))
            raise InputError(f"there is no {quote(name)} here: this engine's participants are {known}")
    return root


def _checked(node: Any, expid: str) -> Expression:
    written, given, nodes = _parts(node, expid)
    place, name = f"expression {expid} ({quote(written)})", _ALIASES.get(written, written)
    if expid != "0" and name in _INSTEAD:
        raise InputError(f"{place} is not supported: {_INSTEAD[name]}")
    attributes: dict[str, Any] = {}
    if expid != "0" and name not in _KINDS:
        if nodes:
            raise InputError(f"{place} has children, so it is no participant; the expressions are {', '.join(_KINDS)}")
        name, attributes = "participant", {"ref": _read(_participant, written, f"{place}: a participant")}
    kind, common = (_ROOT, {}) if expid == "0" else (_KINDS[name], _COMMON)
    _add_attributes(attributes, _with_target(given) if "field" in kind.required else given, kind, common, place)
    children = list(enumerate(nodes))
    if name == "if" and "test" not in attributes and nodes and _parts(nodes[0], f"{expid}_0")[0] == "equals":
        attributes["test"] = _equals_test(children.pop(0)[1], f"{expid}_0")
    if missing := [key for key in kind.required if key not in attributes]:
        raise InputError(f"{place}: needs the attribute {missing[0]}")
    if name == "set" and ("value" in attributes) == ("field_value" in attributes):
        raise InputError(f"{place}: needs either value or field_value")
    if len(children) not in kind.children:
        low, high = kind.children[0], kind.children[-1]
        raise InputError(f"{place}: has {len(children)} children; give it {f'{low} to {high}' if high else 'none'}")
    return Expression(name, attributes, [_checked(child, f"{expid}_{i}") for i, child in children])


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


def _add_attributes(
    attributes: dict[str, Any], given: dict[str, Any], kind: _Kind, common: dict[str, _Reader], place: str
) -> None:
    allowed = kind.attributes | common
    first = next(iter(kind.attributes), None)
    names_first = any(kind.aliases.get(key, key) == first and value is not None for key, value in given.items())
    for written, value in given.items():
        key = kind.aliases.get(written, written)
        if value is None and first is not None and not (names_first and allowed.get(key) is _value):
            key, value = first, written
        if key not in allowed or key in attributes:
            problem = "says again what is said already" if key in attributes else "is not supported"
            raise InputError(f"{place}: {quote(written)} {problem}; the attributes are {', '.join(allowed)}")
        attributes[key] = _read(allowed[key], value, f"{place}: {key}")


def _read(reader: _Reader, value: Any, what: str) -> Any:
    try:
        return reader(value)
    except InputError as error:
        raise InputError(f"{what} {error}") from None


def _equals_test(node: Any, expid: str) -> Condition:
    (_, given, children), place = _parts(node, expid), f"expression {expid} ('equals')"
    operands: dict[str, Operand] = {}
    _add_attributes(operands, given, _EQUALS, {}, place)
    if len(operands) != 2 or children:
        raise InputError(f"{place}: needs two of {', '.join(_EQUALS.attributes)}, and no children")
    return equality(*operands.values())


def _within(expression: Expression) -> Iterator[Expression]:
    yield expression
    for child in expression.children:
        yield from _within(child)
