"""When each of an engine's activations is next looked at. All replicas work from this one schedule.

An activation is on it until it is released, with:

- `look_at_ms`: when a look is due. Whoever takes the look moves this a little ahead, so that no other replica does.
- `is_urgent`: there is a reason to look, such as a start, an end or the engine's news. Such a look is taken when it
  is due. The others are routine, and wait for their turn.
- `stirred_at_ms`: when it last changed, or was said to have. The longer ago that is, the longer the next pause.
- `look_failed`: an urgent look has failed, and the next has not begun. More news of it does not bring that one
  forward, or an instance that cannot be read would be tried for ever at the pace of the news.
- `mark`: what the last glance at it gave, which may be `UNTOLD` or `LEFT_OUT`.
"""

import asyncio
import itertools
import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import sqlalchemy as sa

from perpro import State
from perpro._service.database import Database
from perpro._service.prepared import Prepared
from perpro_gateway.store.tables import FINAL, UNRELEASED, activations, observers

UNTOLD = "?"
"""A glance tells nothing of it. Only its completion is sure to be in the news."""
LEFT_OUT = "!"
"""Not even that is."""

_LEASE = 5  # seconds, as are the next three
_SHORTEST_PAUSE = 0.2
_LONGEST_PAUSE = 86_400
_WARM_FOR = 60
_BATCH = 500

_column = activations.c
_OWN = sa.and_(_column.engine == sa.bindparam("of"), UNRELEASED)
_IS_LIVE = sa.and_(_column.ref.is_not(None), *(_column.state != state.value for state in sorted(FINAL)))
_CAN_HURRY = sa.and_(_IS_LIVE, sa.not_(_column.look_failed))
_IS_WAITING = observers.c.ended.is_(None)
_IS_OBSERVED = sa.exists().where(observers.c.activation_id == _column.id, _IS_WAITING).correlate(activations)
_SEEN = sa.select(_column.id, _column.ref, _column.state, _column.mark)
_MOST = sa.bindparam("most", type_=sa.Integer)
_OBSERVED = sa.select(observers.c.activation_id).where(observers.c.engine == sa.bindparam("of"), _IS_WAITING)


def _among(*, urgent: bool) -> sa.ColumnElement[bool]:
    return sa.and_(_OWN, _column.is_urgent == (sa.true() if urgent else sa.false()))


_AGENDA = Prepared(
    sa.select(
        sa.select(sa.func.min(_column.look_at_ms)).where(_among(urgent=True)).label("urgent"),
        sa.select(sa.func.min(_column.look_at_ms)).where(_among(urgent=False)).label("routine"),
        _OBSERVED.with_only_columns(sa.func.min(observers.c.activation_id)).label("observed"),
    )
)
_AFTER = sa.tuple_(sa.bindparam("ref", type_=sa.Text), sa.bindparam("id", type_=sa.Text))
_LIVE_AFTER = Prepared(
    _SEEN.where(_OWN, _IS_LIVE, sa.tuple_(_column.ref, _column.id) > _AFTER)
    .order_by(_column.ref, _column.id)
    .limit(_MOST)
)
_OBSERVED_AFTER = Prepared(
    _OBSERVED.where(observers.c.activation_id > sa.bindparam("id")).order_by(observers.c.activation_id).limit(_MOST)
)
_LIVE_AMONG = Prepared(_SEEN.where(_column.id.in_(sa.bindparam("ids", expanding=True)), _IS_LIVE))


def now_ms(ahead: float = 0) -> int:
    return int((time.time() + ahead) * 1000)


class Seen(NamedTuple):
    """A live activation, as it is on record."""

    id: str
    ref: str
    state: State
    mark: str | None


class Agenda(NamedTuple):
    """When the next look of each sort is due. None if there is none."""

    urgent_at_ms: int | None
    routine_at_ms: int | None
    has_observers: bool

    @property
    def is_empty(self) -> bool:
        return self.urgent_at_ms is None and self.routine_at_ms is None


class Look(NamedTuple):
    """One that has been taken."""

    activation_id: str
    until_ms: int


