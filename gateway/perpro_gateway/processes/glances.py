"""Asking an engine about many instances at once. Any that differs from its record gets a look of its own later."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress

from perpro import State
from perpro._service.database import DatabaseError
from perpro_gateway.adapters.contract import Adapter, Glance, Instance
from perpro_gateway.adapters.engine_http import despite_bad_answers, reading_answers
from perpro_gateway.store.schedule import Schedule, Seen

_MOST_ASKED_ALONE = 4
_UNKNOWN = Glance(None)


class Glances:
    def __init__(self, adapter: Adapter, schedule: Schedule) -> None:
        self._adapter = adapter
        self._schedule = schedule

    async def compare(self, live: Sequence[Seen]) -> None:
        with reading_answers():
            glances = await self._glance(live)
        await self._note(live, glances or {})

    async def present_states(self, live: Sequence[Seen]) -> dict[str, State]:
        """For a list, by id. Those that the engine cannot tell of in a few requests are left out."""
        found: Mapping[str, Glance] | None = {}
        with despite_bad_answers():
            found = await self._glance(live)
        glances = dict(found or {})
        unknown = [one for one in live if glances.get(one.id, _UNKNOWN).state is None]
        if found is not None:  # those whose marks have changed go first
            unknown.sort(key=lambda one: one.mark in (None, glances.get(one.id, _UNKNOWN).mark))
            del unknown[_MOST_ASKED_ALONE:]
        if unknown:
            for one, state in zip(unknown, await asyncio.gather(*map(self._state, unknown)), strict=True):
                glances[one.id] = Glance(state, glances[one.id].mark if one.id in glances else one.mark or "")
        with suppress(DatabaseError):  # a round will see the same
            await self._note(live, glances)
        return {name: glance.state for name, glance in glances.items() if glance.state is not None}

    async def _glance(self, live: Sequence[Seen]) -> Mapping[str, Glance] | None:
        return await self._adapter.glance([_instance(one) for one in live]) if live else {}

    async def _state(self, one: Seen) -> State | None:
        with despite_bad_answers():
            return await self._adapter.state(_instance(one))
        return None

    async def _note(self, live: Sequence[Seen], glances: Mapping[str, Glance]) -> None:
        marks, changed = {}, []
        for one in live:
            if (glance := glances.get(one.id)) is not None:
                if glance.mark != one.mark:
                    marks[one.id] = glance.mark
                if glance.state not in (None, one.state) or one.mark not in (None, glance.mark):
                    changed.append(one.id)
        if marks or changed:
            await self._schedule.note_glances(marks, changed)


def _instance(one: Seen) -> Instance:
    return Instance(one.id, one.ref, one.state, {})
