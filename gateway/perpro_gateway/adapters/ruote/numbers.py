"""Numbers that Ruby would round, in a form that survives in Ruote and can be compared there.

Ruby reads every fraction as a float. A number that a float does not hold therefore travels in a box:

    {"perpro_decimal": {"text": "0.10000000000000000001", "floor": 0.1, "rest": 1e-20}}

`floor` is the largest unboxed number that is not above it, and `rest` is the distance between the two.
With 0 as an unboxed number's `rest`, the pairs (floor, rest) sort as the numbers do.
"""

import math
from contextlib import suppress
from decimal import Context, Decimal
from fractions import Fraction
from typing import Any

from perpro import InputError
from perpro._core.encoding import unrounded

BOX = "perpro_decimal"

EXACT_WHOLES = 2**53
"""Below this, every whole number is a float. Above it, Ruby's 1e23 is not a 1 with 23 zeros."""


def boxed(value: Any) -> Any:
    """A JSON value as Ruote gets it."""
    if isinstance(value, dict):
        if BOX in value:
            raise InputError(f"has a member {BOX}, which marks a long number in Ruote: give it another name")
        return {key: boxed(member) for key, member in value.items()}
    if isinstance(value, list):
        return [boxed(member) for member in value]
    return _boxed_number(Decimal(str(value))) if isinstance(value, float | Decimal) else value


def unboxed(value: Any) -> Any:
    """The reverse. What only resembles a box stays as it is, since conditions did not take it for its `text`."""
    match value:
        case {"perpro_decimal": {"text": str(text)}}:
            with suppress(InputError, ArithmeticError, ValueError):
                if boxed(number := unrounded(text)) == value:
                    return number
            return value
        case dict():
            return {key: unboxed(member) for key, member in value.items()}
        case list():
            return [unboxed(member) for member in value]
    return value


def _boxed_number(exact: Decimal) -> Any:
    near = float(exact)
    is_small = abs(near) < EXACT_WHOLES
    if Decimal(repr(near)) == exact and (is_small or Decimal(near) == exact):
        return near
    floor: int | float = math.floor(exact)
    if is_small:
        floor = near if Decimal(repr(near)) < exact else math.nextafter(near, -math.inf)
    rest = Fraction(exact) - Fraction(str(floor))
    text = str(exact.normalize(Context(prec=len(exact.as_tuple().digits))))
    return {BOX: {"text": text, "floor": floor, "rest": max(float(rest), math.ulp(0)) if rest else 0}}
