"""Version 2: what approvers saw of each instance."""

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    op.create_table(
        "approved_values", sa.Column("id", sa.Text, primary_key=True), sa.Column("record", sa.Text, nullable=False)
    )
