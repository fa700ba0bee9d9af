"""The tables that can still be read in a file that is not TOML as a whole.

The text is cut at each table's header, and each part is parsed by itself. A table that does not parse, or is there
twice, becomes `None`. So do those between two lines that are no TOML at all, which may be the ends of some comment.
No setting takes that value, so whoever checks the result finds a fault in that place.
"""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from typing import Any

import rtoml

from perpro._core.errors import InputError
from perpro._files.damage import may_reach_further, text_despite_damage

_DEEPEST = 8
_HEADER = re.compile(r"^(?=[ \t]*\[)", re.MULTILINE)
_COMMENT = re.compile(r"^[ \t]*#[^\r\n]*", re.MULTILINE)
_KEY = re.compile(r"""("[^"\n]*"|'[^'\n]*')|([^\s.\[\]"'=#]+)|[\]#=].*""")
_FOREIGN = re.compile(r"""^[ \t]*+(?![\w"'. \t-]+=)[^\s"'\[\],]""", re.MULTILINE)
_DOTTED = re.compile(r"[ \t]*[\w-]+[ \t]*\.[^=]*")


def readable_tables(data: bytes, known: Collection[str], whole: Collection[str]) -> dict[str, Any]:
    """Raises `InputError` if the damage may reach beyond the tables that hold it.

    `known` are the file's top-level keys. A stray line such as `["a"]` reads as the header of another, and takes the
    keys below it away from their table. If that table is under one of `whole`, it too becomes `None`.
    """
    text = text_despite_damage(data)
    if "\0" in text:
        raise InputError("part of it is not text")
    document: dict[str, Any] = {}
    headers = set[tuple[str, ...]]()
    previous: tuple[str, ...] = ()
    since_foreign: list[tuple[str, ...]] | None = None
    # A byte that could not be decoded does no harm in a comment. Elsewhere it becomes what TOML refuses.
    top, *parts = _HEADER.split(_COMMENT.sub("", text).replace("\ufffd", "\0"))
    for part in (top, *parts):
        header = () if part is top else _path(part.partition("\n")[0])
        is_stray, lost = len(header) < 2, [header] if header and header in headers else []
        if since_foreign is not None:
            since_foreign.append(header)
        try:
            _merge(document, rtoml.loads(part))
        except rtoml.TomlParsingError:
            is_stray, lost = True, [*lost, *_reach_of(part, header)]
            if _FOREIGN.search(part):
                lost, since_foreign = [*lost, *filter(None, since_foreign or ())], []
        if is_stray and not (header and header[0] in known) and previous and previous[0] in whole:
            lost.append(previous)
        for path in lost:
            _merge(document, _nested(path))
        headers.add(previous := header)
    return document


def _reach_of(part: str, header: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """The places that a damaged part may have been about."""
    lines = re.split(r"[\r\n]", part)
    if any(map(may_reach_further, lines)):
        raise InputError("the damage may reach over several tables")
    if len(header) > 1 or (header and "]" in lines[0]):  # "[principals." does not yet say whom
        yield header
    for line in lines:
        if dotted := _DOTTED.match(line):  # a dotted key, or a header that has lost its first bracket
            yield _path(dotted[0])
        elif not header and (key := _path(line)[:1]) and not re.fullmatch(r"\s*version\s*=\s*1\s*(#.*)?", line):
            yield key


def _path(line: str) -> tuple[str, ...]:
    """The keys in a header, whatever has become of its brackets."""
    keys = []
    for quoted, bare in _KEY.findall(line):
        key = bare or quoted[1:-1]
        if "\\" in quoted:
            with suppress(rtoml.TomlParsingError):
                key = rtoml.loads(f"key = {quoted}")["key"]
        if quoted or bare:
            keys.append(key)
    return tuple(keys)


def _nested(path: Sequence[str]) -> dict[str, Any]:
    value: Any = None
    for key in reversed(path[:_DEEPEST]):
        value = {key: value}
    return dict(value)


def _merge(document: dict[str, Any], more: dict[str, Any]) -> None:
    for key, value in more.items():
        if isinstance(value, dict) and isinstance(document.get(key), dict):
            _merge(document[key], value)
        else:
            document[key] = None if key in document else value
