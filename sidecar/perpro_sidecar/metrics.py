"""What the sidecar counts. No label holds a caller's text."""

from functools import cache

from prometheus_client import CollectorRegistry, Counter, Histogram

from perpro._service.admin import SECONDS


class Metrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        self._decisions = Counter("perpro_decisions", "Decisions.", ["rpc", "outcome"], registry=registry)
        self._seconds = Histogram(
            "perpro_decision_seconds", "Time to decide.", ["rpc"], registry=registry, buckets=SECONDS
        )
        self._series = cache(lambda rpc, outcome: (self._decisions.labels(rpc, outcome), self._seconds.labels(rpc)))

    def count(self, rpc: str, outcome: str, seconds: float) -> None:
        decisions, durations = self._series(rpc, outcome)
        decisions.inc()
        durations.observe(seconds)
