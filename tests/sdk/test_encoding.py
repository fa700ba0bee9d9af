"""The short cuts in reading and writing JSON accept, refuse and write what the long way does."""

import json
from decimal import Decimal
from types import MappingProxyType

from hypothesis import example, given, settings
from hypothesis import strategies as st

from perpro import State
from perpro._core.encoding import _with_stand_ins, dump_exact, load_exact, load_writable, unrounded

TEXTS = st.text(st.sampled_from('a"\\\0\x7fé😀\u2028\ud800\udc00'), max_size=3)
KEYS = TEXTS | st.sampled_from([1, 1.5, None, True, State.ACTIVE, (), Decimal(1)])
VALUES = st.recursive(
    KEYS | st.integers() | st.floats() | st.decimals() | st.just(b""),
    lambda inner: (
        st.lists(inner, max_size=3) | (d := st.dictionaries(KEYS, inner, max_size=3)) | d.map(MappingProxyType)
    ),
    max_leaves=5,
)
IN_A_STRING = ["a", "é", "😀", "\ud800", r"\ud83d", r"\uDE00", r"\uD800", r"\u00e9", r"\\ud800", "NaN", "\\", "\0"]
STRINGS = ['"' + first + second + '"' for first in IN_A_STRING for second in ["", *IN_A_STRING]]
NUMBERS = ["-0", "-0.0", "1.10", "0.1000000000000000000001", "1e350", "1E999", "9" * 5_000, "01", "1.", "nan"]
WORDS = ["NaN", "Infinity", "-Infinity", "null", "", "\ufeff1", "1 2"]


def outcome(work, given):
    try:
        return repr(work(given))
    except ValueError as error:
        return type(error)


def written_the_long_way(value):
    return _with_stand_ins(value, sort_keys=False, for_people=False)


def read_plainly(text):
    return json.loads(text, parse_float=unrounded)


def read_and_written(text):
    written_the_long_way(value := read_plainly(text))
    return value


@settings(max_examples=200, deadline=None)
@given(VALUES)
@example(["\ud800", Decimal("1.0")])
@example({"é": "\udc00"})
@example([float("nan")])
def test_writing(value):
    assert outcome(dump_exact, value) == outcome(written_the_long_way, value)


def test_reading():
    for shape in ("@", " [@]\n", "{@:1}", '{"a":@,"a":1}', '{"a":{"b":[1,@]}}'):
        for text in (shape.replace("@", part) for part in [*STRINGS, *NUMBERS, *WORDS]):
            assert outcome(load_exact, text) == outcome(read_plainly, text), ascii(text)
            assert outcome(load_writable, text) == outcome(read_and_written, text), ascii(text)
