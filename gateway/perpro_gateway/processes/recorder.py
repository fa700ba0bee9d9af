"""Writing one engine's histories, also for requests that were denied or whose gateway died."""

import asyncio
import time
from functools import partial

import structlog

from perpro import ServiceError
from perpro._service.database import DatabaseError
from perpro._service.errands import PERSISTENTLY, Errands
from perpro_gateway.store.entries import LEASE, Ending, Entries, Entry
from perpro_gateway.store.records import Records
from perpro_gateway.store.tables import Scope

_MOST_BEHIND = 256
_LONGEST_WAIT = 3  # seconds
_UNREADABLE_PAUSE = 60

_log = structlog.get_logger()


class Recorder:
    def __init__(self, engine: str, records: Records, entries: Entries) -> None:
        self._engine = engine
        self._records = records
        self._entries = entries
        self._open: dict[str, float] = {}
        """The entries of this gateway's requests in flight, each with the time at which it was opened."""
        self._behind: dict[asyncio.Task[None], str] = {}
        """Refusals on their way into a history, each with its activation."""
        self.errands = Errands(PERSISTENTLY, partial(_log.error, "what came of a request could not be stored"))

    async def begin(self, entry: Entry) -> None:
        self._open[entry.id] = time.monotonic()
        await self._entries.open(entry)

    async def end(self, entry: Entry, ending: Ending) -> str | None:
        """Gives the receipt, if it could be stored. The caller's answer does not depend on that."""
        try:
            await self._catch_up(entry.activation_id)
            return await self._entries.close(entry, ending)
        except Exception as error:
            _log.error("a receipt could not be stored yet", activation=entry.activation_id, exc_info=error)
            self.errands.add(partial(self._entries.close, entry, ending), activation=entry.activation_id)
            return None
        finally:
            self._open.pop(entry.id, None)

    async def note_unseen(self, scope: Scope, entry: Entry, ending: Ending) -> None:
        """For a caller who must not learn whether the activation exists, not even by how long the answer takes."""
        earlier = [task for task, activation_id in self._behind.items() if activation_id == entry.activation_id]
        task = asyncio.create_task(self._add_if_there(scope, entry, ending, earlier[-1:]))
        self._behind[task] = entry.activation_id
        task.add_done_callback(self._behind.pop)
        if len(self._behind) > _MOST_BEHIND:
            await asyncio.wait([task])

    async def bring_up_to_date(self, activation_id: str) -> None:
        await self._catch_up(activation_id)
        await self._close_abandoned()

    async def await_open_entries(self, activation_id: str) -> None:
        """Evidence must not leave out a request on which the engine may have acted already."""
        awaited, deadline = await self._entries.open_ones(activation_id), time.monotonic() + _LONGEST_WAIT
        while awaited:
            if time.monotonic() > deadline:
                message = f"A request to change this activation has not ended. Try again in {LEASE} seconds."
                raise ServiceError(503, "activation_busy", message)
            await asyncio.sleep(0.1)
            awaited &= await self._entries.open_ones(activation_id)

    async def sweep(self) -> None:
        """Runs several times in each lease."""
        if slow := [entry_id for entry_id, since in self._open.items() if since < time.monotonic() - 1]:
            await self._entries.renew(slow)
        await self._close_abandoned()

    async def close(self) -> None:
        if self._behind:
            for task in (await asyncio.wait(list(self._behind), timeout=5))[1]:
                task.cancel()
        await self.errands.close()

    async def _close_abandoned(self) -> None:
        for entry_id, entry in (await self._entries.abandoned(self._engine)).items():
            if entry is None:
                await self._entries.renew([entry_id], _UNREADABLE_PAUSE)
            elif entry_id not in self._open:
                # A start's entry is abandoned only once the engine has been found to have the instance.
                ending = Ending("done") if entry.action == "start" else Ending("unknown", "interrupted")
                await self._entries.close(entry, ending, only_if_open=True)

    async def _add_if_there(self, scope: Scope, entry: Entry, ending: Ending, after: list[asyncio.Task[None]]) -> None:
        if after:
            await asyncio.wait(after)
        try:
            if await self._records.has(scope, entry.activation_id) and await self._entries.would_take(entry, ending):
                await self._entries.close(entry, ending)
        except DatabaseError as error:
            _log.error("a refusal could not be stored", decision_id=entry.decision_id, exc_info=error)

    async def _catch_up(self, activation_id: str) -> None:
        if earlier := [task for task, its_own in self._behind.items() if its_own == activation_id]:
            await asyncio.wait(earlier)
