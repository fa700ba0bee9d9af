"""Reading from ruote-kit, and telling its 404 and its passing failures from the rest."""

import asyncio
from collections.abc import Mapping
from typing import Any

from perpro_gateway.adapters.engine_http import Answer, EngineHttp
from perpro_gateway.adapters.ruote.trees import RESULT_EXPID

Document = Mapping[str, Any]
"""A process, an expression, a workitem, an error or a schedule, as ruote-kit shows it."""

ALL = 1_000_000
"""Paging past the end repeats items or fails, so one large page it is."""

ENDING = ("cancelling", "cancelled", "dying")


class Kit:
    def __init__(self, http: EngineHttp) -> None:
        self.http = http

    async def process(self, wfid: str) -> Document | None:
        process: Document | None = await self._get("processes", wfid, "process")
        return process

    async def parts(self, kind: str, wfid: str) -> list[Document]:
        """A process's expressions, workitems or errors. One that Ruote does not have has none."""
        return await self._get(kind, wfid, kind) or []

    async def _get(self, collection: str, name: str, member: str) -> Any:
        # ruote-kit fails while the worker has removed an expression and not yet its children.
        answer = await self.http.send("GET", collection, name)
        for pause in (0, 0.05, 0.2, 0.5):
            if answer.status == 500:
                await asyncio.sleep(pause)
                answer = await self.http.send("GET", collection, name)
        document = found(answer)
        return None if document is None else document[member]


def found(answer: Answer) -> Any:
    """The reply, or None for ruote-kit's own 404. A proxy's 404 must not pass for a process that is gone."""
    if answer.status == 404 and answer.json(404)["http_error"]["code"] == 404:
        return None
    return answer.json()


def expid_of(part: Document) -> str:
    """Where in the tree an expression or a workitem is."""
    return str(part["fei"].partition("!")[0])


def is_result(workitem: Document) -> bool:
    return expid_of(workitem) == RESULT_EXPID
