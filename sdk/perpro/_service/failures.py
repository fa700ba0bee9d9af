"""Counting failed authentications, so that a flood of them costs little.

The count never decides whether credentials are checked. Right ones always pass, so nobody can be locked out.
"""

import math
import time
from collections import Counter

MINUTE = 60
_ALL_NAMES = 50  # times the limit for one


class Failures:
    def __init__(self, per_minute: int) -> None:
        self._per_name = per_minute
        self._ends_at = -math.inf
        self._by_name: Counter[int] = Counter()
        self._total = 0

    def count(self, claimed: str) -> int:
        """0 within the limits, and otherwise the seconds until the counts start again.

        A name counts alike whether or not it is enrolled, or the answers would tell which are.
        """
        if (now := time.monotonic()) >= self._ends_at:
            self._ends_at, self._by_name, self._total = now + MINUTE, Counter(), 0
        key = hash(claimed)  # it might be a secret typed in the wrong place
        if self._by_name[key] >= self._per_name or self._total >= _ALL_NAMES * self._per_name:
            return math.ceil(self._ends_at - now)
        self._by_name[key] += 1
        self._total += 1
        return 0

    def is_over(self, claimed: str) -> bool:
        return time.monotonic() < self._ends_at and self._by_name[hash(claimed)] >= self._per_name
