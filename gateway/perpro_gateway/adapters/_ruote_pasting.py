"""Guarding processes that were launched before conditions were compiled. Ruote still pastes their fields."""

import re
from typing import Any

from perpro import InputError
from perpro._core.errors import quote
from perpro_gateway.adapter import Variables
from perpro_gateway.adapters._ruote_evaluation import Tree
from perpro_gateway.adapters._ruote_numbers import BOX
from perpro_gateway.json_values import texts_in

_REFERENCE = r"\$[^{}\s$]+"  # harmless as a whole value, which never fills a whole condition, but not as a line
_MISREAD = re.compile(rf"\$\{{|\}}|\n{_REFERENCE}$|^{_REFERENCE}\n|^{BOX}$", re.MULTILINE)
_UNQUOTED = re.compile(r"\$\{(?:f:)?([\w.-]+)\}")
_TOKEN = re.compile(r"[A-Za-z_]\w*|-?(?:0|[1-9]\d*)(?:\.\d+)?", re.ASCII)


def refuse_misread(fields: Variables, launched: Tree) -> None:
    texts = list(texts_in(launched))
    read = {word for text in texts for word in re.findall(r"[\w-]+", text)}
    misread = [name for name, value in fields.items() if name in read and any(map(_MISREAD.search, texts_in(value)))]
    for path in {path for text in texts if not text.endswith(" set") for path in _UNQUOTED.findall(text)}:
        name, *members = path.split(".")
        if name in fields and not _is_one_token(_member(fields[name], members)):
            misread.append(name)
    if misread:
        raise InputError(
            f"an earlier version of the gateway started this activation, and Ruote would misread {quote(misread[0])} "
            "in it: where a condition reads it, send a number of up to 15 digits, true, false or one word"
        )


def _member(value: Any, path: list[str]) -> Any:
    for name in path:
        if isinstance(value, list):
            value = {str(position): item for position, item in enumerate(value)}
        value = value.get(name) if isinstance(value, dict) else None
    return value


def _is_one_token(value: Any) -> bool:
    """Anything else changes the condition's own syntax. Null leaves a hole in it."""
    return isinstance(value, int | float) or (isinstance(value, str) and _TOKEN.fullmatch(value) is not None)
