"""Version 3: what it takes to notice that the database has gone back in time."""

import sqlalchemy as sa
from alembic import op

revision = "3"
down_revision = "2"


def upgrade() -> None:
    op.create_index("revocations_by_id", "revocations", ["id"])
    op.create_table(
        "approval_uses",
        sa.Column("serial", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("engine", sa.Text, nullable=False),
        sa.Column("request", sa.Text, nullable=False),
        sa.Column("used_at", sa.BigInteger, nullable=False),
        sa.Column("changes", sa.Text, nullable=False),
    )
    op.create_index("approval_uses_by_id", "approval_uses", ["id"])
    op.create_table("journal_marks", sa.Column("id", sa.Text, primary_key=True))
    op.create_table(
        "lost_writes",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("engine", sa.Text, nullable=False),
        sa.Column("content", sa.Text, nullable=False),
        sa.Column("accepted_at", sa.BigInteger),
    )
    op.create_index("lost_writes_by_engine", "lost_writes", ["engine", "accepted_at", "id"])
    op.create_table(
        "served_engines", sa.Column("engine", sa.Text, primary_key=True), sa.Column("key", sa.Text, primary_key=True)
    )
