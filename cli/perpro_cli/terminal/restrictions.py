"""The flags that narrow a voucher, and those that describe a request."""

import re
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

from perpro import Condition, FourEyes, IneffectiveCaveat, InputError, OnlyInstances, OwnInstances
from perpro._core.caveats import Caveat
from perpro._core.encoding import parse_json
from perpro._core.errors import quote
from perpro._core.totals import Total
from perpro_cli.terminal.typed_totals import doubt_about, read_budget, read_total, read_uses


def _flag(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text, rich_help_panel="Caveats")


NotBefore = Annotated[
    str | None, _flag("--not-before", "TIME", "When it starts: 2027-01-03, 2027-01-03T09:00+01:00, or in 2d.")
]
Only = Annotated[list[str] | None, _flag("--only-instance", "ID", "An activation that it is for. Repeatable.")]
Own = Annotated[bool, _flag("--own-instances", "", "It is only for the activations that are started under it.")]
If = Annotated[
    list[str] | None,
    _flag("--if", "TEST", "'amount <= 9999.99', 'amount >= 1', 'currency = EUR' or 'currency in EUR,USD'. Repeatable."),
]
RequiredFor = Annotated[str, _flag("--required-for", "A,B", "The actions that must supply each variable of --if.")]
Budgets = Annotated[
    list[str] | None,
    _flag("--budget", "TOTAL", "'amount <= 50000', or with 'per month' and 'for start,signal'. Repeatable."),
]
UseLimits = Annotated[
    list[str] | None, _flag("--uses", "COUNT", "How many starts: 3, '3 per day', or with 'for signal'. Repeatable.")
]
Approvers = Annotated[str | None, _flag("--approvers", "A,B", "Who may approve a request.")]
Approvals = Annotated[int | None, _flag("--approvals", "K", "How many of them must, if not one.")]
ApprovalFor = Annotated[str | None, _flag("--approval-for", "A,B", "The actions that need approval.")]
Unless = Annotated[
    list[str] | None,
    _flag(
        "--unless",
        "TEST",
        "No approval is needed if all these hold. As for --if, or 'total amount <= 10000 per month' or "
        "'uses <= 3 per day'. Repeatable.",
    ),
]

Instance = Annotated[str | None, typer.Option(metavar="ID", help="The activation that the request is for.")]
Variables = Annotated[str | None, typer.Option(metavar="JSON", help="What the request sets, as an object or @FILE.")]

_TEST = re.compile(r"\s*([^\s<>=!]+)(?:\s*(<=|>=|==?)|\s+(in)\s)\s*([^\s<>=].*?)\s*")


def names(text: str) -> list[str]:
    return [name for name in re.split(r"\s*,\s*", text.strip()) if name]


def restrictions(instances: Sequence[str] | None, tests: Sequence[str] | None, required_for: str) -> list[Caveat]:
    conditions = [_single(test, names(required_for)) for test in tests or ()]
    return [*([OnlyInstances(instances)] if instances else []), *conditions]


def totals(own_instances: bool, uses: Sequence[str] | None, budgets: Sequence[str] | None) -> list[Caveat]:
    return [*([OwnInstances()] if own_instances else []), *map(read_uses, uses or ()), *map(read_budget, budgets or ())]


def four_eyes(
    actions: str | None,
    approvers: str | None,
    required: int | None,
    unless: Sequence[str] | None,
    whole_name: Callable[[str], str] = str,
) -> list[Caveat]:
    if actions is None and approvers is None and required is None and not unless:
        return []
    if actions is None or approvers is None:
        raise InputError("an approval caveat needs both --approval-for and --approvers")
    conditions = [_exception(test, names(actions)) for test in unless or ()]
    people = [whole_name(name) for name in names(approvers)]
    return [FourEyes(names(actions), people, required=1 if required is None else required, unless=conditions)]


def _single(text: str, required_for: Sequence[str]) -> Condition:
    if not isinstance(test := _exception(text, required_for), Condition):
        raise InputError(f"{quote(text)}: --if tests each request by itself. For a total, use --budget or --uses")
    return test


def _exception(text: str, actions: Sequence[str]) -> Condition | Total:
    """What can be read as a condition is one, so 'uses <= 3' tests a variable of that name."""
    try:
        condition = _condition(text, actions)
    except InputError:
        if (total := read_total(text, actions)) is None:
            raise
        return total
    if condition.variable == "uses" and condition.at_most is not None:
        advice = f"To count requests, write --uses {condition.at_most} or --unless '{text.strip()} in all'."
        warnings.warn(IneffectiveCaveat(f"{quote(text)} tests a variable named uses. {advice}"), stacklevel=1)
    return condition


def _condition(text: str, required_for: Sequence[str]) -> Condition:
    if (found := _TEST.fullmatch(text)) is None:
        raise InputError(f"{quote(text)}: write a test as NAME <= N, NAME >= N, NAME = VALUE or NAME in A,B")
    variable, comparison, among, value = found.groups()
    for number in names(value) if among else [value]:
        if doubt := doubt_about(number):
            warnings.warn(IneffectiveCaveat(f"{quote(text)} reads {number} as a decimal. {doubt}."), stacklevel=1)
    try:
        if among:
            return Condition(variable, one_of=[_scalar(choice) for choice in names(value)], required_for=required_for)
        if comparison == "<=":
            return Condition(variable, at_most=value, required_for=required_for)
        if comparison == ">=":
            return Condition(variable, at_least=value, required_for=required_for)
        return Condition(variable, equals=_scalar(value), required_for=required_for)
    except InputError as error:
        raise InputError(f"{quote(text)}: {error}") from None


def _scalar(text: str) -> Any:
    """What is not JSON is text, so EUR needs no quotes and the text "42" does."""
    try:
        return parse_json(text)
    except InputError:
        return text
