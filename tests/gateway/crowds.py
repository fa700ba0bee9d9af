"""Many activations, written straight into a gateway's database, and a count of the work that SQLite does on them."""

import sqlite3
from contextlib import contextmanager
from unittest.mock import patch

from perpro_gateway.store.tables import Scope

SCOPE = Scope("northwind", "ruote", "billing")
FIRST_START = 1_700_000_000


def id_of(number):
    return f"{(FIRST_START + number) * 1_000_000:014x}{number:018x}"


def crowd(first, last, dialect="sqlite"):
    """Statements that add finished activations, one a second, each with an entry and the mark `department`.

    The first 200 also have the mark `team`. Every other one of those was aborted, as are all that belong to a second
    tenant, which has every tenth.
    """
    start = f"({FIRST_START} + CAST(n AS BIGINT))"
    numbers = f"WITH RECURSIVE numbers(n) AS (SELECT {first} UNION ALL SELECT n + 1 FROM numbers WHERE n < {last})"
    is_new = f"started_at BETWEEN {FIRST_START + first} AND {FIRST_START + last}"
    its_id = f"printf('%014x%018x', {start} * 1000000, n)"
    if dialect == "postgresql":
        its_id = f"lpad(to_hex({start} * 1000000), 14, '0') || lpad(to_hex(n), 18, '0')"
    return [
        f"""{numbers} INSERT INTO activations (id, tenant, engine, workflow, started_at, request_digest, ref, state,
                steps, variables, released, kept_from, ended_at)
            SELECT {its_id}, CASE WHEN n % 10 = 0 THEN 'globex' ELSE 'northwind' END, 'ruote', 'billing', {start}, '',
                'ref', CASE WHEN n % 10 = 0 OR (n <= 200 AND n % 2 = 0) THEN 'aborted' ELSE 'completed' END,
                '[]', '"sealed:"', true, {start}, {start} FROM numbers""",
        f"""INSERT INTO origins (activation_id, origin, state, started_at)
            SELECT id, name, state, started_at FROM activations, (SELECT 'department' AS name UNION SELECT 'team') AS m
            WHERE {is_new} AND tenant = 'northwind' AND (name = 'department' OR started_at <= {FIRST_START + 200})""",
        f"""INSERT INTO entries (id, activation_id, engine, seq, action, presenter, had_no_effect, size, content)
            SELECT id, id, engine, 1, 'start', 'clerk', false, 0, '' FROM activations WHERE {is_new}""",
    ]


class Work:
    steps = 0

    def note(self):
        self.steps += 1

    async def of(self, call):
        """The steps that awaiting it takes."""
        before = self.steps
        await call
        return self.steps - before


@contextmanager
def counting_steps():
    """Those of SQLite's virtual machine, on every connection that is opened within the block."""
    work, connect = Work(), sqlite3.connect

    def counted(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.set_progress_handler(work.note, 1)
        return connection

    with patch.object(sqlite3, "connect", counted), patch.object(sqlite3.dbapi2, "connect", counted):
        yield work
