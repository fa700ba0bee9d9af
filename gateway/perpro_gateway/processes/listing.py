"""The activations that one voucher can see, a page at a time, in their present states."""

import asyncio
from dataclasses import dataclass, replace

from perpro import State
from perpro._service.database import Database
from perpro_gateway.adapters.engine_http import despite_bad_answers
from perpro_gateway.processes.engines import ConnectedEngine
from perpro_gateway.sidecars.client import Authorisation
from perpro_gateway.store.listing import Listed, Pages, Position, Selection
from perpro_gateway.store.tables import FINAL, Scope


@dataclass(frozen=True, slots=True)
class Page:
    items: list[Listed]
    goes_on_after: Position | None
    """That of the last record that was considered, which may have been left out. None on the last page."""


class Listing:
    def __init__(self, scope: Scope, engine: ConnectedEngine, database: Database, allowed: Authorisation) -> None:
        self._scope, self._engine = scope, engine
        self._pages = Pages(database, scope, allowed.instances, allowed.origins)

    async def page(self, selection: Selection, after: Position | None, limit: int) -> Page:
        """One that has left the wanted states is not replaced, as that could take any number of engine requests."""
        wanted = selection.states
        if State.ACTIVE in wanted:  # a caller right behind its own start is ahead of the record
            selection = replace(selection, states=wanted | {State.PENDING})
        if after is not None and selection.is_oldest_first:
            selection = replace(selection, above=max(selection.above, after))
        elif after is not None:
            selection = replace(selection, below=min(selection.below, after))
        found = await self._pages.first(limit + 1, selection)
        considered = found[:limit]
        live = [one for one in considered if one.state not in FINAL]
        present = dict(zip((one.id for one in live), await asyncio.gather(*map(self._present, live)), strict=True))
        items = [
            one if (state := present.get(one.id, one.state)) is one.state else one._replace(state=state)
            for one in considered
        ]
        return Page([one for one in items if one.state in wanted], considered[-1].position if found[limit:] else None)

    async def _present(self, one: Listed) -> State:
        with despite_bad_answers():
            if record := await self._engine.records.get(self._scope, one.id):
                return (await self._engine.tracker.refresh(record)).state
        return one.state
