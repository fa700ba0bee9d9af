"""Pages of activations. An index leads to each one's rows, so its cost does not grow with the table.

They go by `started_at`, and then by id. The id's own time will not do: earlier releases read the clock for
`started_at` after they had made the id, by up to as long as the sidecar took to answer.
"""

import functools
from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import sqlalchemy as sa

from perpro import State
from perpro._service.database import Database
from perpro._service.prepared import Prepared
from perpro_gateway.store.tables import Scope, activations, origins

_Select = sa.Select[*tuple[Any, ...]]
_SHOWN = ("started_at", "id", "state", "ref", "mark")
_SCOPE = ("tenant", "engine", "workflow")
_LIMIT = sa.bindparam("limit", type_=sa.Integer)


class Position(NamedTuple):
    """A place in the order. With no id, it is before all that were started in that second."""

    started_at: int
    id: str = ""


BEFORE_ALL, AFTER_ALL = Position(-(1 << 62)), Position(1 << 62)


class Listed(NamedTuple):
    started_at: int
    id: str
    state: State
    ref: str
    mark: str | None

    @property
    def position(self) -> Position:
        return Position(self.started_at, self.id)


@dataclass(frozen=True, slots=True)
class Selection:
    """Neither bound is included."""

    states: frozenset[State] = frozenset(State)
    above: Position = BEFORE_ALL
    below: Position = AFTER_ALL
    is_oldest_first: bool = False


class Pages:
    """What one voucher can see: its scope, within its `instances` if it has any, and with all its `marks`."""

    def __init__(self, database: Database, scope: Scope, instances: Sequence[str] | None, marks: Sequence[str]) -> None:
        self._database = database
        self._scope = scope
        self._instances = instances
        self._marks = marks

    async def first(self, limit: int, selection: Selection) -> list[Listed]:
        marks = self._marks
        if len(marks) > 1 and self._instances is None:
            marks = await self._narrowest_first(limit, selection)
        return await self._find(limit, selection, marks)

    async def _narrowest_first(self, limit: int, selection: Selection) -> list[str]:
        """A team's activations are among its department's, and only the team's mark leads straight to them."""

        def reach(found: list[Listed]) -> tuple[int, int]:
            last = found[-1].started_at if found else 0
            return len(found), -last if selection.is_oldest_first else last

        reaches = {mark: reach(await self._find(limit, selection, [mark])) for mark in self._marks}
        return sorted(self._marks, key=reaches.__getitem__)

    async def _find(self, limit: int, selection: Selection, marks: Sequence[str]) -> list[Listed]:
        values: dict[str, Any] = {
            **asdict(self._scope),
            **{f"state_{number}": state.value for number, state in enumerate(selection.states)},
            **{f"mark_{number}": mark for number, mark in enumerate(marks)},
            **dict(zip(("above", "above_id", "below", "below_id"), (*selection.above, *selection.below), strict=True)),
            "limit": limit,
        }
        if self._instances is not None:
            # A NUL would make PostgreSQL fail.
            if not (named := [name for name in self._instances if "\0" not in name]):
                return []
            values |= {"named": named, "most": len(named)}
        query = _query(len(selection.states), len(marks), self._instances is not None, selection.is_oldest_first)
        rows = await self._database.look_up(query, **values)
        return [Listed(row.started_at, row.id, State(row.state), row.ref, row.mark) for row in rows]


@functools.lru_cache(maxsize=256)
def _query(state_count: int, mark_count: int, is_named: bool, is_oldest_first: bool) -> Prepared:
    """An index is in order only within one state. So each state gives its first few, and those are merged."""
    states = [sa.bindparam(f"state_{number}", type_=sa.Text) for number in range(state_count)]
    marks = [sa.bindparam(f"mark_{number}", type_=sa.Text) for number in range(mark_count)]

    def in_order(query: _Select) -> _Select:
        return query.order_by(*(key if is_oldest_first else key.desc() for key in query.selected_columns[:2]))

    def first(query: _Select) -> _Select:
        return in_order(query).limit(_LIMIT).offset(sa.literal_column("0"))

    def merged(queries: list[_Select]) -> _Select:
        return first(sa.union_all(*(first(query).subquery().select() for query in queries)).subquery().select())

    if is_named:
        # The limit keeps the other conditions out of this part, for which a planner might then choose their index.
        by_id = sa.select(*activations.c[*_SHOWN, *_SCOPE]).where(
            activations.c.id.in_(sa.bindparam("named", expanding=True))
        )
        named = by_id.limit(sa.bindparam("most", type_=sa.Integer)).subquery()
        return Prepared(first(_visible(named).where(named.c.state.in_(states), *_has_marks(named.c.id, marks))))
    if not marks:
        return Prepared(merged([_visible(activations).where(activations.c.state == state) for state in states]))
    own = merged([_started_under(marks).where(origins.c.state == state) for state in states]).subquery()
    whole = activations.alias()
    return Prepared(in_order(sa.select(*whole.c[*_SHOWN]).where(whole.c.id.in_(sa.select(own.c.activation_id)))))


def _visible(table: sa.FromClause) -> _Select:
    return sa.select(*table.c[*_SHOWN]).where(_is_in_scope(table), *_is_within(table.c.started_at, table.c.id))


def _started_under(marks: Sequence[sa.BindParameter[str]]) -> _Select:
    """With a join in place of each subquery, a planner might begin with the other table."""
    own = origins.c
    return sa.select(own.started_at, own.activation_id).where(
        own.origin == marks[0],
        *_is_within(own.started_at, own.activation_id),
        sa.select(_is_in_scope(activations)).where(activations.c.id == own.activation_id).scalar_subquery(),
        *_has_marks(own.activation_id, marks[1:]),
    )


def _is_in_scope(table: sa.FromClause) -> sa.ColumnElement[bool]:
    return sa.and_(*(table.c[name] == sa.bindparam(name) for name in _SCOPE), table.c.ref.is_not(None))


def _is_within(*keys: sa.ColumnElement[Any]) -> list[sa.ColumnElement[bool]]:
    above, below = (
        sa.tuple_(sa.bindparam(name, type_=sa.BigInteger), sa.bindparam(f"{name}_id", type_=sa.Text))
        for name in ("above", "below")
    )
    return [sa.tuple_(*keys) > above, sa.tuple_(*keys) < below]


def _has_marks(
    activation_id: sa.ColumnElement[str], marks: Collection[sa.BindParameter[str]]
) -> list[sa.ColumnElement[bool]]:
    other = origins.alias()
    found = sa.select(sa.true()).where(other.c.activation_id == activation_id)
    return [found.where(other.c.origin == mark).scalar_subquery() for mark in marks]
