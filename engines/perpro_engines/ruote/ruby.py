"""What Ruby does with JSON values, where that differs from Python."""

import re
import unicodedata
from typing import Any

_ESCAPES = dict(zip('"\\\n\t\r\f\v\b\a\x1b', '"\\ntrfvbae', strict=True))
_UNPRINTABLE = ("Cc", "Cn", "Cs", "Zl", "Zp")


class StepError(Exception):
    """What Ruby would raise. It leaves the process stuck at the step, with an entry under /errors."""


def is_number(value: object) -> bool:
    return type(value) in (int, float)


def is_true(value: object) -> bool:
    return value is not None and value is not False


def equal(left: Any, right: Any) -> bool:
    if isinstance(left, list) and isinstance(right, list):
        return len(left) == len(right) and all(map(equal, left, right))
    if isinstance(left, dict) and isinstance(right, dict):
        return left.keys() == right.keys() and all(equal(left[key], right[key]) for key in left)
    return isinstance(left, bool) == isinstance(right, bool) and bool(left == right)


def to_s(value: object) -> str:
    return "" if value is None else value if isinstance(value, str) else inspect(value)


def inspect(value: object) -> str:
    match value:
        case None:
            return "nil"
        case str():
            return '"' + re.sub(r"#(?=[{$@])", r"\\#", "".join(map(_escaped, value))) + '"'
        case list():
            return f"[{', '.join(map(inspect, value))}]"
        case dict():
            return "{" + ", ".join(f"{inspect(key)}=>{inspect(member)}" for key, member in value.items()) + "}"
    return re.sub(r"^(-?\d)e", r"\1.0e", repr(value).lower())


def as_number(value: Any) -> float | None:
    """A number, or the number that a text spells."""
    if is_number(value) or not isinstance(value, str):
        return value if is_number(value) else None
    try:
        return float(value) if "." in value else int(value)
    except ValueError:
        return None


def _escaped(character: str) -> str:
    if character in _ESCAPES:
        return f"\\{_ESCAPES[character]}"
    return f"\\u{ord(character):04X}" if unicodedata.category(character) in _UNPRINTABLE else character
