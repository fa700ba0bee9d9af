"""All that the gateway stores. With a record key, whatever holds a voucher or a value is sealed."""

from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.asyncio import AsyncConnection

from perpro import State
from perpro._service.database import Database, open_database
from perpro._service.spent import spent_table

FINAL = frozenset({State.COMPLETED, State.ABORTED})

metadata = sa.MetaData()


# Both databases use a partial index only for a query that has its condition as it is written here, with no parameter.
UNRELEASED = sa.text("NOT released")
BEHIND = sa.text("ended IS NULL AND changes > changes_told")
UNSEALED = sa.text(
    "(substr(CAST(variables AS TEXT), 1, 8) <> '\"sealed\\:'"
    " OR (request_digest <> '' AND substr(request_digest, 1, 7) <> 'sealed\\:'))"
)


def _only(condition: sa.TextClause) -> dict[str, Any]:
    return dict.fromkeys(("sqlite_where", "postgresql_where"), condition)


def _only_with(column: str) -> dict[str, Any]:
    """For an index that a start need not write."""
    return _only(sa.text(f"{column} IS NOT NULL"))


spent = spent_table("gateway_spent", metadata)

activations = sa.Table(
    "activations",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("tenant", sa.Text, nullable=False),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("workflow", sa.Text, nullable=False),
    sa.Column("started_at", sa.BigInteger, nullable=False),
    sa.Column("idempotency_key", sa.Text),
    sa.Column("request_digest", sa.Text, nullable=False),
    sa.Column("ref", sa.Text),
    sa.Column("state", sa.Text, nullable=False),
    sa.Column("steps", sa.JSON, nullable=False),
    sa.Column("variables", sa.JSON, nullable=False),
    sa.Column("released", sa.Boolean, nullable=False),
    sa.Column("kept_from", sa.BigInteger),  # once it has ended: that time, or its last entry's if later
    sa.Column("forgotten_at", sa.BigInteger),  # when its history was removed
    # The next five are explained in `schedule`.
    sa.Column("look_at_ms", sa.BigInteger, nullable=False, server_default="0"),
    sa.Column("is_urgent", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Column("stirred_at_ms", sa.BigInteger, nullable=False, server_default="0"),
    sa.Column("look_failed", sa.Boolean, nullable=False, server_default=sa.false()),
    sa.Column("mark", sa.Text),
    sa.Column("ended_at", sa.BigInteger),  # when it was released, which is soon after its end
    sa.Index("activations_by_age", "engine", "kept_from", **_only_with("kept_from")),
    sa.Index("activations_by_key", "idempotency_key", unique=True),
    sa.Index("activations_to_look_at", "engine", "is_urgent", "look_at_ms", **_only(UNRELEASED)),
    sa.Index("activations_by_ref", "engine", "ref", "id", **_only(UNRELEASED)),
    sa.Index("activations_by_state", "tenant", "engine", "workflow", "state", "started_at", "id", **_only_with("ref")),
    sa.Index("activations_unsealed", "engine", "id", **_only(UNSEALED)),
    sa.Index("activations_by_end", "engine", "ended_at", **_only_with("ended_at")),
)

turns = sa.Table(
    "turns",
    metadata,
    sa.Column("engine", sa.Text, primary_key=True),
    sa.Column("name", sa.Text, primary_key=True),
    sa.Column("taken_at_ms", sa.BigInteger, nullable=False),
    sa.Column("rest_ms", sa.BigInteger, nullable=False),
    sa.Column("cursor", sa.Text, nullable=False),
)

# The sidecar's marks for the `own_instances` caveats under which an activation was started.
origins = sa.Table(
    "origins",
    metadata,
    sa.Column("activation_id", sa.Text, primary_key=True),
    sa.Column("origin", sa.Text, primary_key=True),
    # Copies of the activation's, so that one index leads to a page of a list.
    sa.Column("started_at", sa.BigInteger, nullable=False, server_default="0"),
    sa.Column("state", sa.Text, nullable=False, server_default="pending"),
    sa.Index("origins_in_order", "origin", "state", "started_at", "activation_id"),
)

record_keys = sa.Table(
    "record_keys",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("wrapped", sa.Text, nullable=False),
)

entries = sa.Table(
    "entries",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("activation_id", sa.Text, nullable=False),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("seq", sa.BigInteger),  # none while the entry is open
    sa.Column("due_at", sa.BigInteger),  # when an open one counts as abandoned
    sa.Column("action", sa.Text, nullable=False),
    sa.Column("presenter", sa.Text, nullable=False),
    sa.Column("had_no_effect", sa.Boolean, nullable=False),
    sa.Column("size", sa.BigInteger, nullable=False),
    sa.Column("receipt_hash", sa.Text),
    sa.Column("receipt", sa.LargeBinary),
    sa.Column("content", sa.LargeBinary, nullable=False),
    sa.Index("entries_in_order", "activation_id", "seq", unique=True),
    sa.Index("entries_by_engine", "engine", "id"),
    sa.Index("entries_due", "engine", "due_at", **_only_with("due_at")),
)

given_values = sa.Table(
    "given_values",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("activation_id", sa.Text, nullable=False),
    sa.Column("variables", sa.JSON, nullable=False),
    sa.Column("in_flight_until", sa.BigInteger, nullable=False),
    sa.Index("given_values_by_activation", "activation_id"),
)

# For a few minutes after an approved request has set values: how many have, as the sidecar counts them.
approved_changes = sa.Table(
    "approved_changes",
    metadata,
    sa.Column("activation_id", sa.Text, primary_key=True),
    sa.Column("changes", sa.BigInteger, nullable=False),
    sa.Column("forget_at", sa.BigInteger, nullable=False),
)

deployments = sa.Table(
    "deployments",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("tenant", sa.Text, nullable=False),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("workflow", sa.Text, nullable=False),
    sa.Column("definition", sa.JSON, nullable=False),
    sa.Column("deployed_at", sa.BigInteger, nullable=False),
    sa.Index("deployments_by_scope", "tenant", "engine", "workflow", "id"),
)

observers = sa.Table(
    "observers",
    metadata,
    sa.Column("id", sa.Text, primary_key=True),
    sa.Column("tenant", sa.Text, nullable=False),
    sa.Column("engine", sa.Text, nullable=False),
    sa.Column("workflow", sa.Text, nullable=False),
    sa.Column("activation_id", sa.Text, nullable=False),
    sa.Column("principal", sa.Text, nullable=False),
    sa.Column("url", sa.Text, nullable=False),
    sa.Column("ticket", sa.Text, nullable=False),
    sa.Column("ended", sa.Text),
    sa.Column("delivered", sa.Text),
    sa.Column("sequence", sa.BigInteger, nullable=False),
    sa.Column("failures", sa.Integer, nullable=False),
    sa.Column("due_at_ms", sa.BigInteger, nullable=False),
    sa.Column("changes", sa.BigInteger, nullable=False, server_default="1"),  # rises with each change of its activation
    sa.Column("changes_told", sa.BigInteger, nullable=False, server_default="0"),
    sa.Index("observers_by_activation", "activation_id", "principal"),
    sa.Index("observers_waiting", "engine", "activation_id", **_only(sa.text("ended IS NULL"))),
    sa.Index("observers_behind", "engine", "due_at_ms", **_only(BEHIND)),
)


@dataclass(frozen=True, slots=True)
class Scope:
    """The records that a voucher reaches. To it, no others exist."""

    tenant: str
    engine: str
    workflow: str

    def covers(self, table: sa.Table) -> sa.ColumnElement[bool]:
        return sa.and_(table.c.tenant == self.tenant, table.c.engine == self.engine, table.c.workflow == self.workflow)

    def newest_first(self, table: sa.Table, after: str, limit: int) -> sa.Select[*tuple[object, ...]]:
        query = table.select().where(self.covers(table)).order_by(table.c.id.desc()).limit(limit)
        return query.where(table.c.id < after) if after else query


async def wipe_what_is_deleted(connection: AsyncConnection) -> None:
    """SQLite may leave the old bytes in its file. PostgreSQL reuses their space after a vacuum."""
    if connection.dialect.name == "sqlite":
        await connection.exec_driver_sql("PRAGMA secure_delete = ON")


def open_store(url: str) -> AbstractAsyncContextManager[Database]:
    return open_database(url, "gateway", Path(__file__).parents[1] / "migrations")
