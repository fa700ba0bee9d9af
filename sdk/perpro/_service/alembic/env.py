"""Alembic runs this file by name. It migrates inside the transaction that `open_database` holds."""

from alembic import context

context.configure(
    connection=context.config.attributes["connection"],
    version_table=context.config.attributes["version_table"],
)
context.run_migrations()
