"""The kinds of caveat. Each is judged by itself, so adding one to a chain can only take away."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

from perpro._core.claims import Claims
from perpro._core.conditions import Condition, check_names, plain_bound
from perpro._core.errors import InputError, quote
from perpro._core.names import composed, is_name
from perpro._core.request import Request
from perpro._core.totals import Budget, Total, Uses, check_counter, is_uncountable

_SETTING = ("start", "complete", "signal")

REDEFINING = ("deploy", "undeploy")


@dataclass(frozen=True)
class OnlyInstances:
    """The voucher is good for these activations alone."""

    ids: Sequence[str]

    def __post_init__(self) -> None:
        check_names(self.ids, "ids")

    def __str__(self) -> str:
        return f"it is for no instances but {', '.join(self.ids)}"

    def refuses(self, request: Request) -> bool:
        return not request.listing if request.instance is None else request.instance not in self.ids


@dataclass(frozen=True, kw_only=True)
class OwnInstances:
    """The voucher is good for the activations that were started under it, its renewals and their descendants."""

    counter: str | None = None
    """Set by a renewal that moves the caveat to another link."""

    def __post_init__(self) -> None:
        check_counter(self.counter)

    def __str__(self) -> str:
        return "it is only for the instances started under it"

    def refuses(self, request: Request) -> bool:
        """Whoever keeps the instances knows where each came from, and must have promised to look."""
        if request.is_start and request.instance is None:
            return False
        return not request.checks_origins or (request.instance is None and not request.listing)


@dataclass(frozen=True)
class FourEyes:
    """`actions` need the approval of `required` of the `approvers`, unless every condition and total in `unless` holds.

    So does any later request that could undo what was approved: one that changes a value which the approvers saw,
    one that makes a condition in `unless` fail or, with no `unless`, one that sets any value or changes a definition.
    """

    actions: Sequence[str]
    approvers: Sequence[str]
    _: KW_ONLY
    required: int = 1
    unless: Sequence[Condition | Total] = ()

    def __post_init__(self) -> None:
        check_names(self.actions, "actions")
        check_names(self.approvers, "approvers")
        object.__setattr__(self, "approvers", [composed(name) for name in self.approvers])
        if type(self.required) is not int or not 1 <= self.required <= min(len(set(self.approvers)), 16):
            raise InputError("the number of approvals is from 1 to the number of approvers, and 16 at most")
        if not all(isinstance(test, Condition | Total) for test in self.unless):
            raise InputError("unless takes conditions, budgets and uses")

    def __str__(self) -> str:
        unless = f", unless {' and '.join(map(str, self.unless))}" if self.unless else ""
        return f"{', '.join(self.actions)} needs the approval of {self.required} of {', '.join(self.approvers)}{unless}"

    def applies_to(self, request: Request) -> bool:
        """By the request alone. What approvers have seen before, and the running totals, are the sidecar's to know."""
        if request.preview:
            return False
        listed = request.action in self.actions
        if self.unless:
            return any(
                test.refuses(request, required=listed)
                if isinstance(test, Condition)
                else is_uncountable(test, request) or (listed and request.action not in test.actions)
                for test in self.unless
            )
        overwrites = not request.is_start and bool(request.variables or request.unnamed)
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
        check_names([self.principal], "the principal")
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


Caveat = OnlyInstances | OwnInstances | Condition | Uses | Budget | FourEyes | HeldBy


def totals_in(caveat: Caveat) -> list[tuple[Total, FourEyes | None]]:
    """Each with the approval caveat in whose `unless` it stands."""
    if isinstance(caveat, FourEyes):
        return [(test, caveat) for test in caveat.unless if isinstance(test, Total)]
    return [(caveat, None)] if isinstance(caveat, Total) else []


def caveat_to_json(caveat: Caveat) -> dict[str, Any]:
    match caveat:
        case OnlyInstances():
            return {"type": "instances", "ids": list(caveat.ids)}
        case OwnInstances():
            return _set({"type": "own_instances", "counter": caveat.counter})
        case Uses():
            return _set({"type": "uses", "at_most": caveat.at_most, **_counted_for(caveat)})
        case Budget():
            limit = {"variable": caveat.variable, "at_most": plain_bound(caveat.at_most)}
            return _set({"type": "budget", **limit, **_counted_for(caveat)})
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
                "at_most": None if caveat.at_most is None else plain_bound(caveat.at_most),
                "at_least": None if caveat.at_least is None else plain_bound(caveat.at_least),
                "required_for": None if list(caveat.required_for) == ["start"] else list(caveat.required_for),
            }
            return _set({"type": "variable", "variable": caveat.variable, **tests})
    raise InputError("a caveat is an OnlyInstances, an OwnInstances, a Condition, a Uses, a Budget or a FourEyes")


def _counted_for(total: Total) -> dict[str, Any]:
    return {"actions": list(total.actions), "per": total.per, "counter": total.counter}


def _set(members: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in members.items() if value is not None}


def caveat_from_json(given: object) -> Caveat:
    if not isinstance(given, (dict, Mapping)) or None in given.values():
        raise InputError("a caveat is an object with no null in it")
    members = dict(given)
    try:
        match members.pop("type", None):
            case "instances":
                return OnlyInstances(**members)
            case "own_instances":
                return OwnInstances(**members)
            case "uses":
                return Uses(**members)
            case "budget":
                return Budget(**members)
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
