"""What requests cost the processes that serve them, over rounds in which the cases take turns."""

import random
from collections import defaultdict
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field

from benchmarks.generators import Sent
from benchmarks.measuring import Figures, Run, spreads
from benchmarks.site import DecisionLog, Running

RATE = "requests a second"


@dataclass(frozen=True)
class Case:
    send: Callable[[], Awaitable[Sent]]
    servers: Mapping[str, Running]
    log: DecisionLog | None = None
    """It must gain one allow for each request."""
    found: dict[str, list[float]] = field(default_factory=lambda: defaultdict(list))

    async def round(self) -> None:
        if self.log:
            self.log.skip()
        before = {name: server.cpu_seconds() for name, server in self.servers.items()}
        sent = await self.send()
        if self.log:
            await self.log.expect(sent.requests)
        for name, server in self.servers.items():
            self.cpu(name).append((server.cpu_seconds() - before[name]) / sent.requests * 1e6)
        self.found[RATE].append(sent.requests / sent.seconds)
        self.found["generator, % of a core"].append(sent.generator_cpu_seconds / sent.seconds * 100)

    def cpu(self, server: str) -> list[float]:
        return self.found[f"{server} CPU microseconds"]

    def total_cpu(self) -> list[float]:
        return [sum(parts) for parts in zip(*map(self.cpu, self.servers), strict=True)]


async def take_turns(run: Run, what: str, rounds: int, cases: Mapping[str, Case]) -> Figures:
    """After a round that does not count. Each has a new order, so that no case always follows another."""
    order, shuffle = list(cases.values()), random.Random(1).shuffle  # noqa: S311
    for case in order:
        await case.round()
        case.found.clear()
    for _ in run.track(range(run.count(rounds)), what):
        shuffle(order)
        for case in order:
            await case.round()
    return {name: spreads(case.found) for name, case in cases.items()}
