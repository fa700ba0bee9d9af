"""A prepared statement does what an ordinary one does, and fails as one does."""

import asyncio
import sqlite3
from contextlib import closing
from decimal import Decimal

import pytest
import sqlalchemy as sa

from perpro._service import database as databases
from perpro._service.database import DatabaseError, DatabaseReplaced
from perpro._service.prepared import Prepared
from perpro_gateway.store.tables import given_values, open_store
from tests.pgbouncer import on_every_store
from tests.postgres import query
from tests.sdk.test_pooler import counting

_column = given_values.c
ONE = Prepared(given_values.select().where(_column.id == sa.bindparam("id"), _column.activation_id == "a").limit(5))
SOME = Prepared(
    sa.select(_column.id, (_column.in_flight_until > 1).label("is_late"))
    .where(_column.id.in_(sa.bindparam("ids")), _column.activation_id.in_(["a", "b"]))
    .order_by(_column.id)
)
VALUES = {"n": Decimal("0.1000000000000000000001"), "s": "é%s"}
ROW = {"id": sa.bindparam("name"), "activation_id": "a", "variables": sa.text("'{}'"), "in_flight_until": 1}
ADD = Prepared(given_values.insert().values(ROW).returning(_column.id))
REMOVE = Prepared(given_values.delete().where(_column.id.in_(sa.bindparam("ids"))))


async def add(database, name, number=1):
    async with database.write() as connection:
        row = {"id": name, "activation_id": "a", "variables": VALUES, "in_flight_until": number}
        await connection.execute(given_values.insert(), row)


@on_every_store
async def test_it_finds_what_a_read_finds_and_each_write_at_once(store, tmp_path):
    async with open_store(store or f"sqlite:///{tmp_path}/x.db") as database:
        assert await database.look_up(ONE, id="x") == []
        await add(database, "x")
        await add(database, "y", 2**40)

        for lookup, values in [
            (ONE, {"id": "x"}),
            (ONE, {"id": "x' OR ''='"}),
            (SOME, {"ids": ["y", "x", "z"]}),
            (SOME, {"ids": []}),
        ]:
            async with database.read() as connection:
                expected = [row._asdict() for row in await connection.execute(lookup.source, values)]
            for rows in await asyncio.gather(*(database.look_up(lookup, **values) for _ in range(4))):
                assert repr([row._asdict() for row in rows]) == repr(expected)
        with pytest.raises(DatabaseError, match="nowhere"):
            await database.look_up(Prepared(sa.select(sa.table("nowhere", sa.column("a")))))
        assert (await database.look_up(ONE, id="y"))[0].variables == VALUES

        assert await asyncio.gather(*(database.write_alone(ADD, name=name) for name in "pq")) == [[("p",)], [("q",)]]
        with pytest.raises(DatabaseError, match=r"(?i)unique"):
            await database.write_alone(ADD, name="p")
        assert await database.write_alone(REMOVE, ids=["x", "q"]) == []
        assert await database.look_up(SOME, ids=list("pqxy")) == [("p", False), ("y", True)]


async def test_on_sqlite_it_leaves_waiting_to_a_thread_and_notices_a_replaced_file(tmp_path):
    path = tmp_path / "x.db"
    async with open_store(f"sqlite:///{path}") as database:
        await add(database, "x")
        await database._backend.engine.dispose()  # noqa: SLF001 (an open connection keeps the other from its lock)
        with closing(sqlite3.connect(path)) as other:
            other.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
            waiting = asyncio.create_task(database.look_up(ONE, id="x"))
            await asyncio.sleep(0)
            assert not waiting.done()
        assert len(await waiting) == 1

        path.unlink()
        with pytest.raises(DatabaseReplaced):
            await database.look_up(ONE, id="x")


@pytest.mark.parametrize("store", ["postgres"], indirect=True)
async def test_on_postgres_it_takes_one_round_trip_and_outlives_its_connection(store, postgres, monkeypatch):
    direct = postgres.url(store.rpartition("/")[2])
    others = "datname = current_database() AND pid != pg_backend_pid()"
    async with counting(direct) as (url, trips), open_store(url) as database:
        await database.write_alone(ADD, name="x")
        found = await database.look_up(ONE, id="x")
        trips.clear()
        assert await database.look_up(ONE, id="x") == found
        assert len(trips) == 1

        # The event loop stands still meanwhile, so the lookup is the first to learn of it.
        query(direct, f"SELECT pg_terminate_backend(pid, 30000) FROM pg_stat_activity WHERE {others}")
        assert await database.look_up(ONE, id="x") == found
        durability = sa.func.current_setting("synchronous_commit")
        assert await database.write_alone(Prepared(sa.select(durability))) == [("on",)]  # the server's own is off
        assert await database.write_alone(Prepared(sa.select(durability))) == [("on",)]

        async with database.write() as connection:
            await connection.exec_driver_sql("LOCK TABLE given_values")
            with monkeypatch.context() as patched:
                patched.setattr(databases, "_READ_PATIENCE", 0.05)
                late = await asyncio.gather(*(database.look_up(ONE, id="x") for _ in range(3)), return_exceptions=True)
        assert [type(error) for error in late] == [DatabaseError] * 3
        assert await database.look_up(ONE, id="x") == found


@pytest.mark.parametrize("store", ["postgres"], indirect=True)
@pytest.mark.parametrize("more", ["", "&connection_limit=2"])
async def test_the_settings_in_the_url_hold_for_it(store, more):
    async with open_store(f"{store}?options=-c%20work_mem%3D5MB{more}") as database:
        assert await database.look_up(Prepared(sa.select(sa.func.current_setting("work_mem")))) == [("5MB",)]
