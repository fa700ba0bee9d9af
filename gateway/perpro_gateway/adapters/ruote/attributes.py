"""The values that the attributes of a Ruote definition may have."""

import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

from perpro import InputError
from perpro._core.encoding import dump_exact
from perpro._core.errors import quote
from perpro_gateway.adapters.json_values import texts_in
from perpro_gateway.adapters.ruote.conditions import (
    FIELD_NAME,
    FIELD_PREFIX,
    Condition,
    Field,
    Literal,
    Operand,
    field_in,
    parse_condition,
)
from perpro_gateway.adapters.ruote.numbers import boxed

ENGINE_FIELDS = re.compile(r"t|params|dispatched_at|__.*", re.DOTALL)
"""Ruote drops or obeys these."""

_MAX_TEXT = 1_000
_MAX_CONSTANT = 4_000

Reader = Callable[[Any], Any]
"""Gives an attribute's value in the one form that is compiled, or says what is wanted."""


def _text(pattern: str, wanted: str) -> Reader:
    def read(given: Any) -> str:
        if not (isinstance(given, str) and len(given) <= _MAX_TEXT and re.fullmatch(pattern, given)):
            raise InputError(f"must be {wanted}")
        return given

    return read


def one_of(*choices: str) -> Reader:
    return _text("|".join(choices), f"one of {', '.join(choices)}")


participant = _text(
    r"(?!perpro_)[A-Za-z][A-Za-z0-9_-]*", "a name of letters, digits, - and _ that does not start with perpro_"
)
label = _text(r"(?!perpro_)[\w .-]{1,100}", "letters, digits, spaces, dots and hyphens, not starting with perpro_")
plain = _text(
    r"(?!\$[^ ]+$)[^{}\\\x00-\x1f]*",
    "one line with no brace or backslash, and more than a lone $word; a participant finds values in its fields",
)
_condition_text = _text(r"(?s).*", f"a condition of at most {_MAX_TEXT:,} characters, such as ${{total}} > 100")
_span = _text(r"(?:[0-9]{1,6}(?:\.[0-9]{1,3})?[smhdwMy])+", "a duration such as 30s, 2h or 14d")
_field_name = _text(FIELD_PREFIX + FIELD_NAME, "a field's name, with no dot; keep values in fields, not in variables")


def target(given: Any) -> str:
    name: str = _field_name(given).rpartition(":")[2]
    if ENGINE_FIELDS.fullmatch(name):
        raise InputError(f"is {quote(name)}, which Ruote uses itself: choose another name")
    return name


def source(given: Any) -> Field:
    if not isinstance(given, str) or (field := field_in(f"${given}")) is None:
        raise InputError("must be a field, such as total or order.total")
    return field


def value(given: Any) -> Operand:
    if isinstance(given, str) and (field := field_in(given)):
        return field
    if any(re.search(r"\$\{|\$(?:v|var|variable):", text) for text in texts_in(given)):
        raise InputError("must be a constant, or one ${field} on its own: fields cannot be joined to text")
    if len(dump_exact(boxed(given))) > _MAX_CONSTANT:
        raise InputError(
            f"must take at most {_MAX_CONSTANT:,} characters as JSON: pass more as a variable at the start"
        )
    return Literal(given)


def condition(given: Any) -> Condition:
    text = _condition_text(str(given).lower() if isinstance(given, bool) else given)
    try:
        return parse_condition(text)
    except InputError as error:
        raise InputError(f"cannot be read: {error}") from None


def duration(given: Any) -> Any:
    """A bare number counts seconds. Some versions of Ruote's scheduler would take it for milliseconds."""
    return _span(f"{given}s" if re.fullmatch(r"[\d.]+", str(given)) else given)


def revision(given: Any) -> Any:
    return label(str(given) if type(given) in (int, float) else given)


def step(given: Any) -> Any:
    if type(given) not in (int, float):
        raise InputError("must be a number" + (" of at most 15 digits" if isinstance(given, Decimal) else ""))
    return given


def count(given: Any) -> int:
    if not re.fullmatch(r"[1-9][0-9]{0,2}", str(given)):
        raise InputError("must be how many branches to wait for, from 1")
    return int(given)


def items(given: Any) -> Operand:
    found = value(given)
    if isinstance(found, Literal) and not isinstance(given, list):
        raise InputError("must be a JSON list, or one ${field}")
    return found


def handler(given: Any) -> str:
    """A name, as it could stand for an expression. Ruote's `undo` and `pass` just go on."""
    if not isinstance(given, str) or given in ("redo", "retry", "cancel", "cando", "raise"):
        raise InputError("must be pass, error, break, or the name of a participant or a subprocess")
    return "noop" if given in ("undo", "pass") else str(participant(given))
