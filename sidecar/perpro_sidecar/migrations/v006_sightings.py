"""Version 6: the record of who holds what."""

import sqlalchemy as sa
from alembic import op

revision = "6"
down_revision = "5"


def upgrade() -> None:
    op.create_table(
        "sightings",
        sa.Column("line", sa.Text, primary_key=True),
        sa.Column("voucher", sa.Text, primary_key=True),
        sa.Column("engine", sa.Text, nullable=False),
        sa.Column("viewer", sa.Text, nullable=False),
        sa.Column("share", sa.Text, nullable=False),
        sa.Column("weight", sa.Integer, nullable=False),
        sa.Column("expires_at", sa.BigInteger, nullable=False),
        sa.Column("first_seen_at", sa.BigInteger, nullable=False),
        sa.Column("last_used_at", sa.BigInteger, nullable=False),
        sa.Column("sealed_to", sa.Text, nullable=False),
        sa.Column("sealed", sa.LargeBinary, nullable=False),
    )
    op.create_index("sightings_by_viewer", "sightings", ["engine", "viewer", "line"])
    op.create_index("sightings_by_share", "sightings", ["share", "expires_at", "weight"])
    op.create_index("sightings_by_expiry", "sightings", ["engine", "expires_at"])
    op.create_index("sightings_by_key", "sightings", ["engine", "sealed_to"])
