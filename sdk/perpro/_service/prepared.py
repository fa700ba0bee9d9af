"""A statement that is run so often that it is compiled once, and handed straight to the driver."""

from collections import namedtuple
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.sql.expression import UpdateBase

Rows = Iterable[Sequence[Any]]


class Prepared:
    """Make it once, with a `bindparam` for each value: text, bytes, a whole number, or for `in_` a list of those."""

    def __init__(self, source: sa.Select[*tuple[Any, ...]] | sa.TextualSelect | UpdateBase) -> None:
        self.source = source
        self.columns = source.exported_columns
        self.row: Any = namedtuple("Row", map(str, self.columns.keys()), rename=True)  # type: ignore[misc]
        self._compiled: dict[str, Compiled] = {}

    def compiled(self, dialect: sa.Dialect) -> "Compiled":
        if dialect.name not in self._compiled:
            self._compiled[dialect.name] = Compiled(self, dialect)
        return self._compiled[dialect.name]


class Compiled:
    def __init__(self, prepared: Prepared, dialect: sa.Dialect) -> None:
        self._row = prepared.row
        self._compiled = compiled = prepared.source.compile(dialect=dialect)
        self._has_lists = bool(compiled.post_compile_params or compiled.literal_execute_params)
        self._names = compiled.positiontup or ()
        self._constants = {name: bind.value for bind, name in compiled.bind_names.items() if not bind.required}
        types = (column.type.dialect_impl(dialect) for column in prepared.columns)
        readers = (kind.result_processor(dialect, None) for kind in types)
        self._readers = [(position, read) for position, read in enumerate(readers) if read is not None]

    def statement(self, values: Mapping[str, Any]) -> tuple[str, Sequence[Any]]:
        if self._has_lists:
            expanded = self._compiled.construct_expanded_state(values)
            return expanded.statement, expanded.positional_parameters
        given = {**self._constants, **values}
        return self._compiled.string, [given[name] for name in self._names]

    def read(self, found: Rows) -> list[Any]:
        """The driver's rows, with the values that SQLAlchemy would give."""
        rows = []
        for cells in map(list, found):
            for position, read in self._readers:
                cells[position] = read(cells[position])
            rows.append(self._row._make(cells))
        return rows
