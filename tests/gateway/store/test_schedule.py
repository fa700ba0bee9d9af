import asyncio
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest
import sqlalchemy as sa

from perpro._service.database import open_database
from perpro_gateway.store import tables
from perpro_gateway.store.schedule import LEFT_OUT, UNTOLD, Pace, Schedule, now_ms
from perpro_gateway.store.tables import activations, observers, open_store
from perpro_gateway.store.turns import Turns

HOUR, DAY = 3_600, 86_400


def row(name, **columns):
    scope = {"tenant": "acme", "engine": "ruote", "workflow": "billing"}
    plain = {"started_at": 1, "request_digest": "", "steps": [], "variables": {}, "released": False}
    return {"id": name, "ref": f"ref-{name}", "state": "active", **scope, **plain, **columns}


@pytest.fixture
async def database(tmp_path, store):
    async with open_store(store or f"sqlite:///{tmp_path}/gateway.db") as opened:
        yield opened


async def fill(database, rows):
    async with database.write() as connection:
        await connection.execute(activations.insert(), rows)


@pytest.mark.parametrize(
    ("facts", "still_for", "is_urgent", "pause"),
    [
        ({}, 10, False, 30),
        ({}, HOUR, False, HOUR / 2),
        ({}, 30 * DAY, False, DAY),
        ({"mark": UNTOLD}, DAY, False, 30),
        ({"mark": LEFT_OUT}, DAY, True, 30),
        ({"mark": LEFT_OUT, "is_observed": True}, DAY, True, 2),
        ({"is_observed": True}, 1, True, 2),
        ({"is_observed": True}, 40, True, 20),
        ({"is_observed": True}, 150, False, 5),
        ({"is_observed": True}, DAY, False, 30),
        ({"state": "pending"}, 0, True, 0.2),
        ({"state": "completed"}, DAY, True, 30),
        ({"ref": None, "state": "pending"}, 0, True, 30),
        ({"is_urgent": True, "has_failed": True}, 8, True, 2),
        ({"has_failed": True}, HOUR, False, HOUR / 2),
    ],
)
def test_the_pause_after_a_look(monkeypatch, facts, still_for, is_urgent, pause):
    monkeypatch.setattr("perpro_gateway.store.schedule.now_ms", lambda: still_for * 1000)
    usual = {"ref": "r", "state": "active", "mark": "", "is_observed": False, "is_urgent": False, "has_failed": False}
    seen = SimpleNamespace(**usual | facts, stirred_at_ms=0)

    assert Pace().after_look(seen, has_failed=seen.has_failed) == (is_urgent, pause)


async def test_each_look_and_turn_goes_to_one_replica_and_news_during_a_look_brings_another(database):
    await fill(database, [row(f"{n:02}", is_urgent=True) for n in range(20)])
    await fill(database, [row("theirs", engine="jbpm", ref="ref-00", is_urgent=True)])
    schedule, turns = Schedule(database, "ruote", Pace()), Turns(database, "ruote", ("news",))

    batches = await asyncio.gather(*(schedule.take(7, urgent=True) for _ in range(4)))
    looks = [look for batch in batches for look in batch]
    await schedule.hurry_refs(["ref-00", "unknown"])
    await schedule.settle(dict.fromkeys(looks, False))
    news = (await turns.read())["news"]
    winners = [turn for turn in await asyncio.gather(*(turns.take(news) for _ in range(4))) if turn]

    assert sorted(look.activation_id for look in looks) == [f"{n:02}" for n in range(20)]
    assert [look.activation_id for look in await schedule.take(20, urgent=True)] == ["00"]
    assert (await schedule.agenda()).routine_at_ms > now_ms(HOUR)
    assert len(winners) == 1
    await turns.store((winners[0], winners[0]._replace(cursor="later")))
    await turns.store((winners[0], winners[0]._replace(cursor="from a slower replica")))
    assert (await turns.read())["news"].cursor == "later"


async def test_news_does_not_hurry_an_instance_whose_look_fails(database):
    await fill(database, [row("unreadable", is_urgent=True)])
    schedule = Schedule(database, "ruote", Pace(unobserved=HOUR))
    looks = await schedule.take(1, urgent=True)

    await schedule.hurry_refs(["ref-unreadable"])
    await schedule.settle(dict.fromkeys(looks, True))
    await schedule.hurry_refs(["ref-unreadable"])
    await schedule.note_glances({}, ["unreadable"])

    assert now_ms(HOUR / 2) < (await schedule.agenda()).urgent_at_ms <= now_ms(HOUR)


