"""Turning work away at once, instead of letting it queue without bound."""

from perpro._core.errors import Denied, Reason


class Capacity:
    """Counts the blocks that are inside it, and refuses one more than `limit`."""

    def __init__(self, limit: int, who: str) -> None:
        self._free = limit
        self._message = f"{who} is busy with {limit:,} requests, which is its limit. Try again shortly."

    def __enter__(self) -> None:
        if self._free <= 0:
            raise Denied(Reason.UNAVAILABLE, self._message)
        self._free -= 1

    def __exit__(self, *exception: object) -> None:
        self._free += 1
