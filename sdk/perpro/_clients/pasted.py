"""Finding a voucher in text that has been through a file, an e-mail or a clipboard."""

import base64
import re

from perpro._core.errors import InputError
from perpro._core.voucher import claimed_target

_MAIL = re.compile(r"(?:^|(?<=\s))>+|[=\\]\r?$", re.MULTILINE)  # quoting, soft breaks and a shell's continuations
_UNSEEN = re.compile(r"[\s\u00ad\u200b-\u200d\u2060\ufeff]+")
# What no line wrap can be: an empty line, and white space before a header that starts with alg, kid or typ.
_BORDER = re.compile(r"\n[ \t\r]*\n|\s(?=eyJ(?:hbGci|raWQi|0eXAi))")
_TOKEN = re.compile(r"(?<![\w.-])eyJ[\w-]*+\.[\w-]++\.[\w-]++(?!\.[\w-])", re.ASCII)
_ENCODED = re.compile(r"[\w-]{16,}", re.ASCII)
_MARKS = (b"voucher+", b'"wei"')  # of a voucher's header, and of its claims


def token_in(text: str) -> str:
    """The one token that there is. With none, the trimmed text, for a verifier to say what is wrong."""
    if claimed_target(trimmed := text.strip())[0]:
        return trimmed
    found = tokens_in(text)
    if len(found) > 1:
        raise InputError(f"the text holds {len(found)} vouchers; send one at a time")
    return found.pop() if found else trimmed


def tokens_in(text: str) -> set[str]:
    return set(_TOKEN.findall(unwrapped(text)))


def engines_in(text: str) -> set[str]:
    """The engines of all the vouchers that a reader of `text` would get."""
    if engine := claimed_target(text.strip())[0]:
        return {engine}
    return {claimed_target(token)[0] for token in tokens_in(text)} - {""}


def resembles_voucher(text: str) -> bool:
    """True also for a damaged copy, and for a format that only a later release can read."""
    for run in _ENCODED.findall(unwrapped(text).replace("\0", "")):
        for part in (run[start:] for start in range(4)):  # whatever was cut off, or stuck to its front
            decoded = base64.urlsafe_b64decode(part[: len(part) // 4 * 4])
            if any(mark in decoded for mark in _MARKS):
                return True
    return False


def unwrapped(text: str) -> str:
    return _UNSEEN.sub("", _BORDER.sub(":", _MAIL.sub("", text)))
