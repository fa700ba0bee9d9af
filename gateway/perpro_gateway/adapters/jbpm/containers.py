"""KIE Server's containers: one for each release, made wherever one turns out to be missing.

Containers are a server's own state, not the database's. A new pod or a second replica has none.
"""

import asyncio
import hashlib
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

from perpro import InputError
from perpro_gateway.adapters.engine_http import Answer, EngineError, EngineHttp, noting_orders

_USABLE = ("STARTED", "DEACTIVATED")
_ATTEMPTS = 4  # behind a load balancer, each may meet another replica
_PAUSE = 0.2


def container_id(release: str) -> str:
    _, artifact, version = release.split(":")
    return f"{artifact}_{version}_{hashlib.sha256(release.encode()).hexdigest()[:8]}"


def release_of(container: str, releases: Iterable[str]) -> str | None:
    """The release in this container, if it is some version of one of `releases`."""
    for release in releases:
        group, artifact, _ = release.split(":")
        version = container.removeprefix(f"{artifact}_").rpartition("_")[0]
        if container_id(found := f"{group}:{artifact}:{version}") == container:
            return found
    return None


class Containers:
    def __init__(self, http: EngineHttp, patience: float) -> None:
        self._http = http
        self._patience = patience
        self._making: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def send(
        self,
        container: str,
        release: str | None,
        method: str,
        *path: object,
        body: Any = None,
        query: Mapping[str, Any] | None = None,
    ) -> Answer:
        """A request below the container. A server that lacks it has done nothing, and is asked again."""
        for attempt in range(_ATTEMPTS):
            answer = await self._http.send(method, "containers", container, *path, body=body, query=query)
            # A container that is still being made, or has failed, fails a read in words of its own.
            if not (_is_missing(answer, container) or (method == "GET" and answer.status == 500 and not attempt)):
                return answer
            try:
                await self.make(container, release)
            except InputError as error:
                message = f"The activation is out of reach, as {error}. Tell the engine's operator."
                raise EngineError(502, "engine_error", message, had_no_effect=True) from None
        message = "The engine keeps losing this workflow's container. Try again, then tell its operator."
        raise EngineError(502, "engine_error", message, had_no_effect=True)

    async def make(self, container: str, release: str | None) -> None:
        """Return once the server has the container."""
        if await self._status(container) in _USABLE:
            return
        if release is None:
            raise InputError("the engine lacks its KJAR, which the gateway's definitions no longer name")
        try:
            async with asyncio.timeout(self._patience), self._making[container]:
                with noting_orders():  # apart, since making a container changes no instance
                    while not await self._try_to_make(container, release):  # noqa: ASYNC110
                        await asyncio.sleep(_PAUSE)
        except (TimeoutError, EngineError) as error:
            # A request's own limit is as long as our patience, so either may run out first.
            if isinstance(error, EngineError) and error.reason != "engine_timeout":
                raise
            message = "The engine is still deploying this workflow. Try again shortly."
            raise EngineError(504, "engine_timeout", message, had_no_effect=True) from None
        finally:
            self._making.pop(container, None)

    async def _try_to_make(self, container: str, release: str) -> bool:
        """False while another gateway is making it."""
        status = await self._status(container)
        if status == "FAILED":
            await self._dispose(container)
        elif status is not None:
            return status in _USABLE
        coordinates = dict(zip(("group-id", "artifact-id", "version"), release.split(":"), strict=True))
        body = {"container-id": container, "release-id": coordinates}
        answer = await self._http.send("PUT", "containers", container, body=body)
        if answer.status != 400:
            answer.expect(201)
            return True
        if any(words in answer.json(400)["msg"] for words in ("already exists", "already another KieContainer")):
            return False
        if await self._status(container) == "FAILED":
            await self._dispose(container)
        raise InputError(f"the engine cannot deploy {release}: check that this version is published and builds")

    async def _dispose(self, container: str) -> None:
        # Another gateway may have mended it just now, and by default this would abort all its instances.
        query = {"abortProcessInstances": "false"}
        (await self._http.send("DELETE", "containers", container, query=query)).expect(200)

    async def _status(self, container: str) -> str | None:
        outcome = (await self._http.send("GET", "containers", container)).json()  # 200 for an unknown one too
        return str(outcome["result"]["kie-container"]["status"]) if outcome["type"] == "SUCCESS" else None


def _is_missing(answer: Answer, container: str) -> bool:
    if answer.status == 404:
        return answer.text.startswith(f'"Could not find container "{container}"')
    return answer.status == 500 and answer.text.partition(": ")[2].startswith(f"Container '{container}' is not inst")
