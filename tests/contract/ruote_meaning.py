"""Random conditions, each with the meaning in docs/reference/ruote.md. None of the adapter's code is used."""

import json
import operator
import re
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

NUMBERS = [
    *("0", "1", "-1", "5", "5.0", "-0.0", "1000", "1000.5", "-1000.5", "0.1", "1e3", "2.5e-7", "-2.5e-7", "1e20"),
    *("1e23", "100000000000000000000000", "99999999999999991611392", "9007199254740993", "9007199254740992.5"),
    *("1000.00000000000000001", "1000.00000000000000002", "999.99999999999999999", "-1000.50000000000000001"),
    *(
        "0.10000000000000000001",
        "0.09999999999999999999",
        "1e-400",
        "-1e-400",
        "1e300",
        "-1.00000000000000000001e300",
        "5e-324",
    ),
]
ORDERED_TEXTS = [
    *("", " ", "a", "b", "B", "gift", "5", "5.0", "1000", "007", "1.0e999", "true", "false", "null", "nil", "id"),
    *("2026-01-31", "2026-02-01", "Zoë", "日本", "😀", "it's", "x{", "$5", "$a", "$v:perpro_vouchers", "AT&T", "# 1"),
    *("a and b", "1 or true", "x is set", "x is null", "a in [1]", "1 == 1", "(", "perpro_decimal", "<b>", "`id`"),
]
OTHER_TEXTS = ["x}", '"', "\\", "a\\'", "#{1}", "#$a", "a\nb", "x\n$a", "x set\n", "\0", "&lt;", "&amp;", '" or "1']
FIELD_ONLY_TEXTS = ["${a}", "${r:exit}", "${v:perpro_vouchers}", "x${"]
NAMES = ["a", "b", "c", "tag", "wfid", "fei", "expid", "größe", "due-date"]
MEMBERS = ["id", "0", "1", "-1", "a"]
ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Fails(Exception):
    """The activation must fail here."""


@dataclass
class Operand:
    text: str
    value: object
    is_field: bool = False
    is_quoted: bool = False


def number(text):
    return int(text) if re.fullmatch(r"-?\d+", text) else Decimal(text)


def kind(value):
    return Fraction if type(value) in (int, Decimal) else type(value)


def same(left, right):
    if kind(left) is not kind(right):
        return False
    if kind(left) is list:
        return len(left) == len(right) and all(map(same, left, right))
    if kind(left) is dict:
        return left.keys() == right.keys() and all(same(left[key], right[key]) for key in left)
    return left == right


def spellings(operand):
    """A constant 5 or true also stands for '5' or 'true', and the reverse."""
    value = operand.value
    if operand.is_field or value is None:
        return [value]
    if not isinstance(value, str):
        return [value, operand.text]
    if value in ("true", "false"):
        return [value, value == "true"]
    return [value, number(value)] if re.fullmatch(r"-?(0|[1-9]\d*)(\.\d+)?(e-?\d+)?", value) else [value]


def beside(operand, other):
    """Its value. With a quote, an unset field is the empty text beside a text or another field."""
    is_blank = operand.is_quoted and operand.value is None and (other.is_field or isinstance(other.value, str))
    return "" if is_blank else operand.value


def equal(left, right):
    field, other = (left, right) if left.is_field else (right, left)
    return any(same(beside(field, other), v) for v in ([beside(other, field)] if other.is_field else spellings(other)))


def ordered(left, comparator, right):
    values = beside(left, right), beside(right, left)
    if any(value is None for value in values):
        return False
    are_texts = all(
        isinstance(value, str) and not re.search(r'["\\}\0-\x1f]|#[{$@]|&(amp|lt|gt);', value) for value in values
    )
    if not are_texts and {kind(value) for value in values} != {Fraction}:
        raise Fails
    return ORDERS[comparator](*values)


def listed(item, items):
    if items.value is None:
        return False
    if not isinstance(items.value, list):
        raise Fails
    return item.value is not None and any(same(v, each) for v in spellings(item) for each in items.value)


