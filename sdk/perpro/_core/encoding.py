"""Base64url and JSON, read so strictly that the same bytes cannot mean two things."""

import json
import math
import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any, NoReturn

import pybase64

from perpro._core.errors import InputError, quote

MAX_NESTING = 64
MAX_DIGITS = 100

_MAX_EXPONENT = 400
_HALF_A_CHARACTER = "\ud800"  # no text that can be written holds it, so it can keep a number's place
_HALF_ESCAPED = re.compile(r"\\u[dD]")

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


def dump_exact(value: object, *, sort_keys: bool = False, for_people: bool = False) -> str:
    """JSON in which a `Decimal` is written digit for digit. For people, it is indented and in ASCII."""
    if not (sort_keys or for_people):
        try:
            text = _PLAIN_ENCODER.encode(value)
            return text if text.isascii() else text.encode().decode()
        except (TypeError, ValueError):  # it holds a `Decimal` or a fault
            pass
    return _with_stand_ins(value, sort_keys=sort_keys, for_people=for_people)


def _with_stand_ins(value: object, *, sort_keys: bool, for_people: bool) -> str:
    numbers: list[str] = []

    def stand_in(member: object) -> object:
        if isinstance(member, Mapping):
            return dict(member)
        if not (isinstance(member, Decimal) and member.is_finite()):
            raise InputError(f"a value of type {type(member).__name__} cannot be written as JSON")
        numbers.append(str(member))
        return _HALF_A_CHARACTER

    layout: dict[str, Any] = {"indent": 2} if for_people else {"separators": (",", ":"), "ensure_ascii": False}
    try:
        text = json.dumps(value, sort_keys=sort_keys, allow_nan=False, default=stand_in, **layout)
        first, *rest = text.split(json.dumps(_HALF_A_CHARACTER, **layout))
        return "".join([first, *(number + part for number, part in zip(numbers, rest, strict=True))]).encode().decode()
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError("NaN, infinity, half a character or a key that is no text cannot be written as JSON") from None


def load_exact(data: bytes | str) -> Any:
    """JSON from a service or a store, with no number rounded. `parse_json` is for what callers write."""
    return _UNROUNDED_DECODER.decode(data) if isinstance(data, str) else json.loads(data, parse_float=unrounded)


def load_writable(text: str) -> Any:
    """`load_exact`, refusing NaN, infinity and half a character, which could be neither stored nor shown."""
    # Writing takes longer than reading, so it is tried only if the text spells one of those, or may.
    if not ("\\" in text and _HALF_ESCAPED.search(text)) and not _holds_half_a_character(text):
        try:
            return _FINITE_DECODER.decode(text)
        except _NotFinite:
            pass
    dump_exact(value := load_exact(text))
    return value


class _NotFinite(Exception):
    pass


def _refuse_constant(name: str) -> NoReturn:
    raise _NotFinite


def _holds_half_a_character(text: str) -> bool:
    return not text.isascii() and text.encode(errors="ignore").decode() != text


def unrounded(number: Decimal | str) -> float | Decimal:
    """A fraction as a float if that reads back as the same number, and otherwise as a `Decimal`."""
    try:
        exact = Decimal(number)
    except ArithmeticError:
        raise _absurd_exponent() from None
    if Decimal(repr(near := float(exact))) == exact:
        return near
    if abs(exact.adjusted()) > _MAX_EXPONENT:  # an engine that added 1 to it would write out every digit
        raise _absurd_exponent()
    return exact


def parse_json(data: bytes | str, *, exact: bool = False) -> Any:
    """Parse JSON, refusing repeated keys, non-finite numbers, lone surrogates and deep nesting.

    With `exact`, a fraction becomes a `Decimal`.
    """
    try:
        text = data if isinstance(data, str) else data.decode()
        value = (_EXACT_DECODER if exact else _DECODER).decode(text)
        if "\\u" in text or (text is data and not text.isascii()):  # what was decoded here has no half character
            json.dumps(value, ensure_ascii=False, default=str).encode()
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(f"it is not JSON ({error.msg}: line {error.lineno}, column {error.colno})") from None
    except UnicodeError:
        raise InputError("it is not valid UTF-8") from None
    except RecursionError:
        raise _too_nested() from None
    except ArithmeticError:
        raise _absurd_exponent() from None
    if text.count("[") + text.count("{") > MAX_NESTING:
        _check_nesting(value, MAX_NESTING)
    return value


def _fraction(text: str) -> Decimal:
    """`2e0` reaches an engine as `2.0`, so it must not be written as `2` on its way to being checked."""
    _finite(text)
    number = Decimal(text)
    return Decimal(f"{number}.0") if number.as_tuple().exponent == 0 else number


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


def _absurd_exponent() -> InputError:
    return InputError("it holds a number with an absurd exponent")


def _too_nested() -> InputError:
    return InputError(f"it is nested more than {MAX_NESTING} levels deep")


_PLAIN_ENCODER = json.JSONEncoder(separators=(",", ":"), ensure_ascii=False, allow_nan=False)
_UNROUNDED_DECODER = json.JSONDecoder(parse_float=unrounded)
_FINITE_DECODER = json.JSONDecoder(parse_float=unrounded, parse_constant=_refuse_constant)
_DECODER, _EXACT_DECODER = (
    json.JSONDecoder(
        object_pairs_hook=_without_repeats,
        parse_int=lambda text: int(_short(text)),
        parse_float=read_fraction,
        parse_constant=_finite,
    )
    for read_fraction in (_finite, _fraction)
)
