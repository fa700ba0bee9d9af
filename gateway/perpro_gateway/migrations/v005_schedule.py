"""Version 5: when each activation is looked at, whose turn it is to ask an engine, and indexes for lists."""

import time
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "5"
down_revision = "4"

_UNSEALED = (
    "(substr(CAST(variables AS TEXT), 1, 8) <> '\"sealed\\:'"
    " OR (request_digest <> '' AND substr(request_digest, 1, 7) <> 'sealed\\:'))"
)


def upgrade() -> None:
    op.add_column("activations", sa.Column("look_at_ms", sa.BigInteger, nullable=False, server_default="0"))
    op.add_column("activations", sa.Column("is_urgent", sa.Boolean, nullable=False, server_default=sa.false()))
    op.add_column("activations", sa.Column("stirred_at_ms", sa.BigInteger, nullable=False, server_default="0"))
    op.add_column("activations", sa.Column("look_failed", sa.Boolean, nullable=False, server_default=sa.false()))
    op.add_column("activations", sa.Column("mark", sa.Text))
    op.add_column("activations", sa.Column("ended_at", sa.BigInteger))
    op.drop_index("activations_to_watch", "activations")
    unsettled = "NOT released AND state IN ('pending', 'completed', 'aborted')"
    op.execute(f"UPDATE activations SET is_urgent = TRUE WHERE {unsettled}")  # noqa: S608
    # Where the time of the end is not known, a later one stands in, so that nothing expires early.
    ended = sa.text("UPDATE activations SET ended_at = COALESCE(kept_from, forgotten_at, :now) WHERE released")
    op.execute(ended.bindparams(sa.bindparam("now", int(time.time()), sa.BigInteger)))
    live = _only("NOT released")
    op.create_index("activations_to_look_at", "activations", ["engine", "is_urgent", "look_at_ms"], **live)
    op.create_index("activations_by_ref", "activations", ["engine", "ref", "id"], **live)

    op.drop_index("activations_by_scope", "activations")
    in_order = ["tenant", "engine", "workflow", "state", "started_at", "id"]
    op.create_index("activations_by_state", "activations", in_order, **_only("ref IS NOT NULL"))
    op.create_index("activations_unsealed", "activations", ["engine", "id"], **_only(_UNSEALED))
    op.create_index("activations_by_end", "activations", ["engine", "ended_at"], **_only("ended_at IS NOT NULL"))
    op.create_index("entries_by_engine", "entries", ["engine", "id"])
    op.add_column("origins", sa.Column("started_at", sa.BigInteger, nullable=False, server_default="0"))
    op.add_column("origins", sa.Column("state", sa.Text, nullable=False, server_default="pending"))
    op.execute(
        "UPDATE origins SET (started_at, state) = (SELECT started_at, state FROM activations WHERE id = activation_id) "
        "WHERE EXISTS (SELECT 1 FROM activations WHERE id = activation_id)"
    )
    op.create_index("origins_in_order", "origins", ["origin", "state", "started_at", "activation_id"])

    op.add_column("observers", sa.Column("changes", sa.BigInteger, nullable=False, server_default="1"))
    op.add_column("observers", sa.Column("changes_told", sa.BigInteger, nullable=False, server_default="0"))
    op.drop_index("observers_to_serve", "observers")
    op.create_index("observers_waiting", "observers", ["engine", "activation_id"], **_only("ended IS NULL"))
    behind = _only("ended IS NULL AND changes > changes_told")
    op.create_index("observers_behind", "observers", ["engine", "due_at_ms"], **behind)

    op.create_table(
        "turns",
        sa.Column("engine", sa.Text, primary_key=True),
        sa.Column("name", sa.Text, primary_key=True),
        sa.Column("taken_at_ms", sa.BigInteger, nullable=False),
        sa.Column("rest_ms", sa.BigInteger, nullable=False),
        sa.Column("cursor", sa.Text, nullable=False),
    )


def _only(condition: str) -> dict[str, Any]:
    return dict.fromkeys(("sqlite_where", "postgresql_where"), sa.text(condition))
