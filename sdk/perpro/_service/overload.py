"""Turning work away at once, instead of letting it queue without bound."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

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


class Shares:
    """The same for each caller by name, so that no one of them can use up a `Capacity`."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._held: Counter[str] = Counter()

    def is_held_by(self, caller: str) -> bool:
        return caller in self._held

    @contextmanager
    def one_for(self, caller: str) -> Iterator[None]:
        if self._held[caller] >= self._limit:
            raise Denied(Reason.UNAVAILABLE, f"{self._limit:,} of your requests are open. Send fewer at a time.")
        self._held[caller] += 1
        try:
            yield
        finally:
            self._held[caller] -= 1
            if not self._held[caller]:
                del self._held[caller]