@dataclass(frozen=True, slots=True)
class Pace:
    """The rules for the next look. The changes that it gives go in the transaction that changes the record."""

    observed: float = 2
    unobserved: float = 30
    """The shortest pauses between looks at a running instance, in seconds."""
    wake: asyncio.Event = field(default_factory=asyncio.Event)
    """Set once this process has stored an urgent look."""

    def on_start(self) -> dict[str, Any]:
        """If the engine does not answer the start, this look finds out."""
        return {"is_urgent": True, "look_at_ms": now_ms(self.unobserved), "stirred_at_ms": now_ms()}

    def on_confirming(self, *, needs_look: bool) -> dict[str, Any]:
        pause = _SHORTEST_PAUSE if needs_look else self.unobserved
        return {"is_urgent": needs_look, "look_at_ms": now_ms(pause), "stirred_at_ms": now_ms()}

    def on_change(self, *, has_ended: bool) -> dict[str, Any]:
        if has_ended:
            return _urgently(stirs=False) | {"stirred_at_ms": now_ms()}
        # An urgent look stays as it is. It may be for a later change than this one.
        soon, later = (sa.literal(now_ms(pause), sa.BigInteger) for pause in (self.observed, self.unobserved))
        return {
            "is_urgent": sa.or_(_column.is_urgent, _IS_OBSERVED),
            "look_at_ms": sa.case((_column.is_urgent, _column.look_at_ms), (_IS_OBSERVED, soon), else_=later),
            "stirred_at_ms": now_ms(),
        }

    def after_look(self, row: Any, *, has_failed: bool) -> tuple[bool, float]:
        """Whether the next look is urgent, and the pause before it."""
        still_for = (now_ms() - row.stirred_at_ms) / 1000
        if row.ref is None:
            return True, self.unobserved
        shortest = self.observed if row.is_observed else self.unobserved
        if row.state == State.PENDING or row.state in FINAL or (has_failed and row.is_urgent):
            return True, min(max(still_for / 4, _SHORTEST_PAUSE), self.unobserved)
        if row.mark == LEFT_OUT:
            return True, shortest
        if not row.is_observed:
            return False, shortest if row.mark == UNTOLD else max(min(still_for / 2, _LONGEST_PAUSE), shortest)
        if still_for < _WARM_FOR:  # one change is often followed by more, which not every engine's news tells of
            return True, max(still_for / 2, shortest)
        return False, max(min(still_for / 30, self.unobserved), shortest)


