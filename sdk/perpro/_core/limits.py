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

    cache_size: int = 64 << 20
    """Bytes in which chains that have been checked are remembered. With 0, each is checked anew."""


DEFAULT_LIMITS = Limits()
