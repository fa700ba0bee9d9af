"""Version 1: revocations, the inbox, and what has been used once."""

import sqlalchemy as sa
from alembic import op

revision = "1"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "revocations",
        sa.Column("serial", sa.BigInteger, primary_key=True, autoincrement=False),
        sa.Column("id", sa.Text, nullable=False),
        sa.Column("engine", sa.Text, nullable=False),
        sa.Column("issuer", sa.Text, nullable=False),
        sa.Column("voucher_id", sa.Text),
        sa.Column("subject", sa.Text),
        sa.Column("issued_until", sa.BigInteger),
        sa.Column("revoked_by", sa.Text, nullable=False),
        sa.Column("revoked_at", sa.BigInteger, nullable=False),
    )
    op.create_index("revocations_by_voucher", "revocations", ["issuer", "voucher_id"])
    op.create_index("revocations_by_revoker", "revocations", ["revoked_by", "id"])
    serial = op.create_table("revocation_serial", sa.Column("last", sa.BigInteger, nullable=False))
    op.bulk_insert(serial, [{"last": 0}])
    op.create_table(
        "inbox",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("engine", sa.Text, nullable=False),
        sa.Column("recipient", sa.Text, nullable=False),
        sa.Column("sender", sa.Text, nullable=False),
        sa.Column("topic", sa.Text, nullable=False),
        sa.Column("quota", sa.Text, nullable=False),
        sa.Column("sealed", sa.Text, nullable=False),
    )
    op.create_index("inbox_by_recipient", "inbox", ["recipient", "id"])
    op.create_index("inbox_by_topic", "inbox", ["topic"], unique=True)
    op.create_index("inbox_by_quota", "inbox", ["quota"])
    op.create_table("sidecar_spent", sa.Column("id", sa.Text, primary_key=True), sa.Column("forget_at", sa.BigInteger))
    op.create_index("sidecar_spent_by_age", "sidecar_spent", ["forget_at"])
