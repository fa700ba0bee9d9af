"""How far the damage in a text file reaches."""

import json
import re

_OPENING = re.compile(
    r"^(?:<{7}|>{7}|\|{7}|=[a-z])|(?<!\S)/\*|<!--|[{<][#%]|\{\{[-~]?\s*(?:[#!/]|if|range|with)"
    r"|^[ \t]*(?:[({@]\*|\{-|%\{|--\[\[)",
    re.MULTILINE,
)
_CLOSING = re.compile(r"\*/\s*$|-->")


def text_despite_damage(data: bytes) -> str:
    """What cannot be decoded becomes U+FFFD."""
    return data.decode(json.detect_encoding(data), "replace")


def may_enclose(text: str) -> bool:
    """Whether it opens a merge conflict, a part of a template or another language's block comment.

    These reach over the lines that follow, which may be whole, and yet be meant as deleted.
    """
    return _OPENING.search(text) is not None


def may_reach_further(line: str) -> bool:
    """Whether a line among damaged ones may be more than a slip of the hand."""
    return may_enclose(line) or _CLOSING.search(line) is not None or '"""' in line or "'''" in line
