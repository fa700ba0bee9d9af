"""Caveats that cannot do what their author meant, judged from the one link that carries them."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from difflib import get_close_matches
from itertools import combinations

from perpro._core.caveats import REDEFINING, FourEyes, OnlyInstances, OwnInstances, caveat_from_json
from perpro._core.claims import Claims
from perpro._core.conditions import Condition
from perpro._core.errors import InputError
from perpro._core.names import composed
from perpro._core.request import Request
from perpro._core.totals import Budget, Total, Uses

# The gateway's actions. Any other is an application's own, and may or may not carry values.
_OVERWRITING = {"complete", "signal"}
_SETTING = {"start", *_OVERWRITING}
_VALUELESS = {"get", "inspect", "pause", "resume", "abort", "audit", *REDEFINING}
_STANDARD = _SETTING | _VALUELESS


def idle_limits(claims: Claims, parent_actions: Collection[str] = ()) -> list[str]:
    """What is wrong with the link's caveats, each with what to write instead.

    `parent_actions` are known to exist, so a caveat that names one beside a granted action is not taken for misspelt.
    """
    caveats = []
    for given in claims.caveats:
        with suppress(InputError):  # one that is not understood denies everything
            caveats.append(caveat_from_json(given))
    granted, known = claims.actions, {*_STANDARD, *claims.actions, *parent_actions}
    conditions = [caveat for caveat in caveats if isinstance(caveat, Condition)]
    totals = [caveat for caveat in caveats if isinstance(caveat, Total)]
    found = [
        f"No value passes both '{one}' and '{other}'. Every condition must hold; list alternatives in one of them."
        for one, other in _contradictions(conditions)
    ]
    for caveat in caveats:
        if isinstance(caveat, Condition):
            found += _of_condition(caveat, granted, known)
        elif isinstance(caveat, Total):
            found += [*_of_total(caveat, granted, known), *_of_currencies(caveat, conditions)]
        elif isinstance(caveat, FourEyes):
            found += [*_of_approval(caveat, granted, known), *_of_exception(caveat, granted, known, conditions, totals)]
            found += _of_approvers(caveat, claims)
        elif isinstance(caveat, OwnInstances):
            if "start" not in granted or any(isinstance(other, OnlyInstances) for other in caveats):
                found.append(
                    "The voucher is only for the instances started under it, and can start none, so it allows nothing. "
                    "Grant start, or name the instances with OnlyInstances (--only-instance) alone."
                )
        elif isinstance(caveat, OnlyInstances) and set(granted) <= {"start", *REDEFINING}:
            found.append(
                f"A voucher for certain instances cannot {_either(granted)}, so this one allows nothing. "
                "Grant an action on an instance, such as inspect, or leave the instances out."
            )
    return list(dict.fromkeys(found))


def _of_condition(condition: Condition, granted: Sequence[str], known: set[str]) -> Iterator[str]:
    required, own = condition.required_for, [action for action in granted if action not in _STANDARD]
    carriers = [action for action in granted if action not in _VALUELESS]
    if misspelt := _misspelt(required, granted, known):
        yield f"The limit '{condition}' is required for {misspelt} Correct required_for (--required-for)."
    elif not carriers:
        yield (
            f"The limit '{condition}' judges the values in a request, and there are none in {_either(granted)}. "
            "To keep the holder to certain processes, use OnlyInstances (--only-instance)."
        )
    # A completion or a signal must pass if it sets the variable, which is a limit worth having by itself.
    elif set(required).isdisjoint(granted) and (own or _OVERWRITING.isdisjoint(granted)):
        yield (
            f"The limit '{condition}' is required for {_either(required)}, which the voucher does not grant, so "
            f"{_either(carriers)} is allowed without {condition.variable}. "
            f"Write required_for={carriers!r} (--required-for {','.join(carriers)})."
        )
    elif blocked := [action for action in required if action in granted and action in _VALUELESS]:
        yield (
            f"The limit '{condition}' is required for {_either(blocked)}, which has no values and so is always denied. "
            f"Write required_for={carriers!r} (--required-for {','.join(carriers)})."
        )


def _of_total(total: Total, granted: Sequence[str], known: set[str]) -> Iterator[str]:
    is_budget = isinstance(total, Budget)
    countable = [action for action in granted if not (is_budget and action in _VALUELESS)]
    # A completion or a signal draws what it raises the variable by, which is a limit worth having by itself.
    limits_raises = is_budget and set(granted) <= _STANDARD and not _OVERWRITING.isdisjoint(granted)
    if misspelt := _misspelt(total.actions, granted, known):
        yield f"The limit '{total}' counts {misspelt} Correct its actions (after 'for')."
    elif not countable:
        yield (
            f"The limit '{total}' adds up the values in requests, and there are none in {_either(granted)}. "
            "To limit how many requests are made, use Uses (--uses)."
        )
    elif set(total.actions).isdisjoint(granted) and not limits_raises:
        yield (
            f"The limit '{total}' counts {_either(total.actions)}, which the voucher does not grant. "
            + _count_instead(countable)
        )
    elif blocked := [action for action in total.actions if action in granted and action not in countable]:
        yield (
            f"The limit '{total}' counts {_either(blocked)}, which has no values and so is always denied. "
            + _count_instead(countable)
        )


def _count_instead(actions: Sequence[str]) -> str:
    return f"Write actions={list(actions)!r} ('... for {','.join(actions)}')."


def _of_currencies(total: Total, conditions: Sequence[Condition]) -> Iterator[str]:
    """With no condition on a currency, nothing says that the process has more than one."""
    tests = [test for test in conditions if test.variable.lower() == "currency"]
    choices = dict.fromkeys(choice for test in tests for choice in test.one_of or ())
    allowed = [str(choice) for choice in choices if all(_passes(choice, test) for test in tests)]
    if isinstance(total, Budget) and len(allowed) > 1:
        yield (
            f"The limit '{total}' adds {' and '.join(allowed)} as if they were one currency. "
            "Allow one, and sign a voucher for each."
        )


def _of_approval(caveat: FourEyes, granted: Sequence[str], known: set[str]) -> Iterator[str]:
    listed = [action for action in caveat.actions if action in granted]
    if misspelt := _misspelt(caveat.actions, granted, known):
        yield f"Approval is required for {misspelt} Correct the approval's actions (--approval-for)."
    elif not listed and not _guards_later_requests(caveat, granted):
        yield (
            f"Approval is required for {_either(caveat.actions)}, which the voucher does not grant. "
            f"Name what needs approval (--approval-for) from among {', '.join(granted)}."
        )


def _of_exception(
    caveat: FourEyes, granted: Sequence[str], known: set[str], conditions: Sequence[Condition], totals: Sequence[Total]
) -> Iterator[str]:
    listed = [action for action in caveat.actions if action in granted]
    if not listed or not caveat.unless:
        return
    exception = " and ".join(map(str, caveat.unless))
    counts = [test for test in caveat.unless if isinstance(test, Total)]
    counted = [action for total in counts for action in total.actions if action not in caveat.actions]
    always = [one for one in conditions if set(listed) <= set(one.required_for)]

    def is_always_met(test: Condition | Total) -> bool:
        if isinstance(test, Condition):
            return any(_implies(limit, test) for limit in always)
        return set(listed) <= set(test.actions) and any(_runs_out_first(limit, test) for limit in totals)

    for total in counts:
        yield from _of_currencies(total, [*conditions, *(one for one in caveat.unless if isinstance(one, Condition))])
    if set(listed) <= _VALUELESS and not all(isinstance(test, Uses) for test in caveat.unless):
        yield (
            f"The exception '{exception}' judges the values in a request, and there are none in {_either(listed)}, "
            "which will always need approval. Leave out unless (--unless)."
        )
    elif misspelt := _misspelt(counted, granted, known):
        yield f"The exception '{exception}' counts {misspelt} Correct its actions (after 'for')."
    elif other := next((total for total in counts if set(listed).isdisjoint(total.actions)), None):
        yield (
            f"The exception '{other}' does not count {_either(listed)}, which will always need approval. "
            + _count_instead(listed)
        )
    elif any(_contradictions([test for test in caveat.unless if isinstance(test, Condition)])):
        yield (
            f"The exception '{exception}' can never hold, so approval is always needed. "
            "Every condition in unless (--unless) must hold; list alternatives in one of them."
        )
    elif all(map(is_always_met, caveat.unless)):
        yield (
            f"Every request within the voucher's limits meets the exception '{exception}', so nobody is ever asked "
            "to approve. Make unless (--unless) narrower than the limit."
        )


def _runs_out_first(limit: Total, test: Total) -> bool:
    def counts(total: Total) -> tuple[str | None, set[str]]:
        return total.variable if isinstance(total, Budget) else None, set(total.actions)

    return (
        counts(limit) == counts(test)
        and limit.per in (None, test.per)
        and Decimal(limit.at_most) <= Decimal(test.at_most)
    )


def _guards_later_requests(caveat: FourEyes, granted: Sequence[str]) -> bool:
    """An approval of values also covers what could overwrite them, as `FourEyes.applies_to` has it."""
    later = _OVERWRITING if caveat.unless else {*_OVERWRITING, *REDEFINING}
    return not _SETTING.isdisjoint(caveat.actions) and not later.isdisjoint(granted) and set(granted) <= _STANDARD


def _of_approvers(caveat: FourEyes, claims: Claims) -> Iterator[str]:
    subject = composed(claims.subject)
    # Whoever issues to themselves can approve for those to whom they pass it on.
    if subject in caveat.approvers and (subject != composed(claims.issuer) or claims.depth == 0):
        too_few = len(set(caveat.approvers)) - 1 < caveat.required
        yield f"{subject} holds the voucher, and so can never approve its use. " + (
            "That leaves too few to approve anything: name someone else in approvers (--approvers)."
            if too_few
            else "Take them out of approvers (--approvers)."
        )


def _misspelt(named: Sequence[str], granted: Sequence[str], known: set[str]) -> str | None:
    if not (unknown := [action for action in named if action not in known]):
        return None
    close = get_close_matches(unknown[0].lower(), granted, 1)
    hint = f"did you mean {close[0]!r}?" if close else f"it grants {', '.join(granted)}."
    return f"{_either(map(repr, unknown))}, which the voucher does not grant; {hint}"


def _contradictions(conditions: Sequence[Condition]) -> Iterator[tuple[Condition, Condition]]:
    """If any value passes two conditions, then one of their own bounds or choices does."""
    for one, other in combinations(conditions, 2):
        if one.variable == other.variable and not any(
            _passes(value, one) and _passes(value, other) for value in (*_values(one), *_values(other))
        ):
            yield one, other


def _implies(limit: Condition, test: Condition) -> bool:
    if limit.variable != test.variable:
        return False
    if (limit.at_most is not None and test.at_most is None) or (limit.at_least is not None and test.at_least is None):
        return False
    return all(_passes(value, test) for value in _values(limit))


def _values(condition: Condition) -> Sequence[object]:
    if (bound := condition.at_least if condition.at_most is None else condition.at_most) is not None:
        number = Decimal(bound)
        return [int(number) if number == number.to_integral_value() else number]
    return condition.one_of or [condition.equals]


def _passes(value: object, condition: Condition) -> bool:
    for name in reversed(condition.variable.split(".")[1:]):
        value = {name: value}
    return not condition.refuses(Request(engine="", workflow="", action="", unnamed=[value]))


def _either(names: Iterable[str]) -> str:
    return " or ".join(names)
