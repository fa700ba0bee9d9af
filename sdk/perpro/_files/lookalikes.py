"""Names that a reader would take for one another, by Unicode's list of confusable characters (UTS #39).

That list also pairs 1 with l, and m with rn. Companies really have `user1` and `userl`, so names that differ in
nothing but visible ASCII characters count as distinct.
"""

import json
import re
from collections.abc import Callable, Collection, Iterator
from functools import cache
from importlib.resources import files
from unicodedata import name as unicode_name
from unicodedata import normalize

from perpro._core.errors import quote

# What shows as nothing or as a gap, among the characters that a name may hold.
_INVISIBLE = re.compile("[\u034f\u17b4\u17b5\u180b-\u180f\ufe00-\ufe0f\U00016fe4\U000e0100-\U000e01ef]")
_BLANK = re.compile("[\u115f\u1160\u2800\u3164\uffa0\U0001d159]")


def name_faults(names: Collection[str], only: str | None = None) -> Iterator[str]:
    """What is wrong with these distinct names. With `only`, what is wrong with that one among them."""
    text = "\n".join(["", *names, ""])
    if text.isascii() and not _has_stray_space(text):
        return
    paired = set[str]()
    for one, other in _pairs(names, text):
        if only in (None, one, other):
            paired |= {one, other}
            yield f"{quote(one)} and {quote(other)} look alike, {_difference(one, other)}; rename one"
    for name in names if _has_stray_space(text) else ():
        if only in (None, name) and name not in paired and name != _tidy(name):
            yield f"{quote(name)} has a space at an end, or two in a row; take it out"


def _pairs(names: Collection[str], text: str) -> Iterator[tuple[str, str]]:
    """Each character is looked up once, and all names are translated together: there may be 100,000."""
    characters, found = set(text), set[tuple[str, str]]()
    readings = (_as_seen, _as_meant, _in_case(str.lower), _in_case(str.upper))
    tables = [{ord(char): read(char) for char in characters} for read in readings]
    for table in (table for position, table in enumerate(tables) if table not in tables[:position]):
        translated = normalize("NFD", text.translate(table))
        shapes = translated.split("\n")[1:-1]
        if _has_stray_space(translated):
            shapes = list(map(_tidy, shapes))
        if len(set(shapes)) == len(shapes):
            continue
        groups: dict[str, list[str]] = {}
        for name, shape in zip(names, shapes, strict=True):
            group = groups.setdefault(shape, [])
            for other in group:
                if (other, name) not in found and not _differ_in_ascii_alone(other, name):
                    found.add((other, name))
                    yield other, name
            group.append(name)


def _as_seen(char: str) -> str:
    """By its shape first: the Greek lunate sigma looks like C, though its compatibility form is a sigma."""
    return _shape(_BLANK.sub(" ", char), lambda text: normalize("NFKD", _skeleton(text)))


def _as_meant(char: str) -> str:
    return _shape(_BLANK.sub("", char), lambda text: normalize("NFKD", text))


def _in_case(change: Callable[[str], str]) -> Callable[[str], str]:
    """The Greek capital iota has the shape of l, and its small form that of i."""
    return lambda char: _as_seen(char if char.isascii() else change(char))


def _shape(char: str, first: Callable[[str], str]) -> str:
    return _skeleton(_skeleton(first(_INVISIBLE.sub("", char))).lower())


def _skeleton(text: str) -> str:
    return normalize("NFD", text).translate(_prototypes())


def _differ_in_ascii_alone(one: str, other: str) -> bool:
    def levelled(name: str) -> str:
        return "".join(_as_seen(char) if char.isascii() else char for char in _tidy(name))

    return _tidy(one) != _tidy(other) and levelled(one) == levelled(other)


def _difference(one: str, other: str) -> str:
    for name, rest in ((other, one), (one, other)):
        for char in name:
            if not char.isascii() and name.count(char) > rest.count(char):
                which = "second" if name is other else "first"
                return f"though the {which} has U+{ord(char):04X} {unicode_name(char, '')}".rstrip()
    return "but for their spaces" if _tidy(one) == _tidy(other) else f"as {one!a} and {other!a}"


def _tidy(name: str) -> str:
    return " ".join(name.split())


def _has_stray_space(lines: str) -> bool:
    return "  " in lines or " \n" in lines or "\n " in lines


@cache
def _prototypes() -> dict[int, str]:
    """For each confusable character, the text that stands for all of its shape.

    The package lists each of Unicode's pairs in both directions, with direction marks around right-to-left text.
    """
    listed = json.loads((files("confusable_homoglyphs") / "confusables.json").read_bytes())
    alike = {text.strip("\u200e"): [one["c"].strip("\u200e") for one in others] for text, others in listed.items()}
    table = {
        ord(char): normalize("NFD", others[0])
        for char, others in alike.items()
        if len(char) == len(others) == 1 and (len(others[0]) > 1 or len(alike[others[0]]) > 1 or others[0] < char)
    }
    return {code: text.translate(table) for code, text in table.items()}
