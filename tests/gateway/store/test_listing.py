"""What a page holds, and that neither it nor the gateway's tidying costs more as finished activations pile up."""

import itertools
import sqlite3
import time
from contextlib import closing
from dataclasses import replace

from perpro import State
from perpro_gateway.store.entries import Entries
from perpro_gateway.store.expiry import Expiry
from perpro_gateway.store.listing import Pages, Position, Selection
from perpro_gateway.store.plain_rows import seal_plain_rows
from perpro_gateway.store.sealing import Keyring
from perpro_gateway.store.tables import FINAL, open_store
from tests.gateway.crowds import FIRST_START, SCOPE, counting_steps, crowd, id_of
from tests.pgbouncer import on_every_store

NAMED = [id_of(number) for number in range(1, 300, 7)]
VOUCHERS = {
    "any": (None, []),
    "department": (None, ["department"]),
    "team": (None, ["team"]),
    "team of the department": (None, ["department", "team"]),
    "named": (NAMED, []),
    "named, of the team": (NAMED, ["team"]),
}


def selections(size):
    middle = Position(FIRST_START + size - 100)
    newest_first = [
        Selection(),
        Selection(frozenset({State.ABORTED})),
        Selection(frozenset({State.FAILED, State.PAUSED})),
        Selection(FINAL, above=middle),
        Selection(frozenset({State.COMPLETED}), below=Position(FIRST_START + 151, id_of(151))),
        Selection(above=middle, below=Position(middle.started_at + 5)),
    ]
    return [*newest_first, *(replace(one, is_oldest_first=True) for one in newest_first)]


@on_every_store
async def test_a_page_holds_the_first_of_those_that_the_voucher_reaches_and_the_filter_fits(fed):
    for statement in (
        *crowd(1, 400, "postgresql" if fed.postgres else "sqlite"),
        f"UPDATE activations SET ref = NULL WHERE id IN ('{id_of(8)}', '{id_of(399)}')",
        f"UPDATE activations SET workflow = 'payroll' WHERE id IN ('{id_of(15)}', '{id_of(199)}')",
        f"DELETE FROM origins WHERE origin = 'department' AND activation_id = '{id_of(198)}'",
    ):
        await fed.alter("gateway", statement)
    visible = "tenant = 'northwind' AND workflow = 'billing' AND ref IS NOT NULL"
    rows = sorted(fed.sql("gateway", f"SELECT started_at, id, state FROM activations WHERE {visible}"))
    marked = set(fed.sql("gateway", "SELECT activation_id, origin FROM origins"))

    async with open_store(fed.postgres or f"sqlite:///{fed.folder}/gateway.db") as database:
        for (named, marks), asked in itertools.product(VOUCHERS.values(), selections(400)):
            expected = [
                (started_at, its_id, state)
                for started_at, its_id, state in (rows if asked.is_oldest_first else reversed(rows))
                if state in asked.states and asked.above < (started_at, its_id) < asked.below
                if (named is None or its_id in named) and all((its_id, mark) in marked for mark in marks)
            ]
            found = await Pages(database, SCOPE, named, marks).first(11, asked)
            assert [one[:3] for one in found] == expected[:11], (marks, named, asked)
        assert await Pages(database, SCOPE, [], []).first(11, Selection()) == []


async def test_the_work_does_not_grow_with_the_number_of_finished_activations(tmp_path):
    path, long_ago = tmp_path / "gateway.db", int(time.time()) - FIRST_START + 60

    def add(first, last):
        with closing(sqlite3.connect(path)) as connection, connection:
            for statement in crowd(first, last):
                connection.execute(statement)

    async def steps_at(size):
        with counting_steps() as work:
            async with open_store(f"sqlite:///{path}") as database:
                return {name: await work.of(job) for name, job in jobs(database, size)}

    def jobs(database, size):
        yield "sealing", seal_plain_rows(database, "ruote", None)
        yield "forgetting", Entries(database, Keyring()).forget_old("ruote", long_ago)
        yield "expiring", Expiry(database, "ruote", long_ago).sweep()
        yield "oldest entry", Entries(database, Keyring()).oldest("jbpm")
        for (name, voucher), (number, asked) in itertools.product(VOUCHERS.items(), enumerate(selections(size))):
            yield (name, number), Pages(database, SCOPE, *voucher).first(11, asked)

    async with open_store(f"sqlite:///{path}"):
        add(1, 400)
    few = await steps_at(400)
    add(401, 5_000)
    many = await steps_at(5_000)

    assert all(few.values())
    assert {name: (few[name], steps) for name, steps in many.items() if steps > few[name] + 500} == {}
