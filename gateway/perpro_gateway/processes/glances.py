"""Asking an engine about many instances at once. Any that differs from its record gets a look of its own later."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress

from perpro import State
from perpro._service.database import DatabaseError
from perpro_gateway.adapters.contract import Adapter, Glance, Instance
from perpro_gateway.adapters.engine_http import despite_bad_answers, reading_answers
from perpro_gateway.store.schedule import LEFT_OUT, UNTOLD, Schedule, Seen

_MOST_ASKED_ALONE = 4


class Glances:
    def __init__(self, adapter: Adapter, schedule: Schedule) -> None:
        self._adapter = adapter
        self._schedule = schedule

    async def compare(self, live: Sequence[Seen]) -> None:
        with reading_answers(quietly=True):
            glances = await self._glance(live)
        await self._note(live, glances or {})

    async def present_states(self, live: Sequence[Seen]) -> dict[str, State]:
        """For a list, by id. Where the engine cannot tell in a few requests, the record's state must do."""
        glances: Mapping[str, Glance] | None = {}
        with despite_bad_answers():
            glances = await self._glance(live)
        states = {name: glance.state for name, glance in (glances or {}).items() if glance.state is not None}
        unknown = [one for one in live if one.id not in states]
        if glances is not None and len(unknown) > _MOST_ASKED_ALONE:
            doubts = {one: _doubt(one, glances.get(one.id)) for one in unknown}
            unknown = sorted(filter(doubts.get, unknown), key=lambda one: -doubts[one])[:_MOST_ASKED_ALONE]
        if unknown:
            answers = zip(unknown, await asyncio.gather(*map(self._state, unknown)), strict=True)
            states |= {one.id: state for one, state in answers if state is not None}
        with suppress(DatabaseError):  # a round will see the same
            await self._note(live, glances or {}, states)
        return states

    async def _glance(self, live: Sequence[Seen]) -> dict[str, Glance] | None:
        """One for each, with its mark as it is stored."""
        if (found := await self._adapter.glance([_instance(one) for one in live]) if live else {}) is None:
            return None
        return {one.id: _as_stored(found.get(one.id)) for one in live}

    async def _state(self, one: Seen) -> State | None:
        with despite_bad_answers():
            return await self._adapter.state(_instance(one))
        return None

    async def _note(
        self, live: Sequence[Seen], glances: Mapping[str, Glance], states: Mapping[str, State] | None = None
    ) -> None:
        marks, changed = {}, []
        for one in live:
            state, mark = (glance.state, glance.mark) if (glance := glances.get(one.id)) else (None, one.mark)
            if states is not None:
                state = states.get(one.id)
            if mark is not None and mark != one.mark:
                marks[one.id] = mark
            if state not in (None, one.state) or (mark != one.mark and (one.mark is not None or mark == LEFT_OUT)):
                changed.append(one.id)
        if marks or changed:
            await self._schedule.note_glances(marks, changed)


def _as_stored(glance: Glance | None) -> Glance:
    if glance is None:
        return Glance(None, LEFT_OUT)
    return glance if glance.state or glance.mark else Glance(None, UNTOLD)


def _doubt(one: Seen, glance: Glance | None) -> int:
    """How much reason there is to ask for its state, from 0 to 2."""
    if glance is None or one.state is State.PENDING or one.mark not in (None, glance.mark):
        return 2
    return int(glance.mark in (UNTOLD, LEFT_OUT))


def _instance(one: Seen) -> Instance:
    return Instance(one.id, one.ref, one.state, {})
