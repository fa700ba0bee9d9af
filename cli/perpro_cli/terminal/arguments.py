"""Arguments that may be given in place, in a file or on standard input."""

import sys
from pathlib import Path
from typing import Any

from perpro import InputError
from perpro._core.encoding import parse_json_object
from perpro._files.text import decode_text, read_text

_LARGEST = 16 << 20


def read_input(path: Path) -> str:
    if str(path) != "-":
        return read_text(path, _LARGEST)
    if len(data := sys.stdin.buffer.read(_LARGEST + 1)) > _LARGEST:
        raise InputError(f"standard input: has over {_LARGEST >> 20} MiB, so it is not what is wanted here")
    return decode_text(data, "standard input")


def json_object(text: str | None, flag: str) -> dict[str, Any] | None:
    """JSON, or @ and a file that holds it."""
    if text is None:
        return None
    is_file = text.startswith("@")
    content = read_input(Path(text[1:])) if is_file else text
    try:
        return parse_json_object(content, exact=True)
    except InputError as error:
        lost_quotes = not is_file and '"' not in text and ":" in text
        hint = "; if your shell took the quotes, put it in a file and write @FILE" if lost_quotes else ""
        raise InputError(f"{text[1:] if is_file else flag}: {error}{hint}") from None
