"""What a voucher says of itself. The gateway chooses a sidecar by it, and believes none of it."""

import functools
from dataclasses import dataclass, field

from perpro import InputError
from perpro._core.link import Link

_LONGEST_REMEMBERED, _MOST_REMEMBERED = 16_384, 512


@dataclass(frozen=True, slots=True)
class UnverifiedVoucher:
    token: str = field(repr=False)
    engine: str = ""
    workflow: str = ""
    subject: str = ""
    damage: str = ""
    """Why the token cannot be read. The names are then empty."""

    @staticmethod
    def parse(token: str) -> "UnverifiedVoucher":
        return (_remembered if len(token) <= _LONGEST_REMEMBERED else _parse)(token)


def _parse(token: str) -> UnverifiedVoucher:
    try:
        claims = Link.parse(token).unverified
    except InputError as error:
        return UnverifiedVoucher(token, damage=str(error))
    return UnverifiedVoucher(token, claims.engine, claims.workflow, claims.subject)


_remembered = functools.lru_cache(_MOST_REMEMBERED)(_parse)
