"""How far the damage in a text file reaches."""

import json
import re

_SLIP = re.compile(r"""(?!.*(?:"{3}|'{3}|/\*|\*/|<!--|-->))\s*(?:[\w"'\[\],;:#]|//|$)""")


def text_despite_damage(data: bytes) -> str:
    """What cannot be decoded becomes U+FFFD."""
    return data.decode(json.detect_encoding(data), "replace")


def may_reach_further(line: str) -> bool:
    """Whether a line among damaged ones may be more than a slip of the hand.

    A merge conflict, a patch, a template or another language's block comment reaches over the lines that follow.
    Those may be whole, and yet be meant as deleted.
    """
    return _SLIP.match(line) is None