class Cases:
    """One set of fields, and conditions on them. A condition is its text, and a function that gives its truth."""

    def __init__(self, random):
        self._random = random
        self._pick = random.choice
        self._numbers = random.sample(NUMBERS, 3) + NUMBERS[(at := random.randrange(len(NUMBERS))) : at + 4]
        self._texts = random.sample(ORDERED_TEXTS, 3) + random.sample(OTHER_TEXTS, 1)
        self.fields = {name: self._value(2) for name in NAMES if random.random() < 0.9}

    def condition(self, depth=2):
        parts = [self._requirements(depth) for _ in range(self._pick([1, 1, 1, 2]))]
        return self._pick([" or ", " || "]).join(text for text, _ in parts), lambda: any(f() for _, f in parts)

    def _requirements(self, depth):
        parts = [self._term(depth) for _ in range(self._pick([1, 1, 1, 2]))]
        return self._pick([" and ", "&&"]).join(text for text, _ in parts), lambda: all(f() for _, f in parts)

    def _term(self, depth):
        if not depth or self._random.random() < 0.85:
            return self._test()
        (text, truth), prefix = self.condition(depth - 1), self._pick(["", "not ", "!"])
        return f"{prefix}({text})", lambda: truth() != bool(prefix)

    def _test(self):
        field, form = self._field(), self._pick(["equal"] * 3 + ["order"] * 5 + ["is", "alone", "in", "in field"])
        negation = self._pick(["", "not "])
        if form in ("equal", "order"):
            other = self._field() if self._random.random() < 0.3 else self._literal(field.value, form == "order")
            left, right = self._random.sample([field, other], 2)
            comparator = self._pick(list(ORDERS) if form == "order" else ["==", "!="])
            text = f"{left.text} {comparator} {right.text}"
            if form == "order":
                return text, lambda: ordered(left, comparator, right)
            return text, lambda: equal(left, right) == (comparator == "==")
        if form == "alone":
            return negation + field.text, lambda: (field.value is True or field.value == "true") != bool(negation)
        if form == "in":
            items = [self._literal(field.value) for _ in range(self._random.randrange(3))]
            text = f"{field.text} {negation}in [{', '.join(item.text for item in items)}]"
            return text, lambda: any(equal(field, item) for item in items) != bool(negation)
        if form == "in field":
            like = self._pick(field.value) if isinstance(field.value, list) and field.value else None
            item = self._pick([self._field(), self._literal(like)])
            return f"{item.text} {negation}in {field.text}", lambda: listed(item, field) != bool(negation)
        truths = {"set": field.value not in (None, ""), "empty": field.value in (None, "", [], {})}
        word, truth = self._pick([*truths.items(), ("null", field.value is None)])
        return f"{field.text} is {negation}{word}", lambda: truth != bool(negation)

    def _field(self):
        path = [self._pick(NAMES)]
        value = self.fields.get(path[0])
        while self._random.random() < (0.6 if isinstance(value, list | dict) else 0.12):
            path.append(key := self._pick(MEMBERS))
            if isinstance(value, list):
                value = value[int(key)] if key[-1].isdigit() and -len(value) <= int(key) < len(value) else None
            else:
                value = value.get(key) if isinstance(value, dict) else None
        form = self._pick(["${%s}"] * 4 + ["${f:%s}", "${field:%s}", "$f:%s", "${'%s}", '${"%s}', "'${%s}'"])
        return Operand(form % ".".join(path), value, is_field=True, is_quoted="'" in form or '"' in form)

    def _literal(self, like, for_order=False):
        """Mostly of the same kind as `like`, and often equal to it."""
        wanted = kind(like) if self._random.random() < 0.8 else None
        if wanted not in (Fraction, str):
            wanted = self._pick([Fraction, Fraction, str, bool])
        if wanted is bool:
            text = self._pick(["true", "false", "null", "nil"])
            return Operand(text, {"true": True, "false": False}.get(text))
        if wanted is Fraction:
            text = self._pick(self._numbers)
            return Operand(text, number(text))
        value = self._pick([text for text in self._texts if text in ORDERED_TEXTS or not for_order])
        single = "'" + value.replace("\\", "\\\\").replace("'", "\\'") + "'"
        return Operand(self._pick([single, json.dumps(value), json.dumps(value, ensure_ascii=False)]), value)

    def _value(self, depth):
        form = self._pick([Fraction] * 5 + [str] * 4 + [bool] + [list, dict] * bool(depth))
        if form is Fraction:
            # Inside a list or an object, very large numbers are compared by how they are written.
            usable = [number(text) for text in self._numbers if depth == 2 or not abs(float(text)) >= 2**53]
            return self._pick(usable or [0])
        if form is str:
            return self._pick([*self._texts, self._pick(FIELD_ONLY_TEXTS + OTHER_TEXTS)])
        if form is bool:
            return self._pick([True, False, None])
        members = {key: self._value(depth - 1) for key in self._random.sample(MEMBERS, self._random.randrange(4))}
        return members if form is dict else list(members.values())
