"""What the sidecar counts. No label holds a caller's text."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, Metric
from prometheus_client.core import CounterMetricFamily, HistogramMetricFamily

from perpro._service.admin import SECONDS


class Metrics:
    """In plain numbers. The library's counters take locks, at a cost that rivals deciding on a known chain."""

    def __init__(self, registry: CollectorRegistry) -> None:
        self._decisions: dict[tuple[str, str], int] = defaultdict(int)
        self._buckets: dict[str, list[int]] = defaultdict(lambda: [0] * (len(SECONDS) + 1))
        self._seconds: dict[str, float] = defaultdict(float)
        registry.register(self)

    def count(self, rpc: str, outcome: str, seconds: float) -> None:
        self._decisions[rpc, outcome] += 1
        self._seconds[rpc] += seconds
        self._buckets[rpc][bisect_left(SECONDS, seconds)] += 1

    def collect(self) -> Iterator[Metric]:
        decisions = CounterMetricFamily("perpro_decisions", "Decisions.", labels=["rpc", "outcome"])
        for labels, count in list(self._decisions.items()):
            decisions.add_metric(labels, count)
        durations = HistogramMetricFamily("perpro_decision_seconds", "Time to decide.", labels=["rpc"])
        bounds = [*(str(float(bound)) for bound in SECONDS), "+Inf"]
        for rpc, counts in list(self._buckets.items()):
            durations.add_metric([rpc], list(zip(bounds, accumulate(counts), strict=True)), self._seconds[rpc])
        yield from (decisions, durations)
