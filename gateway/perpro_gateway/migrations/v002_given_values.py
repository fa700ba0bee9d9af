"""Version 2: the results and signal values that an engine has been sent, until its variables are read again."""

import sqlalchemy as sa
from alembic import op

revision = "2"
down_revision = "1"


def upgrade() -> None:
    op.create_table(
        "given_values",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("activation_id", sa.Text, nullable=False),
        sa.Column("variables", sa.JSON, nullable=False),
        sa.Column("in_flight_until", sa.BigInteger, nullable=False),
    )
    op.create_index("given_values_by_activation", "given_values", ["activation_id"])
