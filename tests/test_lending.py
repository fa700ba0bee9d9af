import asyncpg
import pytest

from tests.lending import lent_database
from tests.postgres import query


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE revocation_serial SET last = 7",
        "INSERT INTO journal_marks VALUES ('a')",
        "DROP TABLE journal_marks",
        "ALTER TABLE journal_marks RENAME id TO other",
        "CREATE TABLE extra ()",
    ],
)
def test_a_test_leaves_nothing_to_the_next(postgres, migrated, change):
    with lent_database(postgres, migrated) as url:
        query(url, change)

    with lent_database(postgres, migrated) as url:
        found = "SELECT last, (SELECT count(id) FROM journal_marks), to_regclass('extra') FROM revocation_serial"
        assert query(url, found) == [(0, 0, None)]


async def test_a_database_that_is_still_in_use_is_not_lent_again(postgres, migrated):
    with lent_database(postgres, migrated) as first:
        straggler = await asyncpg.connect(first)

    with lent_database(postgres, migrated) as second:
        assert second != first
    straggler.terminate()
