"""All that the gateway stores. No voucher and no secret is among it, but for the tickets that only a sidecar opens."""

from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass
from pathlib import Path

import sqlalchemy as sa

from perpro._service.database import Database, open_database
from perpro._service.spent import spent_table

metadata = sa.MetaData()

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
    sa.Index("activations_by_scope", "tenant", "engine", "workflow", "id"),
    sa.Index("activations_by_key", "idempotency_key", unique=True),
    sa.Index("activations_to_watch", "engine", "released", "state"),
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
    sa.Index("observers_by_activation", "activation_id", "principal"),
    sa.Index("observers_to_serve", "engine", "ended", "due_at_ms"),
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


def open_store(url: str) -> AbstractAsyncContextManager[Database]:
    return open_database(url, "gateway", Path(__file__).parents[1] / "migrations")
