"""Guarding processes that were launched before conditions were compiled. Ruote still pastes their fields."""

import re

from perpro import InputError
from perpro._core.errors import quote
from perpro_gateway.adapter import Variables
from perpro_gateway.adapters._ruote_evaluation import Tree
from perpro_gateway.adapters._ruote_numbers import BOX
from perpro_gateway.json_values import texts_in

_REFERENCE = r"\$[^{}\s$]+"  # harmless as a whole value, which never fills a whole condition, but not as a line
_MISREAD = re.compile(rf"\$\{{|\}}|\n{_REFERENCE}$|^{_REFERENCE}\n|^{BOX}$", re.MULTILINE)


def unfit_for_pasting(fields: Variables) -> list[str]:
    return [name for name, value in fields.items() if any(map(_MISREAD.search, texts_in(value)))]


def refuse_if_read(names: list[str], launched: Tree) -> None:
    read = {word for text in texts_in(launched) for word in re.findall(r"[\w-]+", text)}
    if name := next((name for name in names if name in read), None):
        raise InputError(
            f"an earlier version of the gateway started this activation, and Ruote would misread {quote(name)} in it: "
            "leave out braces, lines like $name and numbers of over 15 digits"
        )
