"""A voucher that was pasted onto the command line. This is read before any library is loaded."""

import re
from collections.abc import Sequence

TOKEN_START = re.compile(r"(?<![\w.-])eyJ[\w-]{20}")

_SCHEME = re.compile(r"(?:authorization|voucher):|voucher|bearer|dpop", re.IGNORECASE)


def joined_pastes(arguments: Sequence[str]) -> list[str]:
    """Without quotes, `Bearer eyJ...` is two arguments, and the usage error would print the voucher."""
    kept: list[str] = []
    for argument in arguments:
        while TOKEN_START.match(argument) and kept and _SCHEME.fullmatch(kept[-1]):
            kept.pop()
        kept.append(argument)
    return kept