async def test_a_round_gives_each_live_activation_once_even_where_refs_repeat(database):
    await fill(database, [row(str(n), ref="same ref" if n < 4 else f"ref-{n}") for n in range(7)])
    await fill(database, [row("ended", state="aborted"), row("unconfirmed", ref=None), row("theirs", engine="jbpm")])
    schedule, ids, cursor = Schedule(database, "ruote", Pace()), [], None

    while cursor != "":
        seen, cursor = await schedule.live(cursor or "", 2)
        ids += [one.id for one in seen]

    assert sorted(ids) == list("0123456")


@pytest.mark.parametrize("store", ["sqlite"], indirect=True)
async def test_nothing_that_repeats_does_more_work_with_more_waiting(database, monkeypatch):
    """Counted in steps of SQLite's virtual machine."""
    schedule, steps = Schedule(database, "ruote", Pace()), []

    async def through_the_pool(*arguments):
        return None

    monkeypatch.setattr("perpro._service.sqlite.Sqlite.look_up", through_the_pool)

    async def work(first, count):
        names = [f"{n:05}" for n in range(first, first + count)]
        await fill(database, [row(name) for name in names])
        async with database.write() as connection:
            theirs = {"tenant": "acme", "engine": "ruote", "workflow": "billing", "principal": "", "url": ""}
            idle = {"ticket": "", "sequence": 0, "failures": 0, "due_at_ms": 0, **theirs}
            await connection.execute(observers.insert(), [{"id": n, "activation_id": n, **idle} for n in names])
            driver = (await connection.get_raw_connection()).driver_connection
            await driver.set_progress_handler(lambda: steps.append(None), 10)
        steps.clear()
        await schedule.agenda()
        await schedule.bring_forward()
        await schedule.live("", 5)
        await schedule.observed("", 5)
        await schedule.hurry_refs([f"ref-{names[0]}"])
        await schedule.hurry_observed(names[1])
        await schedule.note_glances({names[2]: "a"}, [names[3]])
        looks = [*await schedule.take(9, urgent=True), *await schedule.take(1, urgent=False, latest_first=True)]
        await schedule.settle(dict.fromkeys(looks, False))
        assert len(looks) == 5
        return len(steps)

    few, many = await work(0, 10), await work(10, 2_000)

    assert 50 < many < 1.5 * few


async def test_an_upgrade_puts_what_was_being_followed_on_the_schedule(tmp_path, postgres):
    for path in sorted((Path(tables.__file__).parents[1] / "migrations").glob("v00[1-4]*.py")):
        shutil.copy(path, tmp_path)
    states = {"a": ("pending", "FALSE"), "b": ("active", "FALSE"), "c": ("aborted", "FALSE"), "d": ("aborted", "TRUE")}
    for url in (f"sqlite:///{tmp_path}/gateway.db", postgres.new_database()):
        async with open_database(url, "gateway", tmp_path) as database, database.write() as connection:
            for name, (state, released) in states.items():
                values = f"'{name}', 't', 'ruote', 'w', 7, NULL, '', 'r', '{state}', '[]', '{{}}', {released}, 9, NULL"
                await connection.execute(sa.text(f"INSERT INTO activations VALUES ({values})"))
            await connection.execute(sa.text("INSERT INTO origins VALUES ('b', 'mark')"))

        async with open_store(url) as database:
            schedule = Schedule(database, "ruote", Pace())
            urgent, routine = await schedule.take(9, urgent=True), await schedule.take(9, urgent=False)
            async with database.read() as connection:
                ends = (
                    await connection.execute(sa.text("SELECT id, ended_at FROM activations WHERE ended_at > 0"))
                ).all()
                copies = (await connection.execute(sa.text("SELECT started_at, state FROM origins"))).all()

        assert [sorted(look.activation_id for look in looks) for looks in (urgent, routine)] == [["a", "c"], ["b"]]
        assert (ends, copies) == ([("d", 9)], [(7, "active")])
