"""What a KIE Server holds: containers and their instances, in memory."""

import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import structlog

from perpro_engines.jbpm.definition import Definition, read_definitions
from perpro_engines.jbpm.instance import ACTIVE, Instance, Visit
from perpro_engines.jbpm.scripts import ProcessError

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
        for instance in self._active():
            if abort and instance.container_id == container.id:
                instance.abort()
        del self.containers[container.id]

    def start(
        self, container: Container, definition: Definition, variables: Mapping[str, Any], user: str, key: str | None
    ) -> Instance:
        number = next(self._instance_ids)
        instance = Instance(number, container.id, definition, user, key or str(number), self._work_ids)
        instance.start(variables)  # if this fails, nothing of the instance remains
        self.instances[number] = instance
        return instance

    def has_key(self, key: str) -> bool:
        return any(instance.correlation_key == key for instance in self._active())

    def visits(self) -> Iterator[tuple[Instance, Visit]]:
        return ((instance, visit) for instance in self.instances.values() for visit in instance.visits.values())

    async def fire_timers(self) -> None:
        for instance in self._active():
            if instance.container_id not in self.containers:
                continue
            try:
                instance.fire_timers()
            except ProcessError:
                _log.warning("a timer led to a step that failed", instance=instance.id)
                instance.abort()

    def _active(self) -> list[Instance]:
        return [instance for instance in self.instances.values() if instance.state == ACTIVE]
