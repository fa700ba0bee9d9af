"""Noticing that a server has lost containers. Their timers do not fire, however long nobody asks about them."""

import asyncio
import math
import time
from collections.abc import Callable, Iterable

import structlog

from perpro import InputError
from perpro_gateway.adapters.engine_http import EngineError, EngineHttp, despite_bad_answers
from perpro_gateway.adapters.jbpm.containers import Containers
from perpro_gateway.adapters.jbpm.queries import has_live_instances

_PAUSE = 10

_log = structlog.get_logger()


class ContainerWatch:
    def __init__(self, http: EngineHttp, containers: Containers, release_in: Callable[[str], str | None]) -> None:
        self._http = http
        self._containers = containers
        self._release_in = release_in
        self._expected: set[str] = set()
        self._checked_at = -math.inf

    def expect(self, containers: Iterable[str]) -> None:
        """These have live instances."""
        self._expected.update(containers)

    async def restore_lost(self) -> None:
        """Call it often. A container that cannot be made is tried again once it is expected again."""
        if time.monotonic() < self._checked_at + _PAUSE:
            return
        self._checked_at = time.monotonic()
        with despite_bad_answers():
            rows = (await self._http.send("GET", "containers")).json()["result"]["kie-containers"]["kie-container"]
            present = {row["container-id"] for row in rows or () if row["status"] != "FAILED"}
            lost, self._expected = self._expected - present, present
            await asyncio.gather(*map(self._restore, lost))

    async def _restore(self, container: str) -> None:
        release = self._release_in(container)
        if release is None or not await has_live_instances(self._http, container):  # its operator has retired it
            return
        try:
            await self._containers.make(container, release)
        except (InputError, EngineError) as error:
            _log.warning("a lost container could not be made again", container=container, cause=str(error))
