"""The activations that one voucher can see, a page at a time, in their present states."""

from dataclasses import dataclass, replace

from perpro import State
from perpro._service.database import Database
from perpro_gateway.processes.engines import ConnectedEngine
from perpro_gateway.sidecars.client import Authorisation
from perpro_gateway.store.listing import Listed, Pages, Position, Selection
from perpro_gateway.store.schedule import Seen
from perpro_gateway.store.tables import FINAL, Scope


@dataclass(frozen=True, slots=True)
class Page:
    items: list[Listed]
    goes_on_after: Position | None
    """That of the last record that was considered, which may have been left out. None on the last page."""


class Listing:
    def __init__(self, scope: Scope, engine: ConnectedEngine, database: Database, allowed: Authorisation) -> None:
        self._engine = engine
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
        live = [Seen(one.id, one.ref, one.state, one.mark) for one in considered if one.state not in FINAL]
        present = await self._engine.glances.present_states(live)
        items = [
            one if (state := present.get(one.id, one.state)) is one.state else one._replace(state=state)
            for one in considered
        ]
        return Page([one for one in items if one.state in wanted], considered[-1].position if found[limit:] else None)
