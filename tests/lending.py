"""Lending one PostgreSQL database to test after test. Emptying it takes a quarter of the work of making another."""

import functools
from contextlib import contextmanager

import asyncpg

from tests.postgres import query

# Any change to a table, or to what hangs on one, writes to these catalogues. What initdb makes is numbered below 16384.
_SHAPE = """(
    SELECT md5(string_agg(part, ',' ORDER BY part)) FROM (
        SELECT concat(oid, ':', xmin) FROM pg_class WHERE oid >= 16384
        UNION ALL SELECT concat(attrelid, ':', xmin) FROM pg_attribute WHERE attrelid >= 16384
        UNION ALL SELECT concat(objid, ':', xmin) FROM pg_depend WHERE objid >= 16384
        UNION ALL SELECT concat(oid, ':', pg_sequence_last_value(oid)) FROM pg_class WHERE relkind = 'S'
        UNION ALL SELECT concat(setdatabase, ':', xmin) FROM pg_db_role_setting
    ) AS parts (part)
)"""
_OTHERS = "SELECT FROM pg_stat_activity WHERE datname = current_database() AND pid != pg_backend_pid()"

_spare = {}


@contextmanager
def lent_database(server, like):
    """The URL of a copy of `like`. If it comes back in another shape, or still in use, it is dropped."""
    url = _spare.pop((server, like), None) or server.new_database(like)
    restoring = _restoring(server, like)
    yield url
    try:
        query(url, restoring)
    except asyncpg.PostgresError:
        server.drop_database(url)
    else:
        _spare[server, like] = url


@functools.cache
def _restoring(server, like):
    """One statement, which puts back the rows of `like` or fails."""
    ((shape,),) = query(like, f"SELECT {_SHAPE}")
    steps = [f"ASSERT {_SHAPE} IS NOT DISTINCT FROM nullif('{shape or ''}', '')", f"ASSERT NOT EXISTS ({_OTHERS})"]
    for (table,) in query(like, "SELECT tablename FROM pg_tables WHERE schemaname = 'public'"):
        steps.append(f"DELETE FROM {table}")
        for (row,) in query(like, f"SELECT quote_literal(whole) FROM {table} AS whole"):
            steps.append(f"INSERT INTO {table} SELECT ({row}::{table}).*")
    return f"DO $$ BEGIN {'; '.join(steps)}; END $$"
