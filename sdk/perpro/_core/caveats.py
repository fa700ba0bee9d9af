"""The kinds of caveat. Each is judged by itself, so adding one to a chain can only take away."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from decimal import Decimal
from typing import Any

from perpro._core.claims import Claims
from perpro._core.encoding import dump_exact
from perpro._core.errors import InputError, quote
from perpro._core.names import composed, is_name
from perpro._core.request import UNSEEN_BODY, Request

_DECIMAL = re.compile(r"-?[0-9]{1,40}(?:\.[0-9]{1,40})?")
_SETTING = ("start", "complete", "signal")

MISSING = object()
"""In place of a value that a request does not have."""
REDEFINING = ("deploy", "undeploy")

Scalar = str | int | bool


@dataclass(frozen=True)
class OnlyInstances:
    """The voucher is good for these activations alone."""

    ids: Sequence[str]

    def __post_init__(self) -> None:
        _check_names(self.ids, "ids")

    def __str__(self) -> str:
        return f"it is for no instances but {', '.join(self.ids)}"

    def refuses(self, request: Request) -> bool:
        return not request.listing if request.instance is None else request.instance not in self.ids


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
        _check_names([self.variable], "the variable")
        _check_names(self.required_for, "required_for")
        if [self.equals, self.one_of, self.at_most, self.at_least].count(None) != 3:
            raise InputError("a condition has exactly one of equals, one_of, at_most and at_least")
        if (bound := self._bound) is not None:
            if type(bound) not in (int, Decimal, str) or not _DECIMAL.fullmatch(_plain(bound)):
                raise InputError(
                    'write a bound as a whole number or as text like "9999.99", with no commas; a float is not exact'
                )
        elif not (_is_list(choices_of(self)) and all(type(choice) in (str, int, bool) for choice in choices_of(self))):
            raise InputError("equals and one_of take text, whole numbers, true and false")

    def __str__(self) -> str:
        if self._bound is not None:
            return (
                f"{self.variable} is a number of at {'least' if self.at_most is None else 'most'} {_plain(self._bound)}"
            )
        return f"{self.variable} is {' or '.join(dump_exact(choice) for choice in choices_of(self))}"

    def refuses(self, request: Request, *, required: bool = False) -> bool:
        return failed_value(self, request, required=required) is not None

    @property
    def _bound(self) -> int | Decimal | str | None:
        return self.at_least if self.at_most is None else self.at_most


@dataclass(frozen=True)
class FourEyes:
    """`actions` need the approval of `required` of the `approvers`, unless every condition in `unless` holds.

    So does any later request that could undo what was approved: one that changes a value which the approvers saw,
    one that makes a condition in `unless` fail or, with no `unless`, one that sets any value or changes a definition.
    """

    actions: Sequence[str]
    approvers: Sequence[str]
    _: KW_ONLY
    required: int = 1
    unless: Sequence[Condition] = ()

    def __post_init__(self) -> None:
        _check_names(self.actions, "actions")
        _check_names(self.approvers, "approvers")
        object.__setattr__(self, "approvers", [composed(name) for name in self.approvers])
        if type(self.required) is not int or not 1 <= self.required <= min(len(set(self.approvers)), 16):
            raise InputError("the number of approvals is from 1 to the number of approvers, and 16 at most")
        if not all(isinstance(condition, Condition) for condition in self.unless):
            raise InputError("unless takes conditions")

    def __str__(self) -> str:
        unless = f", unless {' and '.join(map(str, self.unless))}" if self.unless else ""
        return f"{', '.join(self.actions)} needs the approval of {self.required} of {', '.join(self.approvers)}{unless}"

    def applies_to(self, request: Request) -> bool:
        """By the request alone. What approvers have seen before is the sidecar's to know."""
        if request.preview:
            return False
        listed = request.action in self.actions
        if self.unless:
            return any(test.refuses(request, required=listed) for test in self.unless)
        overwrites = request.action != "start" and bool(request.variables or request.unnamed)
        approves_values = any(action in _SETTING for action in self.actions)
        return listed or (approves_values and (overwrites or request.action in REDEFINING))


