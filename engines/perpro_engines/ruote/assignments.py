"""`set`, `unset`, and `inc` with its relatives `dec`, `push` and `pop`."""

import copy
import math
from typing import Any

from perpro_engines.ruote import paths
from perpro_engines.ruote.dollar import Scope
from perpro_engines.ruote.ruby import StepError, as_number, equal, is_number, is_true

_NO_TARGET = ("if", "unless", "timeout", "tag", "on_cancel", "on_error", "escape", "val", "value")


class Assignment:
    def __init__(self, name: str, attributes: dict[str, Any], scope: Scope, variables: dict[str, Any]) -> None:
        self._name = name
        self._fields = copy.deepcopy(dict(scope.fields))
        given = attributes if attributes.get("escape") else scope.substitute(attributes)
        self._value = next((given[key] for key in ("val", "value") if given.get(key) is not None), None)
        self._from_head, self._popped_to = given.get("position") == "head", given.get("to_field", "__result__")
        if source := given.get("field_value"):
            self._value = copy.deepcopy(paths.look_up(self._fields, source))
        named = (f"{key}:{given[key]}" for key in ("v", "var", "variable", "f", "fld", "field") if given.get(key))
        if (target := next(named, None)) is None:
            if (target := next((key for key in given if key not in _NO_TARGET), None)) is None:
                raise StepError("missing a variable or field target")
            self._value = given[target] if self._value is None else self._value
        prefix, _, path = target.rpartition(":")
        self._root, self._path = variables if prefix.startswith("v") else self._fields, path.lstrip("/")

    def fields_after(self) -> dict[str, Any]:
        if self._name == "unset":
            self._fields["__result__"] = paths.remove(self._root, self._path)
        elif self._name == "set":
            self._fields["__result__"] = copy.deepcopy(paths.store(self._root, self._path, self._value))
        else:
            paths.store(self._root, self._path, self._counted(paths.look_up(self._root, self._path)))
        return self._fields

    def _counted(self, present: Any) -> Any:
        goes_down = self._name in ("dec", "pop")
        if self._name in ("push", "pop") and not isinstance(present, list):
            present = [] if present is None else [present]
        step = as_number(self._value if is_true(self._value) else 1)
        if step is not None and not isinstance(present, list):
            return _sum(present if is_true(present) else 0, -step if goes_down else step)
        items = present if is_true(present) else []
        if not isinstance(items, list):
            raise StepError(f"{self._path} is not a list")
        if not goes_down:
            return [*items, self._value]
        if self._value is None:
            others = list(items)
            self._fields[self._popped_to] = others.pop(0 if self._from_head else -1) if items else None
            return others
        others = [item for item in items if not equal(item, self._value)]
        self._fields[self._popped_to] = self._value if len(others) < len(items) else None
        return others


def _sum(present: Any, step: float) -> Any:
    if not is_number(present):
        raise StepError(f"cannot add to a {type(present).__name__}")
    try:
        total = present + step
    except OverflowError:
        total = math.inf
    if total in (math.inf, -math.inf):
        raise StepError("Infinity not allowed in JSON")
    return total
