"""Ruote expressions that work out a condition, copy a field or count, whatever the fields hold.

Ruote's own conditions paste a field into a text and parse the result as Ruby, so the field's value decides
how they are read. These expressions keep three rules instead:

1. Values are moved by `set` and compared by `equals`, which parse nothing.
2. Only Ruby can tell which of two values is lower, so those two are pasted. Earlier expressions have by then
   shown each to be a number, or a text that Ruote and Ruby leave as it is.
3. `set` and `inc` never raise. Ruote would raise again on each attempt to cancel them, and keep the process.

Ruote's `filter` has type tests, but on Ruby 2 and later it skips them without an error.
"""

from collections.abc import Callable, Sequence
from itertools import count
from typing import Any

from perpro_gateway.adapters.json_values import texts_in
from perpro_gateway.adapters.ruote.conditions import (
    UNORDERED_TEXT,
    AllOf,
    AnyOf,
    Below,
    Condition,
    Field,
    Listed,
    Literal,
    Not,
    OneOf,
    Operand,
    Same,
)
from perpro_gateway.adapters.ruote.numbers import BOX, EXACT_WHOLES, boxed

Tree = list[Any]
Test = list[Tree]
"""Expressions that leave true or false in the field `__result__`, when they are run in turn."""

SCRATCH = "perpro_scratch"
"""The field that holds intermediate values. It is removed before the process goes on."""

_RESULT = "__result__"
_HELD = f"${{'f:{_RESULT}}} == 'true'"
_FAILED = "perpro_failed"
_LARGEST_COUNT = 10**300  # a sum that reached infinity could not be stored


def evaluation(condition: Condition) -> Tree:
    """The first child for an `if` that has no `test`."""
    scratch = _Scratch()
    test = scratch.test(condition)
    if not scratch.is_used:
        return _as_one(test)
    # `unset` leaves what it removed as the result.
    return _as_one([_set(SCRATCH, {}), *test, _copy(SCRATCH, _RESULT), _unset(SCRATCH)])


def assignment(name: str, source: Operand) -> Tree:
    if isinstance(source, Literal):
        return _set(name, boxed(source.value))
    if len(source.path) == 1 and not source.blank_if_unset:
        return _copy(name, source.path[0])
    loading, slot = _Scratch().load(source)
    return _as_one([_set(SCRATCH, {}), *loading, _copy(name, slot), _unset(SCRATCH)])


def addition(name: str, step: float) -> Tree:
    scratch = _Scratch()
    in_range = _pasted(f"${{f:{name}}} > -1.0e300 && ${{f:{name}}} < 1.0e300")
    countable = _any([[_equals(name, None)], _all([scratch.is_number(name), in_range])])
    refusal = _failure(f"inc or dec met {name}, which is no number that Ruby can add to")
    if abs(step) >= _LARGEST_COUNT:
        return refusal
    adding = ["inc", {"field": name, "value": step}, []]
    return _as_one([_set(SCRATCH, {}), *countable, _when([refusal], held=False), _unset(SCRATCH), adding])


def iteration(items: Operand, name: str, variable: str) -> tuple[Tree, Tree]:
    """What to run before a `repeat`, and first in each of its turns, to put each item in the field `name`.

    Ruote's own `iterator` would stop at the first null, and split a text at its commas.
    """
    scratch = _Scratch()
    loading, slot = scratch.load(items)
    check = _either([_equals(slot, None)], [_set(slot, [])], scratch.require_list(slot, "iterator", items))
    keeping = ["set", {"variable": variable, "field_value": slot}, []]
    turn = [
        ["equals", {"value": f"$v:{variable}", "other_value": []}, []],
        _when([["break", {}, []]]),
        ["pop", {"variable": variable, "position": "head", "to_field": name}, []],
    ]
    return _as_one([_set(SCRATCH, {}), *loading, *check, keeping, _unset(SCRATCH)]), _as_one(turn)


def stop_if_failed() -> Tree:
    """Keeps the process from going on when a timeout, an `on_error` or a `break` has cancelled a failure."""
    return _stop("an earlier condition or count failed", {"if": f"${{'v:{_FAILED}}} == 'true'"})


