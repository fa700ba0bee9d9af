"""How far the damage in a text file reaches."""

import json
import re

_ENCLOSING = re.compile(
    r"^(?:<{7}|>{7}|\|{7}|=begin)|(?<!\S)/\*|\*/\s*$|<!--|-->|<#|\{%|<%|\{\{-?\s*(?:#|if|range|with)", re.MULTILINE
)


def text_despite_damage(data: bytes) -> str:
    """What cannot be decoded becomes U+FFFD."""
    return data.decode(json.detect_encoding(data), "replace")


def may_enclose(text: str) -> bool:
    """Whether it has the marks of a merge conflict, a template or another language's block comment.

    These reach over the lines that follow, which may be whole, and yet be meant as deleted.
    """
    return _ENCLOSING.search(text) is not None


def may_reach_further(line: str) -> bool:
    """Whether a line among damaged ones may be more than a slip of the hand."""
    return may_enclose(line) or '"""' in line or "'''" in line
