"""Base64url and JSON, read so strictly that the same bytes cannot mean two things."""

import json
import math
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import pybase64

from perpro._core.errors import InputError, quote

MAX_NESTING = 64
MAX_DIGITS = 100

# By a text's length modulo 4.
_PADDING = ("", "===", "==", "=")
_NO_SPARE_BITS = ("", "", "AQgw", "AEIMQUYcgkosw048")


def b64encode(data: bytes) -> str:
    return pybase64.b64encode_as_string(data, b"-_").rstrip("=")


def b64decode(text: str) -> bytes:
    spare = len(text) % 4
    # The decoder would take padding and the other alphabet, and ignore the spare bits of the last character.
    if "=" in text or "+" in text or "/" in text or (spare > 1 and text[-1] not in _NO_SPARE_BITS[spare]):
        raise InputError("it is not canonical base64url")
    try:
        return pybase64.b64decode(text + _PADDING[spare], b"-_", True)
    except ValueError:
        raise InputError("it is not base64url") from None


def dump_json(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False, allow_nan=False).encode()


def dump_exact(value: object, *, sort_keys: bool = False) -> str:
    """JSON in which a `Decimal` is written digit for digit."""
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        keys = sorted(value) if sort_keys else value
        return "{" + ",".join(f"{dump_exact(key)}:{dump_exact(value[key], sort_keys=sort_keys)}" for key in keys) + "}"
    if isinstance(value, list | tuple):
        return "[" + ",".join(dump_exact(member, sort_keys=sort_keys) for member in value) + "]"
    if isinstance(value, Decimal) and value.is_finite():
        return str(value)
    try:
        return dump_json(value).decode()
    except (TypeError, ValueError):
        raise InputError(f"a value of type {type(value).__name__} cannot be written as JSON") from None


def parse_json(data: bytes | str, *, exact: bool = False) -> Any:
    """Parse JSON, refusing repeated keys, non-finite numbers, lone surrogates and deep nesting.

    With `exact`, a fraction becomes a `Decimal`.
    """
    try:
        text = data if isinstance(data, str) else data.decode()
        value = _DECODER.decode(text)
        if "\\u" in text or (text is data and not text.isascii()):  # what was decoded here has no half character
            dump_json(value)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"it is not JSON ({error.msg}: line {error.lineno}, column {error.colno})") from None
    except UnicodeError:
        raise InputError("it is not valid UTF-8") from None
    except RecursionError:
        raise _too_nested() from None
    if text.count("[") + text.count("{") > MAX_NESTING:
        _check_nesting(value, MAX_NESTING)
    try:
        return json.loads(text, parse_float=Decimal) if exact else value
    except ArithmeticError:
        raise InputError("it holds a number with an absurd exponent") from None


def parse_json_object(data: bytes | str, *, exact: bool = False) -> dict[str, Any]:
    value = parse_json(data, exact=exact)
    if not isinstance(value, dict):
        raise InputError("it is not a JSON object")
    return value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise InputError(f"the key {quote(key)} appears twice")
        members[key] = value
    return members


def _short(text: str) -> str:
    if len(text) > MAX_DIGITS:  # the time to compare one grows with the square of its length
        raise InputError(f"it holds a number of more than {MAX_DIGITS} characters")
    return text


def _finite(text: str) -> float:
    number = float(_short(text))
    if not math.isfinite(number):
        raise InputError(f"{quote(text)} is not a finite number")
    return number


def _check_nesting(value: object, levels: int) -> None:
    if isinstance(value, dict | list):
        if levels == 0:
            raise _too_nested()
        for member in value.values() if isinstance(value, dict) else value:
            _check_nesting(member, levels - 1)


def _too_nested() -> InputError:
    return InputError(f"it is nested more than {MAX_NESTING} levels deep")


_DECODER = json.JSONDecoder(
    object_pairs_hook=_without_repeats,
    parse_int=lambda text: int(_short(text)),
    parse_float=_finite,
    parse_constant=_finite,
)
