"""Version 1: activations, deployments, observers and used proofs."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "activations",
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
    )
    op.create_index("activations_by_scope", "activations", ["tenant", "engine", "workflow", "id"])
    op.create_index("activations_by_key", "activations", ["idempotency_key"], unique=True)
    op.create_index("activations_to_watch", "activations", ["engine", "released", "state"])
    op.create_table(
        "deployments",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("tenant", sa.Text, nullable=False),
        sa.Column("engine", sa.Text, nullable=False),
        sa.Column("workflow", sa.Text, nullable=False),
        sa.Column("definition", sa.JSON, nullable=False),
        sa.Column("deployed_at", sa.BigInteger, nullable=False),
    )
    op.create_index("deployments_by_scope", "deployments", ["tenant", "engine", "workflow", "id"])
    op.create_table(
        "observers",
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
    )
    op.create_index("observers_by_activation", "observers", ["activation_id", "principal"])
    op.create_index("observers_to_serve", "observers", ["engine", "ended", "due_at_ms"])
    op.create_table("gateway_spent", sa.Column("id", sa.Text, primary_key=True), sa.Column("forget_at", sa.BigInteger))
    op.create_index("gateway_spent_by_age", "gateway_spent", ["forget_at"])
