"""Ruote's dollar notation, and the conditions that are written with it."""

import json
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

_PLACEHOLDER = re.compile(r"\$\{(['\"]?)([^{}]*)\}")
_LITERAL = re.compile(r"^\$(?:(v|var|variable|f|fld|field):)?([^{}:\s$]+)$", re.MULTILINE)
_TOKEN = re.compile(r""""(?:\\.|[^"\\])*"|'[^']*'|&&|\|\||[=!<>]=|[<>]|[^\s"'=!<>&|]+""")
_COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_KEYWORDS = {"true": True, "false": False, "nil": None}
_MAX_SUBSTITUTIONS = 1_000


class StepError(Exception):
    """What Ruby would raise. It leaves the process stuck at the step, with an entry under /errors."""


def substitute(value: Any, fields: Mapping[str, Any], variables: Mapping[str, Any]) -> Any:
    if not isinstance(value, str):
        return value
    for _ in range(_MAX_SUBSTITUTIONS):  # as in Ruote, substituted text is scanned again
        match = _PLACEHOLDER.search(value)
        if match is None:
            literal = _LITERAL.search(value)  # any line will do
            return _look_up(literal[1] or "f", literal[2], fields, variables) if literal else value
        prefix, _, name = match[2].rpartition(":")
        found = _look_up(prefix or "f", name, fields, variables)
        text = "" if found is None else found if isinstance(found, str) else json.dumps(found)
        value = value[: match.start()] + (json.dumps(text) if match[1] else text) + value[match.end() :]
    raise StepError("stack level too deep")


def _look_up(prefix: str, name: str, fields: Mapping[str, Any], variables: Mapping[str, Any]) -> Any:
    if prefix.startswith("r"):
        raise StepError("'ruby_eval_allowed' is set to false")
    found: Any = variables if prefix.startswith("v") else fields
    for key in name.lstrip("/").split("."):
        if isinstance(found, list) and key.isdecimal() and int(key) < len(found):
            found = found[int(key)]
        else:
            found = found.get(key) if isinstance(found, Mapping) else None
    return found


def holds(condition: object) -> bool:
    """Evaluate a condition whose placeholders have been substituted."""
    if not isinstance(condition, str):
        return condition is not None and condition is not False
    if test := re.fullmatch(r"(.*?) *(?:is +)?(not +)?\bset", condition):
        return (_value(_TOKEN.findall(test[1])) not in (None, "")) != bool(test[2])
    alternatives = _split(_TOKEN.findall(condition), ("or", "||"))
    return any(all(map(_comparison_holds, _split(tokens, ("and", "&&")))) for tokens in alternatives)


def _split(tokens: list[str], separators: tuple[str, ...]) -> list[list[str]]:
    groups: list[list[str]] = [[]]
    for token in tokens:
        if token in separators:
            groups.append([])
        else:
            groups[-1].append(token)
    return groups


def _comparison_holds(tokens: list[str]) -> bool:
    at = next((i for i, token in enumerate(tokens) if token in _COMPARISONS), None)
    if at is None:
        value = _value(tokens)
        return value is not None and value is not False
    if at in (0, len(tokens) - 1):
        return False  # an unset field leaves half a comparison
    try:
        return _COMPARISONS[tokens[at]](_value(tokens[:at]), _value(tokens[at + 1 :]))
    except TypeError:
        raise StepError(f"couldn't interpret >{' '.join(tokens)}<") from None


def _value(tokens: list[str]) -> Any:
    text = " ".join(tokens)
    if text in _KEYWORDS or not text:
        return _KEYWORDS.get(text)
    if len(tokens) == 1 and text.startswith("'"):
        return text[1:-1]
    try:
        return json.loads(text)  # a number, or a string in double quotes
    except ValueError:
        return text
