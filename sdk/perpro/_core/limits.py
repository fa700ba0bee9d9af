"""The bounds within which a verifier works."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class Limits:
    max_size: int = 65_536
    """Bytes in a whole voucher, ancestors included."""

    max_depth: int = 16
    """Links in a chain."""

    leeway: int = 30
    """Seconds by which an issuer's clock may differ from the verifier's."""


DEFAULT_LIMITS = Limits()
