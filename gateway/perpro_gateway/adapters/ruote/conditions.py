"""Reading a Ruote condition. `docs/reference/ruote.md` says what each form means."""

import json
import re
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import lru_cache
from typing import Any

from perpro import InputError
from perpro._core.errors import quote

FIELD_NAME = r"(?!perpro_|__)[^\W\d][\w-]*"
FIELD_PREFIX = r"(?:(?:f|fld|field):)?"
UNORDERED_TEXT = ("}", "&amp;", "&gt;", "&lt;")
"""Ruote acts on these in a condition. So it does on whatever Ruby's `inspect` writes with a backslash."""

_PATH = rf"{FIELD_PREFIX}({FIELD_NAME}(?:\.[\w-]+)*)"
_REFERENCE = re.compile(rf"\$\{{(['\"]?){_PATH}\}}|\${_PATH}")
_NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:[eE][+-]?\d{1,3})?")
_JSON_NUMBER = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d{1,3})?", re.ASCII)
_WORD = re.compile(r"(?!(?:and|or)$)[^\W\d]\w*")
_TOKEN = re.compile(
    r"""\$\{[^{}]*\}|\$[\w:.-]+|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|&&|\|\||[=!<>]=|=~|[\w.+-]+|\S""", re.DOTALL
)
_ESCAPED_BY_RUBY = re.compile(r'["\\]|#[{$@]')
_KEYWORDS = {"true": True, "false": False, "null": None, "nil": None}
_COMPARATORS = ("==", "!=", "<", "<=", ">", ">=")
_OWN_WORDS = ("and", "or", "not", "is", "in", "set", "empty")
_MAX_DEPTH = 10


@dataclass(frozen=True, slots=True)
class Field:
    path: tuple[str, ...]
    blank_if_unset: bool = False


@dataclass(frozen=True, slots=True)
class Literal:
    value: Any
    """JSON, with every number as an int or a `Decimal`."""
    other_spellings: tuple[Any, ...] = ()
    """For 5 the text '5', and the reverse. Likewise for true and false."""


Operand = Field | Literal


@dataclass(frozen=True, slots=True)
class OneOf:
    operand: Operand
    values: tuple[Any, ...]


@dataclass(frozen=True, slots=True)
class Same:
    left: Field
    right: Field


@dataclass(frozen=True, slots=True)
class Below:
    left: Operand
    right: Operand
    or_equal: bool


@dataclass(frozen=True, slots=True)
class Listed:
    item: Operand
    items: Field


@dataclass(frozen=True, slots=True)
class Not:
    condition: "Condition"


@dataclass(frozen=True, slots=True)
class AllOf:
    conditions: tuple["Condition", ...]


@dataclass(frozen=True, slots=True)
class AnyOf:
    conditions: tuple["Condition", ...]


Condition = OneOf | Same | Below | Listed | Not | AllOf | AnyOf

NEVER = OneOf(Literal(False), (True,))


@lru_cache(maxsize=1_024)  # a definition is read at each start
def parse_condition(text: str) -> Condition:
    parser = _Parser(text)
    condition = parser.alternatives(0)
    if parser.peek():
        raise parser.unexpected("and, or, or the end; put text with spaces or punctuation in quotes")
    return condition


def field_in(text: str) -> Field | None:
    """The field, if the text is a reference to one and nothing more."""
    found = _REFERENCE.fullmatch(text)
    return found and Field(tuple((found[2] or found[3]).split(".")), bool(found[1]))


def equality(left: Operand, right: Operand) -> Condition:
    if isinstance(right, Field):
        return Same(left, right) if isinstance(left, Field) else equality(right, left)
    unset = (None,) if isinstance(left, Field) and left.blank_if_unset and right.value == "" else ()
    return OneOf(_as_it_is(left), (right.value, *right.other_spellings, *unset))


