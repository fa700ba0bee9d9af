"""Results for a process whose tree is from release 5c64b0e, in which Ruote pastes fields into conditions."""

import pytest

from perpro import InputError
from perpro_gateway.adapters.ruote.legacy_processes import refuse_misread
from tests.gateway.driving import step, tree

LAUNCHED = tree(
    ["set", {"field": "relay", "field_value": "source"}, []],
    ["set", {"field": "order", "field_value": "relay"}, []],
    ["inc", {"field": "count"}, []],
    step("audit", **{"if": "${n} > 5 || ${order.total} > 5 || ${'kind} == 'gift'", "unless": "${note} is set"}),
)


@pytest.mark.parametrize(
    "result",
    [
        *({"n": value} for value in ("1 > 5 and 1", "end", "self", "010", "", None, [9])),
        {"order": {"total": "and"}},
        {"source": {"total": "1 > 5 and 1"}},
        {"count": "9"},
        {"kind": "x}"},
    ],
    ids=str,
)
def test_what_would_change_how_a_condition_or_a_count_is_read_is_refused(result):
    with pytest.raises(InputError, match=f"would misread '{next(iter(result))}'"):
        refuse_misread(result, LAUNCHED)


def test_ordinary_results_pass():
    order = {"total": 7.5, "to": "Rue Haute 1, Liège"}
    results = {"n": "high", "source": order, "count": 2, "kind": "a and b", "note": "two words", "other": "{x}"}

    assert refuse_misread(results, LAUNCHED) is None