class _Scratch:
    """Compiles tests, and hands out the members of `SCRATCH`. Each member starts as null."""

    def __init__(self) -> None:
        self._numbers = count()
        self.is_used = False

    def test(self, condition: Condition) -> Test:
        match condition:
            case Not(inner):
                return _not(self.test(inner))
            case AllOf(conditions):
                return _all([self.test(each) for each in conditions])
            case AnyOf(conditions):
                return _any([self.test(each) for each in conditions])
            case OneOf():
                return self._one_of(condition)
            case Same():
                (load_left, left), (load_right, right) = self.load(condition.left), self.load(condition.right)
                return [*load_left, *_unbox_whole(left), *load_right, *_unbox_whole(right), _same(left, right)]
            case Listed():
                return self._listed(condition)
            case Below():
                return self._below(condition)

    def load(self, operand: Operand) -> tuple[list[Tree], str]:
        """Expressions that copy the operand's value, and the path of the copy."""
        slot = self._slot()
        if isinstance(operand, Literal):
            return [_set(slot, boxed(operand.value))], slot
        loading = [_copy(slot, operand.path[0])]
        for member in operand.path[1:]:
            # Ruote's own paths also find substrings of a text and bits of a number. `unset` finds only members.
            loading += [_unset(f"{slot}.{member}"), _copy(slot, _RESULT)]
        if operand.blank_if_unset:
            loading += [_equals(slot, None), _when([_set(slot, "")])]
        return loading, slot

    def is_number(self, path: str) -> Test:
        # Adding anything else to null gives a list, or a number that differs from it. Text is ruled out
        # first, because "1.0e999" would give infinity.
        total = self._slot()
        return _all([_is_no_text(path), [["inc", {"field": total, "field_value": path}, []], _same(total, path)]])

    def require_list(self, path: str, user: str, source: Operand) -> list[Tree]:
        # `push` makes a list of what is none, so only a list is the same after a `push` and a `pop`.
        rebuilt = self._slot()
        return [
            _copy(rebuilt, path),
            ["push", {"field": rebuilt, "value": 0}, []],
            ["pop", {"field": rebuilt}, []],
            _same(rebuilt, path),
            _when([_failure(f"{user} met {_named(source)}, which is no list")], held=False),
        ]

    def _slot(self) -> str:
        self.is_used = True
        return f"{SCRATCH}.s{next(self._numbers)}"

    def _one_of(self, condition: OneOf) -> Test:
        operand, tests = condition.operand, []
        may_be_boxed = any(isinstance(value, int) and abs(value) >= EXACT_WHOLES for value in condition.values)
        if isinstance(operand, Field) and len(operand.path) == 1 and not may_be_boxed:
            loading: list[Tree] = []
            path = operand.path[0]
        else:
            loading, path = self.load(operand)
        for value in condition.values:
            if _has_dollar(value):
                load_value, slot = self.load(Literal(value))
                tests.append([*load_value, _same(path, slot)])
            else:
                tests.append([_equals(path, boxed(value))])
        return [*loading, *(_unbox_whole(path) if may_be_boxed else []), *_any(tests)]

    def _listed(self, condition: Listed) -> Test:
        loading, items = self.load(condition.items)
        spellings = condition.item.other_spellings if isinstance(condition.item, Literal) else ()
        searches = []
        for load_item, item in map(self.load, [condition.item, *map(Literal, spellings)]):
            found = _not([["pop", {"field": items, "field_value": item}, []], _equals(_RESULT, None)])
            searches.append([*load_item, *_all([_is_present(item), found])])
        search = [*self.require_list(items, "in", condition.items), *_any(searches)]
        return [*loading, *_all([_is_present(items), search])]

    def _below(self, condition: Below) -> Test:
        operands = (condition.left, condition.right)
        loaded = [self.load(operand) for operand in operands]
        left, right = (slot for _, slot in loaded)
        fields = [slot for operand, (_, slot) in zip(operands, loaded, strict=True) if isinstance(operand, Field)]
        literals = [operand.value for operand in operands if isinstance(operand, Literal)]
        comparator = "<=" if condition.or_equal else "<"

        def proven(proof: Callable[[str], Test]) -> Test:
            return _all([proof(slot) for slot in fields] or [[_set(_RESULT, True)]])

        names = " and ".join(map(_named, operands))
        test = [_failure(f"a comparison of {names} needs two numbers, or two texts that Ruote can put in order")]
        if all(isinstance(value, str) for value in literals):
            in_order = _pasted(f"${{'f:{left}}} {comparator} ${{'f:{right}}}")
            test = _either(proven(self._is_plain_text), in_order, test)
        if not any(isinstance(value, str | bool) for value in literals):
            pairs = {left: self._slot(), right: self._slot()}
            pairing = [node for slot, pair in pairs.items() for node in _floor_and_rest(slot, pair)]
            are_numbers = proven(lambda slot: _all([self.is_number(f"{pairs[slot]}.{i}") for i in (0, 1)]))
            in_order = _pairs_in_order(pairs[left], comparator, pairs[right])
            if not any(isinstance(boxed(value), int | float) for value in literals):
                in_order = _either(_too_close(left, right, pairs), [_failure(f"{names}: too close to order")], in_order)
            test = [*pairing, *_either(are_numbers, in_order, test)]
        return [*(node for loading, _ in loaded for node in loading), *_all([*map(_is_present, fields), test])]

    def _is_plain_text(self, path: str) -> Test:
        copy, inspected = self._slot(), self._slot()
        has_no_first_member = [_copy(copy, path), _unset(f"{copy}.0"), _equals(_RESULT, None)]
        is_text = _all([_not(_is_no_text(path)), has_no_first_member])
        # With no closing brace in it, the text gives Ruote nothing more to substitute.
        needs_no_escape = [["set", {"field": inspected, "value": f"${{'f:{path}}}"}, []], *_lacks(inspected, "\\")]
        return _any(
            [[_equals(path, "")], _all([is_text, *(_lacks(path, part) for part in UNORDERED_TEXT), needs_no_escape])]
        )