class _Parser:
    def __init__(self, text: str) -> None:
        self._ahead: list[str] = _TOKEN.findall(text)[::-1]

    def peek(self, skip: int = 0) -> str:
        return self._ahead[-1 - skip] if skip < len(self._ahead) else ""

    def unexpected(self, wanted: str) -> InputError:
        if self.peek().lower() in _OWN_WORDS and not self.peek().islower():
            wanted = f"it in lower case, as {self.peek().lower()}"
        return InputError(f"{quote(self.peek()) if self.peek() else 'the end'} is not expected here: write {wanted}")

    def alternatives(self, depth: int) -> Condition:
        found = [self._requirements(depth)]
        while self._take("or", "||"):
            found.append(self._requirements(depth))
        return found[0] if len(found) == 1 else AnyOf(tuple(found))

    def _take(self, *tokens: str) -> str | None:
        return self._ahead.pop() if self.peek() in tokens else None

    def _requirements(self, depth: int) -> Condition:
        found = [self._term(depth)]
        while self._take("and", "&&"):
            found.append(self._term(depth))
        return found[0] if len(found) == 1 else AllOf(tuple(found))

    def _term(self, depth: int) -> Condition:
        if depth > _MAX_DEPTH:
            raise InputError(f"brackets and negations are nested more than {_MAX_DEPTH} deep: write it flatter")
        if self.peek() in ("NOT", "Not") and self.peek(1) not in (*_COMPARATORS, "is", "in"):
            raise self.unexpected("not")
        if self.peek(1) not in _COMPARATORS and (negation := self._take("not", "!")):
            if negation == "!" and self.peek(1) in _COMPARATORS:
                raise InputError("! before a comparison can be read in two ways: write !(a == b)")
            return Not(self._term(depth + 1))
        if not self._take("("):
            return self._test(self._operand())
        inner = self.alternatives(depth + 1)
        if not self._take(")"):
            raise self.unexpected("and, or, or a closing bracket")
        return inner

    def _test(self, left: Operand) -> Condition:
        if comparator := self._take(*_COMPARATORS):
            return _comparison(left, comparator, self._operand())
        if self.peek() in ("is", "not", "in", "set", "empty", "null", "nil"):
            self._take("is")
            return Not(self._property(left)) if self._take("not") else self._property(left)
        if self.peek() == "=~":
            raise InputError("patterns are not supported: write == or in ['a', 'b']")
        if self.peek() not in ("", ")", "and", "&&", "or", "||") or not _may_stand_alone(left):
            raise self.unexpected("one of ==, !=, <, <=, >, >=, is or in, with a field written as ${name}")
        return equality(left, _literal("true"))

    def _property(self, left: Operand) -> Condition:
        if self._take("set"):
            return Not(OneOf(_as_it_is(left), (None, "")))
        if self._take("empty"):
            return OneOf(_as_it_is(left), (None, "", [], {}))
        if keyword := self._take(*_KEYWORDS):
            return equality(left, _literal(keyword))
        if not self._take("in"):
            raise self.unexpected("set, empty, null, true, false or in")
        if self._take("["):
            return AnyOf(tuple(equality(left, item) for item in self._items()) or (NEVER,))
        if self.peek() == "(" or isinstance(items := self._operand(), Literal):
            raise InputError("in needs a list: write in ['a', 'b'], or in ${field}")
        return Listed(_as_it_is(left), Field(items.path))

    def _items(self) -> list[Operand]:
        items = []
        while not self._take("]"):
            items.append(self._operand())
            if not self._take(",") and self.peek() != "]":
                raise self.unexpected("a comma or ]")
        return items

    def _operand(self) -> Operand:
        token = self.peek()
        if token.startswith("$"):
            if (field := field_in(token)) is None:
                raise self.unexpected("a field as ${name} or ${name.member}; variables and Ruby are out of reach")
            self._ahead.pop()
            return field
        if len(token) > 1 and token[0] in "'\"":
            return _quoted(self._ahead.pop())
        if _NUMBER.fullmatch(token) or _WORD.fullmatch(token):
            return _literal(self._ahead.pop())
        if token == "[":  # noqa: S105
            raise self.unexpected("in ['a', 'b'] to compare with several values, or is empty")
        if token[:1].isalnum():
            raise self.unexpected(f"a number as plain digits, or text such as a date in quotes, as '{token[:40]}'")
        raise self.unexpected("a field as ${name}, a number, true, false, null, or text in matching quotes")


def _literal(token: str) -> Literal:
    if token in _KEYWORDS:
        return Literal(_KEYWORDS[token], () if _KEYWORDS[token] is None else (token,))
    if not _NUMBER.fullmatch(token):
        return Literal(token)
    number = Decimal(token)
    return Literal(int(number) if number == int(number) else number, (token,))


def _quoted(token: str) -> Operand:
    try:
        text = re.sub(r"\\(['\\])", r"\1", token[1:-1]) if token[0] == "'" else json.loads(token, strict=False)
        text.encode()
    except ValueError:
        raise InputError(f"{quote(token)} has a faulty escape: write double-quoted text as in JSON") from None
    if "${" not in text:
        is_also_a_value = text in ("true", "false") or _JSON_NUMBER.fullmatch(text)
        return Literal(text, (_literal(text).value,) if is_also_a_value else ())
    if (field := field_in(text)) is None:
        raise InputError(f"{quote(token)} joins a field to other text: compare ${{name}} on its own")
    return replace(field, blank_if_unset=True)


def _comparison(left: Operand, comparator: str, right: Operand) -> Condition:
    if comparator in ("==", "!="):
        return equality(left, right) if comparator == "==" else Not(equality(left, right))
    literals = [operand.value for operand in (left, right) if isinstance(operand, Literal)]
    if None in literals:
        return NEVER
    for literal in literals:
        if not isinstance(literal, str):
            left, right = _as_it_is(left), _as_it_is(right)
        elif _ESCAPED_BY_RUBY.search(literal) or not literal.isprintable() or any(t in literal for t in UNORDERED_TEXT):
            raise InputError(f"Ruote cannot put {quote(literal)} in order: compare it with == or in")
    lower, higher = (left, right) if comparator[0] == "<" else (right, left)
    return Below(lower, higher, or_equal=comparator.endswith("="))


def _as_it_is(operand: Operand) -> Operand:
    return Field(operand.path) if isinstance(operand, Field) else operand


def _may_stand_alone(operand: Operand) -> bool:
    return isinstance(operand, Field) or isinstance(operand.value, bool)
