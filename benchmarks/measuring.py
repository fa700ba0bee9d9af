"""Taking times, and saying what they amount to."""

import inspect
import random
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from rich.progress import Progress

_T = TypeVar("_T")

Figures = dict[str, Any]


@dataclass
class Run:
    """One run of the suite: its size, its progress display and what it has found."""

    progress: Progress
    scale: float = 1
    figures: Figures = field(default_factory=dict)
    targets: list[Figures] = field(default_factory=list)
    other_targets: list[Figures] = field(default_factory=list)

    def count(self, full: int) -> int:
        return max(round(full * self.scale), min(full, 4))

    def track(self, items: Sequence[_T], what: str) -> Iterable[_T]:
        """Drawn between the items, so that no thread competes with what is measured."""
        task, drawn = self.progress.add_task(what, total=len(items)), 0.0
        for item in items:
            if time.monotonic() > drawn + 0.5:
                self.progress.refresh()
                drawn = time.monotonic()
            yield item
            self.progress.advance(task)
        self.progress.remove_task(task)

    def target(self, name: str, measured: float, target: str, met: bool, **more: object) -> None:
        self.targets.append({"name": name, "measured": round(measured, 3), "target": target, "met": met, **more})

    def also(self, name: str, measured: float, target: str, met: bool) -> None:
        self.other_targets.append({"name": name, "measured": round(measured, 3), "target": target, "met": met})

    def at_most(self, name: str, times: Sequence[float], base: Sequence[float], bound: float) -> None:
        found = ratio(times, base)
        self.target(name, found["median"], f"<= {bound}", found["median"] <= bound, spread=found)

    def at_least(self, name: str, rates: Sequence[float], base: Sequence[float], bound: float) -> None:
        found = ratio(rates, base)
        self.target(name, found["median"], f">= {bound}", found["median"] >= bound, spread=found)

    async def interleave(
        self, what: str, rounds: int, cases: Mapping[str, Callable[[], object]], *, in_a_row: int = 1
    ) -> dict[str, list[float]]:
        """Microseconds for each case and round. Each round has a new order, so that no case always follows another.

        With several calls `in_a_row` their median counts, and a short case is not charged for the processor
        caches that the one before it emptied.
        """
        times: dict[str, list[float]] = {name: [] for name in cases}
        order, shuffle = list(cases.items()), random.Random(1).shuffle  # noqa: S311
        for _ in self.track(range(self.count(rounds)), what):
            shuffle(order)
            for name, case in order:
                times[name].append(statistics.median([await _time(case) for _ in range(in_a_row)]))
        return times


async def _time(case: Callable[[], object]) -> float:
    began = time.perf_counter()
    result = case()
    ended = time.perf_counter()
    if inspect.isawaitable(result):
        await result
        ended = time.perf_counter()
    return (ended - began) * 1e6


def spread(values: Sequence[float]) -> Figures:
    low, median, high = statistics.quantiles(values, n=4, method="inclusive")
    return {"median": round(median, 3), "q1": round(low, 3), "q3": round(high, 3), "samples": len(values)}


def spreads(times: Mapping[str, Sequence[float]]) -> Figures:
    return {name: spread(values) for name, values in times.items()}


def ratio(values: Sequence[float], base: Sequence[float]) -> Figures:
    """Round by round, which cancels a machine that slows down for a while."""
    return spread([value / under for value, under in zip(values, base, strict=True)])