# Numbers


def _unbox_whole(slot: str) -> list[Tree]:
    return [_equals(f"{slot}.{BOX}.rest", 0), _when([_copy(slot, f"{slot}.{BOX}.floor")])]


def _floor_and_rest(slot: str, pair: str) -> list[Tree]:
    return [
        ["set", {"field": pair, "value": [f"$f:{slot}.{BOX}.floor", f"$f:{slot}.{BOX}.rest"]}, []],
        _equals(f"{pair}.0", None),
        _when([["set", {"field": pair, "value": [f"$f:{slot}", 0]}, []]]),
    ]


def _pairs_in_order(left: str, comparator: str, right: str) -> Test:
    floor, other_floor, rest, other_rest = (f"${{f:{pair}.{i}}}" for i in (0, 1) for pair in (left, right))
    return _pasted(f"{floor} < {other_floor} || {floor} == {other_floor} && {rest} {comparator} {other_rest}")


def _too_close(left: str, right: str, pairs: dict[str, str]) -> Test:
    """Two numbers that differ only after some thirty digits have the same floor and the same rest."""
    have_a_rest = _not([_equals(f"{pairs[left]}.1", 0)])
    return _all([[_same(pairs[left], pairs[right])], have_a_rest, _not([_same(left, right)])])


# Tests of one value


def _is_present(path: str) -> Test:
    return _not([_equals(path, None)])


def _is_no_text(path: str) -> Test:
    """True of every number, and false of every text but "". To Ruote, `.0` is a first character or a lowest bit."""
    return _any([[_equals(f"{path}.0", value)] for value in (None, 0, 1)])


def _lacks(path: str, part: str) -> Test:
    """To Ruote, a text's members are its substrings."""
    return [_copy(_RESULT, f"{path}.{part}"), _equals(_RESULT, None)]


# Joining tests


def _not(test: Test) -> Test:
    return [*test, _equals(_RESULT, False)]


def _all(tests: Sequence[Test]) -> Test:
    return [*tests[0], *(_when(test) for test in tests[1:])]


def _any(tests: Sequence[Test]) -> Test:
    return [*tests[0], *(_when(test, held=False) for test in tests[1:])]


def _either(test: Test, then: Test, otherwise: Test) -> Test:
    return [["if", {}, [_as_one(test), _as_one(then), _as_one(otherwise)]]]


def _when(nodes: list[Tree], *, held: bool = True) -> Tree:
    """Run the nodes only if the test before them held, or only if it did not."""
    name, attributes, children = _as_one(nodes)
    return [name, {**attributes, "if" if held else "unless": _HELD}, children]


def _as_one(nodes: list[Tree]) -> Tree:
    return nodes[0] if len(nodes) == 1 else ["sequence", {}, nodes]


# Single expressions. `$f:path` gives a field's value as it is, and is not scanned again.


def _equals(path: str, value: Any) -> Tree:
    return ["equals", {"value": f"$f:{path}", "other_value": value}, []]


def _same(path: str, other: str) -> Tree:
    return _equals(path, f"$f:{other}")


def _pasted(ruby: str) -> Test:
    return [["if", {"test": ruby}, [_set(_RESULT, True), _set(_RESULT, False)]]]


def _set(path: str, value: Any) -> Tree:
    return ["set", {"field": path, "value": value, **({"escape": True} if _has_dollar(value) else {})}, []]


def _copy(path: str, source: str) -> Tree:
    return ["set", {"field": path, "field_value": source}, []]


def _unset(path: str) -> Tree:
    return ["unset", {"field": path}, []]


def _failure(message: str) -> Tree:
    return _as_one([["set", {"variable": _FAILED, "value": True}, []], _stop(message, {})])


def _stop(message: str, guard: dict[str, str]) -> Tree:
    """A lone `error` would pass when an operator replays it."""
    return ["repeat", guard, [["error", {"msg": message}, []]]]


def _has_dollar(value: Any) -> bool:
    return any("$" in text for text in texts_in(value))


def _named(operand: Operand) -> str:
    return ".".join(operand.path) if isinstance(operand, Field) else "a constant"
