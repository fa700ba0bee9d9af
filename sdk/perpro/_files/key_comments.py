"""Comments in a key file. A key that stands in one is meant as withdrawn."""

import re

from perpro._core.errors import InputError
from perpro._files.damage import may_enclose

_BRACKETS = {"/*": "*/", "<!--": "-->", "{#": "#}", "<#": "#>", "(*": "*)", "{*": "*}", "@*": "*@"}
_START = re.compile(rf"(?!\(\*\))(?:{'|'.join(map(re.escape, _BRACKETS))})|#.*")
_KEY = re.compile(r"-----BEGIN |(?:ssh|ecdsa|sk)-[\w@.-]{1,60} +AAAA")
_SSH_REMARK = re.compile(r"^([ \t\"']*(?:ssh|ecdsa|sk)-[\w@.-]+ +AAAA[\w+/=]+) (?!.*-----BEGIN).*", re.MULTILINE)
_LINE_COMMENT = re.compile(r"^[ \t]*(?://|[;%!*]|::|--\s|REM\s).*-----BEGIN", re.MULTILINE | re.IGNORECASE)
_LEFT_OVER = re.compile(r"(?<!\S)\*/\s*$", re.MULTILINE)
_REFUSED = "it holds a merge conflict, or a key in a comment that does not start with #; keep only what is meant"


def without_comments(text: str) -> str:
    """What follows a `#` does not count. A key in any other comment could have two meanings, and is refused."""
    text = _without_closed_comments(text)
    text = text.replace("\\r", "").replace("\\n", "\n")  # as it comes out of an environment variable
    text = _SSH_REMARK.sub(r"\1", text)
    ahead = text[: max((key.start() for key in _KEY.finditer(text)), default=0)]
    if may_enclose(ahead) or _opens_a_long_string(ahead) or _LINE_COMMENT.search(text) or _LEFT_OVER.search(text):
        raise InputError(_REFUSED)
    return text


def _opens_a_long_string(text: str) -> bool:
    """At the start of a line. After `KEY =`, the string is a value and no comment."""
    marks = (mark for mark in ('"""', "'''") if text.count(mark) % 2)
    return any(not text.rpartition(mark)[0].rpartition("\n")[2].strip() for mark in marks)


def _without_closed_comments(text: str) -> str:
    kept, place, unclosed = [], 0, set[str]()
    while start := _START.search(text, place):
        kept.append(text[place : start.start()])
        place = start.end()
        if (closing := _BRACKETS.get(start[0])) is None:
            continue
        if closing in unclosed or (end := text.find(closing, place)) < 0:
            unclosed.add(closing)
            kept.append(start[0])
        elif _KEY.search(text, place, end):
            raise InputError(_REFUSED)
        else:
            place = end + len(closing)
    return "".join([*kept, text[place:]])
