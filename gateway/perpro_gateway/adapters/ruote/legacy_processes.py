"""Guarding processes that were launched before conditions were compiled. Ruote still pastes their fields."""

import re
from typing import Any

from perpro import InputError
from perpro._core.errors import quote
from perpro_gateway.adapters.contract import Variables
from perpro_gateway.adapters.json_values import texts_in
from perpro_gateway.adapters.ruote.evaluation import Tree
from perpro_gateway.adapters.ruote.numbers import BOX
from perpro_gateway.adapters.ruote.trees import walk

_REFERENCE = r"\$[^{}\s$]+"  # harmless as a whole value, which never fills a whole condition, but not as a line
_MISREAD = re.compile(rf"\$\{{|\}}|\n{_REFERENCE}$|^{_REFERENCE}\n|^{BOX}$", re.MULTILINE)
_UNQUOTED = re.compile(r"\$\{(?:f:)?([\w.-]+)\}")
_TOKEN = re.compile(r"[A-Za-z_]\w*|-?(?:0|[1-9]\d*)(?:\.\d+)?", re.ASCII)
_RUBY_KEYWORD = re.compile(
    "alias|and|begin|break|case|class|def|defined|do|else|elsif|end|ensure|for|if|in|module|next|not|or|redo|rescue|"
    r"retry|return|self|super|then|undef|unless|until|when|while|yield|BEGIN|END|__\w+__|is|set|empty"
)


def refuse_misread(fields: Variables, launched: Tree) -> None:
    texts, nodes = list(texts_in(launched)), [node for _, node in walk(launched, "0")]
    read = {word for text in texts for word in re.findall(r"[\w-]+", text)}
    unquoted = [path.split(".") for text in texts if not text.endswith(" set") for path in _UNQUOTED.findall(text)]
    counted = {attributes["field"] for name, attributes, _ in nodes if name in ("inc", "dec")}
    for name, value in fields.items():
        names = _with_copies(name, nodes)
        if (
            (name in read and any(map(_MISREAD.search, texts_in(value))))
            or not all(_is_one_token(_member(value, members)) for first, *members in unquoted if first in names)
            or (names & counted and type(value) not in (int, float))
        ):
            raise InputError(
                f"an earlier version of the gateway started this activation, and Ruote would misread {quote(name)} "
                "in it: where a condition or a count reads it, send a number of up to 15 digits, true, false, "
                "or a word of ASCII letters and digits that is no keyword of Ruby"
            )


def _with_copies(name: str, nodes: list[Tree]) -> set[str]:
    """The field, and all to which `set` can copy it."""
    names = {name}
    while more := {given["field"] for _, given, _ in nodes if given.get("field_value") in names} - names:
        names |= more
    return names


def _member(value: Any, path: list[str]) -> Any:
    for name in path:
        if isinstance(value, list):
            value = {str(position): item for position, item in enumerate(value)}
        value = value.get(name) if isinstance(value, dict) else None
    return value


def _is_one_token(value: Any) -> bool:
    """Anything else changes the condition's own syntax. Null leaves a hole in it."""
    if isinstance(value, str):
        return bool(_TOKEN.fullmatch(value)) and not _RUBY_KEYWORD.fullmatch(value)
    return isinstance(value, int | float)
