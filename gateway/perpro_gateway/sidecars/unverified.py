"""What a voucher says of itself. The gateway chooses a sidecar by it, and believes none of it."""

from dataclasses import dataclass, field
from typing import Self

from perpro import InputError
from perpro._core.link import Link


@dataclass(frozen=True, slots=True)
class UnverifiedVoucher:
    token: str = field(repr=False)
    engine: str = ""
    workflow: str = ""
    subject: str = ""
    damage: str = ""
    """Why the token cannot be read. The names are then empty."""

    @classmethod
    def parse(cls, token: str) -> Self:
        try:
            claims = Link.parse(token).unverified
        except InputError as error:
            return cls(token, damage=str(error))
        return cls(token, claims.engine, claims.workflow, claims.subject)
