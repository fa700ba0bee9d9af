"""Budgets and uses, as people type them."""

import re
from collections.abc import Sequence
from typing import Any

from perpro import Budget, InputError, Uses
from perpro._core.errors import quote
from perpro._core.totals import PERIODS, Period

_BUDGET = re.compile(r"\s*(total\s+)?([^\s<>=!]+)\s*<=\s*([^\s<>=/]+)(.*)", re.IGNORECASE)
_USES = re.compile(r"\s*(?:(?:uses\s*)?<=\s*)?([0-9]{1,20})(?:\s+(?:times?|uses?))?(?![^\s/])(.*)", re.IGNORECASE)
_PERIOD = re.compile(
    r"(?:^|\s)(?:(?:per|an?|each|every)\s+(\S+)|(daily|weekly|monthly|yearly|annually)|in\s+(?:all|total))(?!\S)"
    r"|/\s*(\S+)",
    re.IGNORECASE,
)
_FOR = re.compile(r"(?:^|\s)for\s+([^\s,]+(?:\s*,\s*[^\s,]+)*)", re.IGNORECASE)
_ADVERBS = {"daily": "day", "weekly": "week", "monthly": "month", "yearly": "year", "annually": "year"}
_CURRENCY = re.compile(r"[0-9.,]*\s*(?:(?!PER|FOR)[A-Z]{3}(?![A-Za-z])|[€$£¥])")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}\.[0-9]{3}")


def doubt_about(number: str) -> str | None:
    """In much of the world, 50.000 is fifty thousand."""
    if not _GROUPED.fullmatch(number):
        return None
    decimal = number.rstrip("0").rstrip(".") if number.endswith("0") else f"{number}0"
    return (
        f"If its point separates thousands, write {number.replace('.', '')}. If it is a decimal point, write {decimal}"
    )


def read_budget(text: str, actions: Sequence[str] = ("start",)) -> Budget:
    form = "write a budget like 'amount <= 50000', 'amount <= 50000 per month' or 'amount <= 50000 for start,signal'"
    if (found := _BUDGET.fullmatch(text)) is None:
        raise InputError(f"{quote(text)}: {form}")
    _, variable, bound, rest = found.groups()
    try:
        if _CURRENCY.match(bound + rest):
            raise InputError("a budget is a bare number. Leave the currency out, and add --if 'currency = EUR'")
        if doubt := doubt_about(bound):
            raise InputError(f"{bound} could mean two numbers. {doubt}")
        return Budget(variable, bound, **_terms(rest, actions, form))
    except InputError as error:
        raise InputError(f"{quote(text)}: {error}") from None


def read_uses(text: str, actions: Sequence[str] = ("start",)) -> Uses:
    form = "write uses as a whole number, like 3, '3 per day' or '3 per day for start,signal'"
    try:
        if (found := _USES.fullmatch(text)) is None:
            raise InputError(form)
        return Uses(int(found[1]), **_terms(found[2], actions, form))
    except InputError as error:
        raise InputError(f"{quote(text)}: {error}") from None


def read_total(text: str, actions: Sequence[str]) -> Uses | Budget | None:
    """Where a condition could stand too. None unless the text says `total`, or names a period."""
    if (found := _BUDGET.fullmatch(text)) is None or not (found[1] or _PERIOD.search(found[4])):
        return None
    if found[2].lower() != "uses":
        return read_budget(text, actions)
    if found[1]:
        raise InputError(f"{quote(text)}: to count uses, write 'uses <= 3 in all' or 'uses <= 3 per day'")
    return read_uses(text, actions)


def _terms(text: str, actions: Sequence[str], form: str) -> dict[str, Any]:
    """The period and the actions, in either order."""
    if listed := _FOR.search(text):
        actions, text = re.split(r"\s*,\s*", listed[1]), _FOR.sub(" ", text, 1)
    period = _PERIOD.search(text)
    if _PERIOD.sub("", text, 1).strip():
        raise InputError(form)
    word = period and next(filter(None, period.groups()), None)
    return {"actions": actions, "per": _period(word.lower()) if word else None}


def _period(word: str) -> Period:
    for period in PERIODS:
        if period == _ADVERBS.get(word, word):
            return period
    raise InputError("the period is day, week, month or year, by the calendar in UTC")
