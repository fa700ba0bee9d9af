"""Reading jBPM's variable log. The texts are what Java 17 prints."""

from decimal import Decimal

import pytest

from perpro import State
from perpro_gateway.adapters.contract import Instance
from perpro_gateway.adapters.jbpm.variable_log import restored

DUE = {"java.util.Date": 1_769_817_600_123}  # 2026-01-31 00:00:00.123 UTC


def read(text, *, kind=None, before="", given=(), **seen):
    instance = Instance("id", "ref", State.ACTIVE, seen, given)
    return restored({"name": "x", "value": text, "old-value": before}, kind, instance)


@pytest.mark.parametrize(
    "text",
    [
        "Sat Jan 31 00:00:00 UTC 2026",
        "Sat Jan 31 01:00:00 CET 2026",
        "Fri Jan 30 19:00:00 EST 2026",
        "Sat Jan 31 05:30:00 IST 2026",
        "Fri Jan 30 21:00:00 BRT 2026",
        "Fri Jan 30 20:30:00 GMT-03:30 2026",
    ],
)
def test_a_date_is_recognised_in_any_time_zone(text):
    assert read(text, x=DUE) == DUE
    assert read(f"{{due={text}, n=1}}", x={"due": DUE, "n": 1}) == {"due": DUE, "n": 1}


@pytest.mark.parametrize("text", ["Sat Jan 31 01:00:00 UTC 2026", "Sat Jan 31 00:00:00 CET 2026"])
def test_a_date_that_has_moved_by_an_hour_is_not_the_old_one(text):
    assert read(text, x=DUE) == text


@pytest.mark.parametrize(
    ("text", "kind", "value"),
    [
        ("Sat Jan 31 00:00:00 UTC 2026", "Date", {"java.util.Date": 1_769_817_600_000}),
        ("5.0E-4", "Double", 0.0005),
        ("1.123456789012345678", "BigDecimal", Decimal("1.123456789012345678")),
        ("NaN", "Double", "NaN"),
        ("false", "Boolean", False),
        ("5", "String", "5"),
    ],
)
def test_a_value_that_nobody_has_seen_gets_its_declared_type(text, kind, value):
    assert (found := read(text, kind=kind), type(found)) == (value, type(value))


@pytest.mark.parametrize(("member", "text"), [(DUE, "Sat Jan 31 00:00:00 UTC 2026"), (2e23, "1.9999999999999998E23")])
def test_a_text_may_be_cut_anywhere(member, text):
    for length in range(220, 256):
        value = ["x" * length, member, "y" * 50]

        assert read(f"[{value[0]}, {text}, {value[2]}]"[:255], x=value) == value


def test_a_short_text_is_not_taken_for_the_start_of_a_longer_value():
    assert read("[1, 2", x=[1, 2, 3]) == "[1, 2"


def test_a_result_that_prints_like_the_value_before_it_is_the_newer():
    assert read("5", before="5", x="5", given=[("", 5)]) == 5
    assert read("5", before="", x="5", given=[("unmapped", 5)]) == "5"
