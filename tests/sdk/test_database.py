import sqlite3
from contextlib import closing

import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext

from perpro import InputError
from perpro._service.database import open_database
from perpro_gateway import tables as gateway
from perpro_sidecar import tables as sidecar


def rows(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


@pytest.mark.parametrize("service", [sidecar, gateway], ids=["sidecar", "gateway"])
async def test_the_migrations_make_the_tables_that_the_code_expects(tmp_path, service):
    def differences(connection):
        options = {"include_name": lambda name, kind, parents: not str(name).endswith("_version")}
        return compare_metadata(MigrationContext.configure(connection, opts=options), service.metadata)

    async with (
        service.open_store(f"sqlite:///{tmp_path}/new folder 100%/x.db") as database,
        database.read() as connection,
    ):
        assert await connection.run_sync(differences) == []
    assert (tmp_path / "new folder 100%/x.db").stat().st_mode & 0o777 == 0o600


async def test_a_database_from_a_later_release_is_left_alone(tmp_path):
    async with sidecar.open_store(f"sqlite:///{tmp_path}/x.db"):
        pass
    rows(tmp_path / "x.db", "UPDATE sidecar_version SET version_num = '999'")

    with pytest.raises(InputError, match="later release"):
        async with sidecar.open_store(f"sqlite:///{tmp_path}/x.db"):
            pass
    assert rows(tmp_path / "x.db", "SELECT * FROM sidecar_version") == [("999",)]


async def test_a_migration_keeps_the_data_and_one_that_fails_leaves_no_trace(tmp_path):
    def write(version, *statements):
        body = "".join(f"    op.execute({statement!r})\n" for statement in statements)
        before = str(version - 1) if version > 1 else None
        header = f"from alembic import op\nrevision = '{version}'\ndown_revision = {before!r}\n"
        (tmp_path / f"v{version}.py").write_text(f"{header}def upgrade():\n{body}")

    async def migrate():
        async with open_database(f"sqlite:///{tmp_path}/x.db", "test", tmp_path):
            pass

    write(1, "CREATE TABLE t (a)", "INSERT INTO t VALUES (1)")
    await migrate()
    write(2, "ALTER TABLE t ADD b DEFAULT 2")
    await migrate()
    write(3, "ALTER TABLE t ADD c", "NONSENSE")
    with pytest.raises(InputError, match="syntax error"):
        await migrate()

    assert rows(tmp_path / "x.db", "SELECT * FROM t, test_version") == [(1, 2, "2")]
