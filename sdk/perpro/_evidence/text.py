"""Other people's text, made fit to stand in a sentence of a report."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime

from perpro._core.encoding import dump_exact

_PLAIN = re.compile(r"\w[\w.@+'-]{0,255}")
# A run of spaces can push text to the start of a terminal's next line. The rest leave no mark, yet count as printable.
_UNSEEN = re.compile(
    "(?<= ) |[\u034f\u115f\u1160\u17b4\u17b5\u180b-\u180f\u2800\u3164\ufe00-\ufe0f\uffa0\U000e0100-\U000e01ef]"
)
_LONGEST = 4_000


def inert(text: str) -> str:
    """It can start no line, hide no character and give a terminal no order."""
    return _UNSEEN.sub(lambda found: _escaped(found[0]), "".join(c if c.isprintable() else _escaped(c) for c in text))


def named(name: str) -> str:
    """In quotes, unless it is one plain word."""
    return name if _PLAIN.fullmatch(name) else shown(name)


def shown(value: object) -> str:
    """As JSON. A file's name may hold half a character, which JSON cannot."""
    text = dump_exact(value.encode(errors="replace").decode() if isinstance(value, str) else value)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]}... (and {len(text) - _LONGEST:,} more characters)"


def listed(names: Iterable[str], joint: str = "and") -> str:
    *others, last = map(named, names)
    return f"{', '.join(others)} {joint} {last}" if others else last


def dated(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d at %H:%M:%S} UTC"


def _escaped(char: str) -> str:
    return f"\\u{ord(char):04x}" if ord(char) <= 0xFFFF else f"\\U{ord(char):08x}"
