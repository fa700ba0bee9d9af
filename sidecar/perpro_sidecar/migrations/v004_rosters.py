"""Version 4: organisations' rosters, and the record from which a member issues vouchers again."""

import sqlalchemy as sa
from alembic import op

revision = "4"
down_revision = "3"


def upgrade() -> None:
    op.create_table(
        "rosters",
        sa.Column("serial", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("engine", sa.Text, nullable=False),
        sa.Column("organisation", sa.Text, nullable=False),
        sa.Column("rank", sa.BigInteger, nullable=False),
        sa.Column("admission", sa.Text, nullable=False),
        sa.Column("received_at", sa.BigInteger, nullable=False),
        sa.Column("size", sa.BigInteger, nullable=False),
        sa.Column("token", sa.Text, nullable=False),
    )
    op.create_index("rosters_by_id", "rosters", ["id"])
    op.create_index("rosters_by_organisation", "rosters", ["engine", "organisation", "rank"])
    op.create_table(
        "sent_vouchers",
        sa.Column("topic", sa.Text, primary_key=True),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("engine", sa.Text, nullable=False),
        sa.Column("issuer", sa.Text, nullable=False),
        sa.Column("received_at", sa.BigInteger, nullable=False),
        sa.Column("expires_at", sa.BigInteger, nullable=False),
        sa.Column("sealed", sa.Text, nullable=False),
    )
    op.create_index("sent_vouchers_by_issuer", "sent_vouchers", ["engine", "issuer", "id"])
    op.create_index("sent_vouchers_by_expiry", "sent_vouchers", ["expires_at"])
