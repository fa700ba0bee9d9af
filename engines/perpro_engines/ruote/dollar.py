"""Ruote's dollar notation, with its faults."""

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from perpro_engines.ruote.paths import look_up
from perpro_engines.ruote.ruby import StepError, inspect, to_s

_VARIABLE_LINE = re.compile(r"^\$(?:v|var|variable):([^{}\s$]+)$", re.MULTILINE | re.ASCII)
_FIELD_LINE = re.compile(r"^\$(?:(?:f|fld|field):([^{}\s$]+)|([^{}:\s$]+))$", re.MULTILINE | re.ASCII)
_MAX_SUBSTITUTIONS = 1_000


@dataclass(frozen=True, slots=True)
class Scope:
    fields: Mapping[str, Any]
    variables: Mapping[str, Any]
    built_in: Mapping[str, Any]
    """Names such as `tag` and `wfid`. They hide the fields of the same names."""

    def substitute(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.substitute(member) for member in value]
        if isinstance(value, dict):
            return {self.substitute(key): self.substitute(member) for key, member in value.items()}
        if not isinstance(value, str):
            return value
        text = self._pasted(value)
        if line := _VARIABLE_LINE.search(text):  # any line will do
            return copy.deepcopy(look_up(self.variables, line[1].lstrip("/")))
        if line := _FIELD_LINE.search(text):
            return copy.deepcopy(look_up(self.fields, line[1] or line[2]))
        return text

    def _pasted(self, text: str) -> str:
        for _ in range(_MAX_SUBSTITUTIONS):  # what was pasted is scanned again
            if (span := _placeholder(text)) is None:
                return text
            name = text[span.start + 2 : span.stop - 1]
            is_quoted = len(name) > 1 and name[0] in "'\""
            found = to_s(self._named(name[1:] if is_quoted else name))
            text = text[: span.start] + (inspect(found) if is_quoted else found) + text[span.stop :]
        raise StepError("stack level too deep")

    def _named(self, name: str) -> Any:
        if name in self.built_in:
            return self.built_in[name]
        prefix, path = name.split(":", 1) if ":" in name else ("f", name)
        if prefix.startswith("r"):
            raise StepError("'ruby_eval_allowed' is set to false")
        return look_up({"f": self.fields, "v": self.variables}.get(prefix[:1]), path.lstrip("/"))


def _placeholder(text: str) -> range | None:
    """The first closing brace decides. If nothing opens before it, all that follows is left as it is."""
    end = text.find("}")
    start = text.rfind("${", 0, max(end, 0))
    if start >= 0 and text.rfind("{", 0, end) > start + 1:  # it closes a brace within the placeholder
        end = text.find("}", end + 1)
        start = text.rfind("${", 0, max(end, 0))
    return None if start < 0 or text[:start].endswith("\\") else range(start, end + 1)
