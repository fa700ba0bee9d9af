"""Work item handlers: the work items that the server completes by itself."""

import asyncio
from collections import deque

import structlog

from perpro_engines.jbpm.engine import Engine
from perpro_engines.jbpm.instance import ACTIVE, Instance, Visit
from perpro_engines.jbpm.scripts import ProcessError
from perpro_engines.outsourcing import Outsourcing

_log = structlog.get_logger()


class Handlers:
    """As with any asynchronous handler, the work item stays open while its work goes on."""

    def __init__(self, outsourcing: Outsourcing, engine: Engine) -> None:
        self._outsourcing = outsourcing
        self._moved: deque[Instance] = deque()
        engine.watchers.append(self._moved.append)
        self._working: dict[Instance, dict[Visit, asyncio.Task[None]]] = {}

    async def dispatch(self) -> None:
        while self._moved:
            instance = self._moved.popleft()
            if instance.state != ACTIVE:
                await self._end(instance)
                continue
            working = self._working.setdefault(instance, {})
            for visit in [visit for visit in working if not visit.is_active]:
                working.pop(visit).cancel()
            for visit in instance.active_visits():
                if visit.work_item_id and visit.node.work_name in self._outsourcing.steps and visit not in working:
                    working[visit] = asyncio.create_task(self._work(instance, visit))

    async def stop(self) -> None:
        for instance in list(self._working):
            await self._end(instance)

    async def _work(self, instance: Instance, visit: Visit) -> None:
        name = _name(instance)
        results = await self._outsourcing.run(
            visit.node.work_name, visit.parameters, instance.variables, name, f"{name}-{visit.id}"
        )
        if results is not None and visit.is_active:
            try:
                instance.complete(visit, results)
            except ProcessError:
                _log.warning("a work item led to a step that failed", instance=instance.id)
                instance.abort()

    async def _end(self, instance: Instance) -> None:
        if instance in self._working:
            tasks = self._working.pop(instance).values()
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await self._outsourcing.release(_name(instance))


def _name(instance: Instance) -> str:
    return f"{instance.started}-{instance.id}"  # the number alone starts again at 1 with the server
