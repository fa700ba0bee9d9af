"""What a KIE Server holds: containers and their instances, in memory."""

import bisect
import heapq
import itertools
import math
import re
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from operator import attrgetter
from pathlib import Path
from typing import Any

import structlog

from perpro_engines.jbpm.definition import Definition, read_definitions
from perpro_engines.jbpm.instance import ACTIVE, Instance, Visit, now_ms
from perpro_engines.jbpm.scripts import ProcessError

_BY_END = attrgetter("ended", "id")

_log = structlog.get_logger()


@dataclass
class Container:
    id: str
    alias: str
    release: dict[str, str]
    status: str = "STARTED"
    definitions: dict[str, Definition] = field(default_factory=dict)


class Engine:
    def __init__(self, repository: Path) -> None:
        self._repository = repository
        self._instance_ids = itertools.count(1)
        self._work_ids = itertools.count(1)
        self.containers: dict[str, Container] = {}
        self.instances: dict[int, Instance] = {}
        self.tasks: dict[int, tuple[Instance, Visit]] = {}
        self.watchers: list[Callable[[Instance], None]] = []
        """Each is told of an instance that has moved."""
        # With these, nothing that is asked often has to go through all instances.
        self._live_keys: set[str] = set()
        self._ends: list[Instance] = []
        self._timers: list[tuple[float, int]] = []
        self._next_timers: dict[int, float] = {}

    def container(self, id_or_alias: str) -> Container | None:
        """A container that can be used, which a FAILED one cannot."""
        usable = [container for container in self.containers.values() if container.status != "FAILED"]
        by_name = {container.alias: container for container in usable} | {
            container.id: container for container in usable
        }
        return by_name.get(id_or_alias)

    def deploy(self, container_id: str, alias: str | None, release: dict[str, str]) -> Container:
        """A folder GROUP/ARTIFACT/VERSION of BPMN files stands in for a KJAR in a Maven repository."""
        parts = [release.get(key, "") for key in ("group-id", "artifact-id", "version")]
        is_coordinate = all(re.fullmatch(r"\w[\w.-]*", part) for part in parts)
        files = sorted(self._repository.joinpath(*parts).glob("*.bpmn*")) if is_coordinate else []
        if not files:
            raise ProcessError(f"Cannot find KieModule: {':'.join(parts)}")
        container = self.containers[container_id] = Container(container_id, alias or parts[1], release, "FAILED")
        container.definitions = {found.id: found for file in files for found in read_definitions(file)}
        container.status = "STARTED"
        return container

    def undeploy(self, container: Container, *, abort: bool) -> None:
        for instance in self.instances.values():
            if abort and instance.state == ACTIVE and instance.container_id == container.id:
                instance.abort()
        del self.containers[container.id]

    def start(
        self, container: Container, definition: Definition, variables: Mapping[str, Any], user: str, key: str | None
    ) -> Instance:
        number = next(self._instance_ids)
        instance = Instance(number, container.id, definition, user, key or str(number), self._work_ids, self._note_move)
        instance.start(variables)  # if this fails, nothing of the instance remains
        self.instances[number] = instance
        return instance

    def has_key(self, key: str) -> bool:
        return key in self._live_keys

    def ended_between(self, since: int, until: float = math.inf) -> list[Instance]:
        """In the order of their ends. Both limits are in milliseconds, and are included."""
        first = bisect.bisect(self._ends, (since, 0), key=_BY_END)
        return self._ends[first : bisect.bisect(self._ends, (until, math.inf), key=_BY_END)]

    async def fire_timers(self) -> None:
        due, now = [], time.time()
        while self._timers and self._timers[0][0] < now:
            due.append(heapq.heappop(self._timers))
        for moment, number in due:
            instance = self.instances[number]
            if self._next_timers.get(number) != moment:  # it has moved on since
                continue
            if instance.container_id not in self.containers:
                heapq.heappush(self._timers, (moment, number))
                continue
            del self._next_timers[number]
            try:
                instance.advance()
            except ProcessError:
                _log.warning("a timer led to a step that failed", instance=instance.id)
                instance.abort()

    def _note_move(self, instance: Instance) -> None:
        self.tasks |= {visit.task_id: (instance, visit) for visit in instance.active_visits() if visit.task_id}
        if instance.state == ACTIVE:
            self._live_keys.add(instance.correlation_key)
        else:
            self._live_keys.discard(instance.correlation_key)
            instance.ended = now_ms()
            bisect.insort(self._ends, instance, key=_BY_END)
        moment, before = instance.next_timer(), self._next_timers.pop(instance.id, None)
        if moment is not None:
            self._next_timers[instance.id] = moment
            if moment != before:
                heapq.heappush(self._timers, (moment, instance.id))
        for watcher in self.watchers:
            watcher(instance)
