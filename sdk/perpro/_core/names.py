"""Names of principals, engines, workflows and actions."""

import unicodedata

MAX_NAME_LENGTH = 256


def is_name(value: object) -> bool:
    return isinstance(value, str) and 0 < len(value) <= MAX_NAME_LENGTH and value.isprintable()


def composed(name: str) -> str:
    """The one spelling of a principal's name. macOS writes é as two characters, and nearly all else as one."""
    # Putting marks in order takes quadratic time, and what is this long is nobody's name anyway.
    return unicodedata.normalize("NFC", name) if len(name) <= 4 * MAX_NAME_LENGTH else name


def caseless(name: str) -> str:
    return name.lower() if name.isascii() else composed(unicodedata.normalize("NFD", name).casefold())