@dataclass(frozen=True)
class HeldBy:
    """Stands for a holder whom a renewal skips, and who must not gain the right to approve by that."""

    principal: str
    jti: str | None = None
    iat: int | None = None
    """With `jti`: the skipped voucher was that one, of the same issuer as this link, which is revoked with it."""

    def __post_init__(self) -> None:
        _check_names([self.principal], "the principal")
        object.__setattr__(self, "principal", composed(self.principal))
        if (self.jti, self.iat) != (None, None) and not (is_name(self.jti) and type(self.iat) is int):
            raise InputError("held_by has both a jti and an iat, or neither")

    def holders(self, link: Claims) -> set[str]:
        """Whom it bars, as a caveat of `link`. A voucher from the issuer to herself made nobody a holder."""
        return set() if self.jti is not None and self.principal == link.issuer else {self.principal}

    def replaced(self, link: Claims) -> Claims | None:
        """As much of the skipped voucher as a revocation goes by."""
        if self.jti is None or self.iat is None:
            return None
        return replace(link, id=self.jti, subject=self.principal, issued_at=self.iat)

    def __str__(self) -> str:
        return f"{self.principal} has held it, and so cannot approve its use"


Caveat = OnlyInstances | Condition | FourEyes | HeldBy


def caveat_to_json(caveat: Caveat) -> dict[str, Any]:
    match caveat:
        case OnlyInstances():
            return {"type": "instances", "ids": list(caveat.ids)}
        case HeldBy():
            under = {} if caveat.jti is None else {"jti": caveat.jti, "iat": caveat.iat}
            return {"type": "held_by", "principal": caveat.principal, **under}
        case FourEyes():
            members = {
                "actions": list(caveat.actions),
                "approvers": list(caveat.approvers),
                "required": caveat.required,
            }
            unless = {"unless": [caveat_to_json(test) for test in caveat.unless]} if caveat.unless else {}
            return {"type": "approval", **members, **unless}
        case Condition():
            tests = {
                "equals": caveat.equals,
                "one_of": None if caveat.one_of is None else list(caveat.one_of),
                "at_most": None if caveat.at_most is None else _plain(caveat.at_most),
                "at_least": None if caveat.at_least is None else _plain(caveat.at_least),
                "required_for": None if list(caveat.required_for) == ["start"] else list(caveat.required_for),
            }
            return {
                "type": "variable",
                "variable": caveat.variable,
                **{k: v for k, v in tests.items() if v is not None},
            }
    raise InputError("a caveat is an OnlyInstances, a Condition or a FourEyes")


def caveat_from_json(given: object) -> Caveat:
    if not isinstance(given, Mapping) or None in given.values():
        raise InputError("a caveat is an object with no null in it")
    members = {name: value for name, value in given.items() if name != "type"}
    try:
        match given.get("type"):
            case "instances":
                return OnlyInstances(**members)
            case "held_by":
                return HeldBy(**members)
            case "variable":
                return Condition(**members)
            case "approval" if isinstance(unless := members.pop("unless", []), list):
                tests: list[Any] = [caveat_from_json(test) for test in unless]
                return FourEyes(**members, unless=tests)
    except TypeError:
        raise InputError("a caveat lacks a member, or has one that is unknown") from None
    raise InputError(f"the caveat's type {quote(str(given.get('type')))} is unknown")


def describe_caveat(given: object) -> str:
    try:
        text = str(caveat_from_json(given))
    except InputError as error:
        return f"(denies everything, as {error})"
    return text if text.isprintable() else ascii(text)


def failed_value(condition: Condition, request: Request, *, required: bool = False) -> tuple[object, bool] | None:
    """A value of the request that fails the test, and whether the request gave it under the variable's name."""
    name, *path = condition.variable.split(".")
    named = [_member(request.variables[name], path)] if name in request.variables else []
    if path and condition.variable in request.variables:  # an engine may take a dotted name for the member
        named.append(request.variables[condition.variable])
    values = [(value, True) for value in named] + [(_member(value, path), False) for value in request.unnamed]
    if name not in request.variables and (required or request.action in condition.required_for):
        values.append((MISSING, True))
    for found in values:
        if not _accepts(condition, found[0]):
            return found
    return None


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


def _plain(bound: int | Decimal | str) -> str:
    return format(bound, "f") if isinstance(bound, Decimal) else str(bound)


def _is_list(value: object) -> bool:
    return isinstance(value, list | tuple) and len(value) > 0


def _check_names(names: Sequence[str], what: str) -> None:
    if not _is_list(names) or not all(map(is_name, names)):
        raise InputError(f"{what} must be one or more names, in a list")
