"""Ruote's dotted paths into fields and variables."""

import re
from typing import Any

from perpro_engines.ruote.ruby import StepError

_INDEX = re.compile(r"-?[0-9]+")


def look_up(root: Any, path: str) -> Any:
    for key in path.split("."):
        root = _member(root, key)
    return root


def store(root: dict[str, Any], path: str, value: Any) -> Any:
    holder, key = _holder(root, path)
    if isinstance(holder, dict):
        holder[key] = value
    elif isinstance(holder, list) and _is_position(holder, key):
        holder[int(key)] = value
    elif holder is None or holder is False:
        root[path] = value
    else:
        raise StepError(f"cannot set {key} in a {type(holder).__name__}")
    return value


def remove(root: dict[str, Any], path: str) -> Any:
    """Gives what was there."""
    holder, key = _holder(root, path)
    if isinstance(holder, list):
        return holder.pop(int(key)) if _is_position(holder, key) else None
    return holder.pop(key, None) if isinstance(holder, dict) else None


def _holder(root: dict[str, Any], path: str) -> tuple[Any, str]:
    above, _, key = path.rpartition(".")
    return look_up(root, above) if above else root, key


def _member(value: Any, key: str) -> Any:
    """Ruby's `value[key]`, which also gives a text's substrings and characters, and a whole number's bits."""
    index = int(key) if _INDEX.fullmatch(key) else None
    if isinstance(value, dict):
        return value.get(key if index is None else str(index))
    if isinstance(value, list | str) and _is_position(value, key):
        return value[int(key)]
    if isinstance(value, str):
        return key if key in value else None
    if type(value) is int and index is not None:
        return value >> index & 1 if index >= 0 else 0
    return None


def _is_position(items: list[Any] | str, key: str) -> bool:
    return bool(_INDEX.fullmatch(key)) and -len(items) <= int(key) < len(items)
