"""Version 4: histories, the keys that seal them, and under which vouchers each activation was started."""

from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "4"
down_revision = "3"


def upgrade() -> None:
    op.add_column("activations", sa.Column("kept_from", sa.BigInteger))
    op.add_column("activations", sa.Column("forgotten_at", sa.BigInteger))
    op.create_index("activations_by_age", "activations", ["engine", "kept_from"], **_only_with("kept_from"))
    op.create_table(
        "origins",
        sa.Column("activation_id", sa.Text, primary_key=True),
        sa.Column("origin", sa.Text, primary_key=True),
    )
    op.create_table(
        "record_keys",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("engine", sa.Text, nullable=False),
        sa.Column("wrapped", sa.Text, nullable=False),
    )
    op.create_table(
        "entries",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("activation_id", sa.Text, nullable=False),
        sa.Column("engine", sa.Text, nullable=False),
        sa.Column("seq", sa.BigInteger),
        sa.Column("due_at", sa.BigInteger),
        sa.Column("action", sa.Text, nullable=False),
        sa.Column("presenter", sa.Text, nullable=False),
        sa.Column("had_no_effect", sa.Boolean, nullable=False),
        sa.Column("size", sa.BigInteger, nullable=False),
        sa.Column("receipt_hash", sa.Text),
        sa.Column("receipt", sa.LargeBinary),
        sa.Column("content", sa.LargeBinary, nullable=False),
    )
    op.create_index("entries_in_order", "entries", ["activation_id", "seq"], unique=True)
    op.create_index("entries_due", "entries", ["engine", "due_at"], **_only_with("due_at"))
    # A plain digest of the last report, from which its values could be guessed.
    op.execute("UPDATE observers SET delivered = NULL WHERE ended IS NOT NULL")


def _only_with(column: str) -> dict[str, Any]:
    return dict.fromkeys(("sqlite_where", "postgresql_where"), sa.text(f"{column} IS NOT NULL"))