class Schedule:
    def __init__(self, database: Database, engine: str, pace: Pace) -> None:
        self.engine = engine
        self._database = database
        self._own = {"of": engine}
        self.pace = pace

    async def agenda(self) -> Agenda:
        ((urgent, routine, observed),) = await self._database.look_up(_AGENDA, **self._own)
        return Agenda(urgent, routine, observed is not None)

    async def live(self, cursor: str, most: int) -> tuple[list[Seen], str]:
        """The next few of a round over all live activations, and its cursor, which is empty once it is over."""
        last_id, _, last_ref = cursor.partition(" ")
        seen = _seen(await self._database.look_up(_LIVE_AFTER, **self._own, ref=last_ref, id=last_id, most=most))
        return seen, f"{seen[-1].id} {seen[-1].ref}" if len(seen) == most else ""

    async def observed(self, cursor: str, most: int) -> tuple[list[Seen], str]:
        """As `live`, for those that have observers."""
        ids = [row[0] for row in await self._database.look_up(_OBSERVED_AFTER, **self._own, id=cursor, most=most)]
        seen = _seen(await self._database.look_up(_LIVE_AMONG, ids=ids)) if ids else []
        return seen, ids[-1] if len(ids) == most else ""

    async def take(self, most: int, *, urgent: bool, latest_first: bool = False) -> list[Look]:
        """Looks that are due. If this replica dies with them, they are due again in a few seconds."""
        due = sa.select(_column.id).where(_among(urgent=urgent), _column.look_at_ms <= now_ms())
        due = due.order_by(_column.look_at_ms.desc() if latest_first else _column.look_at_ms).limit(most)
        async with self._database.write() as connection:
            ids, until = (
                (await connection.scalars(due.with_for_update(skip_locked=True), self._own)).all(),
                now_ms(_LEASE),
            )
            if ids:
                await connection.execute(
                    activations.update().where(_column.id.in_(ids)).values(look_at_ms=until, look_failed=False)
                )
        return [Look(one, until) for one in ids]

    async def settle(self, outcomes: Mapping[Look, bool]) -> None:
        """Set the next look for each, which maps to whether it failed.

        A look that was asked for meanwhile stands, unless this one failed. It is then repeated in any case.
        """
        facts = _column["id", "ref", "state", "is_urgent", "look_at_ms", "stirred_at_ms", "mark", "released"]
        ids = [look.activation_id for look in outcomes]
        failed = {look.activation_id for look, has_failed in outcomes.items() if has_failed}
        rows = sa.select(*facts, _IS_OBSERVED.label("is_observed")).where(_column.id.in_(ids))
        async with self._database.write() as connection:
            changes = []
            for row in await connection.execute(rows.order_by(_column.id).with_for_update(of=activations)):
                if ((has_failed := row.id in failed) or Look(row.id, row.look_at_ms) in outcomes) and not row.released:
                    is_urgent, pause = self.pace.after_look(row, has_failed=has_failed)
                    following = {"is_urgent": is_urgent, "look_at_ms": now_ms(pause)}
                    changes.append({"of": row.id, "look_failed": has_failed and is_urgent, **following})
            if changes:
                await connection.execute(activations.update().where(_column.id == sa.bindparam("of")), changes)

    async def hurry_refs(self, refs: Collection[str]) -> None:
        left = iter(refs)
        while batch := list(itertools.islice(left, _BATCH)):
            await self._hurry(_OWN, _column.ref.in_(batch), _CAN_HURRY)

    async def hurry_observed(self, activation_id: str, *, stirs: bool = True) -> None:
        await self._hurry(_column.id == activation_id, _IS_LIVE, _IS_OBSERVED, stirs=stirs)

    async def hurry_all(self, *, only_observed: bool) -> None:
        """For an engine that has no news. It does not count as a change."""
        which = _column.id.in_(_OBSERVED) if only_observed else _among(urgent=False)
        await self._hurry(which, _CAN_HURRY, stirs=False)

    async def bring_forward(self) -> None:
        """The urgent looks that were put off under a longer `sweep_interval`, or by a clock that was ahead."""
        longest = max(self.pace.observed, self.pace.unobserved, _LEASE)
        await self._hurry(_among(urgent=True), _column.look_at_ms > now_ms(longest), stirs=False)

    async def note_glances(self, marks: Mapping[str, str], changed: Collection[str]) -> None:
        """Store new `marks`, and have the `changed` looked at, in one transaction.

        A first mark may hide a change since the last look. An observer cannot wait for a routine look to find it.
        """
        which = sa.or_(_column.id.in_(changed), sa.and_(_column.id.in_(marks), _IS_OBSERVED))
        async with self._database.write() as connection:
            await connection.execute(_locked(_column.id.in_([*marks, *changed])))
            if marks:
                marking = activations.update().where(_column.id == sa.bindparam("of"), UNRELEASED)
                await connection.execute(marking, [{"of": one, "mark": mark} for one, mark in marks.items()])
            await connection.execute(activations.update().where(which, _CAN_HURRY).values(_urgently(stirs=False)))
        self.pace.wake.set()

    async def _hurry(self, *conditions: sa.ColumnElement[bool], stirs: bool = True) -> None:
        hurry = activations.update().where(_column.id.in_(_locked(*conditions).correlate(None)))
        async with self._database.write() as connection:
            has_any = (await connection.execute(hurry.values(_urgently(stirs=stirs)), self._own)).rowcount
        if has_any:
            self.pace.wake.set()


def _locked(*conditions: sa.ColumnElement[bool]) -> sa.Select[str]:
    """In one order, or two replicas could each wait for the other."""
    return sa.select(_column.id).where(*conditions).order_by(_column.id).with_for_update()


def _urgently(*, stirs: bool = True) -> dict[str, Any]:
    """One that is urgent already is not stirred again, or the pauses after its failures would never grow."""
    stirred = sa.case((_column.is_urgent, _column.stirred_at_ms), else_=sa.literal(now_ms(), sa.BigInteger))
    return {"is_urgent": True, "look_at_ms": now_ms(), **({"stirred_at_ms": stirred} if stirs else {})}


def _seen(rows: Sequence[Any]) -> list[Seen]:
    return [Seen(row.id, row.ref, State(row.state), row.mark) for row in rows]
