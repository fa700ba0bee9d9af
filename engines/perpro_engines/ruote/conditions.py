"""Ruote's conditions: text, with the fields pasted in, that is parsed as Ruby. What does not parse is false."""

import json
import operator
import re
from collections.abc import Callable
from typing import Any

from perpro_engines.ruote.ruby import StepError, equal, is_number, is_true, to_s

_Lazy = Callable[[], Any]

_PROPERTY = re.compile(r"^(.+?)(?: +is)?( +not)? +(set|null)$", re.MULTILINE)
_EMPTY = re.compile(r"""^(.+[\]}"'])(?: +is)?( +not)? +empty$""", re.MULTILINE)
_WITHIN = re.compile(r"^(.+?)(?: +is)?( +not)? +in +(\[.*\]|\{.*\})$", re.MULTILINE)
_NUMBER = r"-?[0-9]+(?:\.[0-9]+)?(?:e[+-]?[0-9]+)?"
_TOKEN = re.compile(rf""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|{_NUMBER}|\w+|&&|\|\||[=!<>]=|=>|\S""", re.DOTALL)
_WORD = re.compile(r"(?!(?:and|or|not)$)[^\W\d]\w*")
_KEYWORDS = {"true": True, "false": False, "nil": None}
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_LEVELS = (("and", "or"), ("||",), ("&&",), ("==", "!="), tuple(_ORDERS))  # loosest first


class _NoParse(Exception):
    pass


def holds(condition: object) -> bool:
    text = to_s(condition).replace("&amp;", "&").replace("&gt;", ">").replace("&lt;", "<")
    if found := _PROPERTY.search(text):
        value = None if found[1].strip() == "is" else _evaluated(found[1])  # after a hole, `is` comes first
        return (value not in (None, "") if found[3] == "set" else value is None) != bool(found[2])
    if found := _EMPTY.search(text):
        return (_evaluated(found[1]) in (None, "", [], {})) != bool(found[2])
    if found := _WITHIN.search(text):
        item, items = _evaluated(found[1]), _evaluated(found[3])
        return isinstance(items, list | dict) and any(equal(item, each) for each in items) != bool(found[2])
    return is_true(_evaluated(text))


def _evaluated(text: str) -> Any:
    tokens = _TOKEN.findall(text)
    if {'"', "'"} & set(tokens):  # a quote that never ends: the sides of a comparison are taken as two texts
        sides = re.search(r"^ *(.+?) *(==) *(.+)$", text) or re.search(r"^ *(.+?) *(!=) *(.+)$", text)
        return (sides[1] == sides[3]) == (sides[2] == "==") if sides else text
    try:
        return _Parser(tokens).whole()() if tokens else None
    except _NoParse:
        return False


class _Parser:
    def __init__(self, tokens: list[str]) -> None:
        self._ahead = ["", *reversed(tokens)]

    def whole(self) -> _Lazy:
        value = self._level(0)
        self._expect("")
        return value

    def _take(self, *tokens: str) -> str | None:
        return self._ahead.pop() if self._ahead[-1] in tokens else None

    def _expect(self, token: str) -> None:
        if self._take(token) is None:
            raise _NoParse

    def _level(self, level: int) -> _Lazy:
        if level == len(_LEVELS):
            return _negated(self._level(level)) if self._take("!") else self._primary()
        if level == 1 and self._take("not"):
            return _negated(self._level(level))
        left = self._level(level + 1)
        while name := self._take(*_LEVELS[level]):
            left = _operation(left, name, self._level(level + 1))
        return left

    def _primary(self) -> _Lazy:
        if self._take("("):
            inner = self._level(0)
            self._expect(")")
            return inner
        if self._take("["):
            items = self._until("]")
            return lambda: [item() for item in items]
        if self._take("{"):
            parts = self._until("}")
            return lambda: {to_s(key()): value() for key, value in zip(parts[::2], parts[1::2], strict=False)}
        value = self._literal()
        return lambda: value

    def _until(self, closing: str) -> list[_Lazy]:
        items: list[_Lazy] = []
        while not self._take(closing):
            if items and not self._take(",", "=>"):
                raise _NoParse
            items.append(self._level(1))
        return items

    def _literal(self) -> Any:
        token = self._ahead[-1]
        if not (token[:1] in ("'", '"') or re.fullmatch(_NUMBER, token) or _WORD.fullmatch(token)):
            raise _NoParse
        self._ahead.pop()
        if token in _KEYWORDS:
            return _KEYWORDS[token]
        if token[0] in "'\"":
            return _unescaped(token)
        if not _WORD.fullmatch(token):
            return int(token) if token.lstrip("-").isdecimal() else float(token)
        while _WORD.fullmatch(self._ahead[-1]):  # bare words are read as their own text
            token += f" {self._ahead.pop()}"
        return token


def _unescaped(token: str) -> str:
    if token[0] == "'":
        return re.sub(r"\\(['\\])", r"\1", token[1:-1])
    return re.sub(r"\\(.)", lambda found: json.loads(f'"{found[0]}"') if found[1] in "bfnrt" else found[1], token[1:-1])


def _negated(value: _Lazy) -> _Lazy:
    return lambda: not is_true(value())


def _operation(left: _Lazy, name: str, right: _Lazy) -> _Lazy:
    def result() -> Any:
        first = left()
        if name in ("and", "&&", "or", "||"):
            return right() if is_true(first) == (name in ("and", "&&")) else first
        second = right()
        if name in ("==", "!="):
            return equal(first, second) == (name == "==")
        if (is_number(first) and is_number(second)) or (isinstance(first, str) and isinstance(second, str)):
            return _ORDERS[name](first, second)
        raise StepError(f"couldn't interpret >{to_s(first)} {name} {to_s(second)}<")

    return result
