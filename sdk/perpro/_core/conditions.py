"""The caveat that tests one variable of a request."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal

from perpro._core.encoding import dump_exact
from perpro._core.errors import InputError
from perpro._core.names import is_name
from perpro._core.request import UNSEEN_BODY, Request

_DECIMAL = re.compile(r"-?[0-9]{1,40}(?:\.[0-9]{1,40})?")
MISSING = object()
"""In place of a value that a request does not have."""

Scalar = str | int | bool


@dataclass(frozen=True)
class Condition:
    """A test of one variable, or with dots in its name of a member inside one.

    The actions in `required_for` must supply the variable. Any other must pass the test if it sets it.
    """

    variable: str
    _: KW_ONLY
    equals: Scalar | None = None
    one_of: Sequence[Scalar] | None = None
    at_most: int | Decimal | str | None = None
    at_least: int | Decimal | str | None = None
    required_for: Sequence[str] = ("start",)

    def __post_init__(self) -> None:
        check_names([self.variable], "the variable")
        check_names(self.required_for, "required_for")
        if [self.equals, self.one_of, self.at_most, self.at_least].count(None) != 3:
            raise InputError("a condition has exactly one of equals, one_of, at_most and at_least")
        if (bound := self._bound) is not None:
            if type(bound) not in (int, Decimal, str) or not _DECIMAL.fullmatch(plain_bound(bound)):
                raise InputError(
                    'write a bound as a whole number or as text like "9999.99", with no commas; a float is not exact'
                )
        elif not (_is_list(choices_of(self)) and all(type(choice) in (str, int, bool) for choice in choices_of(self))):
            raise InputError("equals and one_of take text, whole numbers, true and false")

    def __str__(self) -> str:
        if self._bound is not None:
            side = "least" if self.at_most is None else "most"
            return f"{self.variable} is a number of at {side} {plain_bound(self._bound)}"
        return f"{self.variable} is {' or '.join(dump_exact(choice) for choice in choices_of(self))}"

    def refuses(self, request: Request, *, required: bool = False) -> bool:
        return failed_value(self, request, required=required) is not None

    @property
    def _bound(self) -> int | Decimal | str | None:
        return self.at_least if self.at_most is None else self.at_most


def failed_value(condition: Condition, request: Request, *, required: bool = False) -> tuple[object, bool] | None:
    """A value of the request that fails the test, and whether the request gave it under the variable's name."""
    for found in values_for(condition, request, required=required):
        if not _accepts(condition, found[0]):
            return found
    return None


def values_for(condition: Condition, request: Request, *, required: bool = False) -> list[tuple[object, bool]]:
    """Each value that the request could give the variable, and whether it is given under that name."""
    name, *path = condition.variable.split(".")
    named = [_member(request.variables[name], path)] if name in request.variables else []
    if path and condition.variable in request.variables:  # an engine may take a dotted name for the member
        named.append(request.variables[condition.variable])
    if request.spellings is not None:
        named += request.spellings.values_of(condition.variable, MISSING)
    values = [(value, True) for value in named] + [(_member(value, path), False) for value in request.unnamed]
    if name not in request.variables and (required or request.action in condition.required_for):
        values.append((MISSING, True))
    return values


def choices_of(condition: Condition) -> Sequence[Scalar]:
    return (condition.one_of or ()) if condition.equals is None else (condition.equals,)


def accepts_number(condition: Condition, number: Decimal) -> bool:
    if condition.at_most is not None:
        return number <= Decimal(condition.at_most)
    if condition.at_least is not None:
        return number >= Decimal(condition.at_least)
    return any(type(choice) is int and choice == number for choice in choices_of(condition))


def _accepts(condition: Condition, value: object) -> bool:
    if isinstance(value, bool | str):
        return any(type(choice) is type(value) and choice == value for choice in choices_of(condition))
    if not isinstance(value, int | float | Decimal) or not (exact := as_decimal(value)).is_finite():
        return False
    # An engine reads a fraction into a double. Both what was written and what it will have must pass.
    return accepts_number(condition, exact) and (
        isinstance(value, int) or accepts_number(condition, as_decimal(float(value)))
    )


def _member(value: object, path: Sequence[str]) -> object:
    if value is UNSEEN_BODY:
        return value
    for name in path:
        value = value.get(name, MISSING) if isinstance(value, Mapping) else MISSING
    return value


def as_decimal(number: float | Decimal) -> Decimal:
    return Decimal(repr(number)) if isinstance(number, float) else Decimal(number)


def plain_bound(bound: int | Decimal | str) -> str:
    return format(bound, "f") if isinstance(bound, Decimal) else str(bound)


def _is_list(value: object) -> bool:
    return isinstance(value, (list, tuple)) and len(value) > 0


def check_names(names: Sequence[str], what: str) -> None:
    if not _is_list(names) or not all(map(is_name, names)):
        raise InputError(f"{what} must be one or more names, in a list")
