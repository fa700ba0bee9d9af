import asyncio
import time

import pytest
import sqlalchemy as sa

from perpro import Denied, SigningKey
from perpro._core.proofs import make_proof, read_proof
from perpro._service import shared_writes
from perpro._service.database import DatabaseError
from perpro._service.shared_writes import SharedWrites
from perpro._service.spent import Spent
from perpro_gateway.store.tables import open_store, spent
from tests.pgbouncer import on_every_store


class Disk:
    """Each write lasts until the test ends it."""

    def __init__(self):
        self.begun, self.endings = asyncio.Queue(), asyncio.Queue()
        self.writes = SharedWrites(self.write)

    async def write(self, jobs):
        self.begun.put_nowait([job.asked for job in jobs])
        if isinstance(ending := await self.endings.get(), Exception):
            raise ending
        return ending

    async def ask(self, *names):
        callers = [asyncio.create_task(self.writes.ask(name)) for name in names]
        await asyncio.sleep(0)
        return callers


async def test_callers_share_a_write_and_not_their_fates():
    disk, refusal = Disk(), LookupError()
    (lone,) = await disk.ask("lone")
    assert await disk.begun.get() == ["lone"]
    early, late, refused, served = await disk.ask("leaves early", "leaves late", "refused", "served")
    early.cancel()

    disk.endings.put_nowait(DatabaseError())
    assert await disk.begun.get() == ["leaves late", "refused", "served"]
    assert not served.done()
    late.cancel()
    disk.endings.put_nowait([1, refusal, 3])

    assert (await served, refused.exception(), type(lone.exception())) == (3, refusal, DatabaseError)


async def test_a_write_waits_for_company_only_after_a_crowd(monkeypatch):
    for name in ("_GATHERING", "_CROWD_LINGERS"):
        monkeypatch.setattr(shared_writes, name, 3_600)
    disk = Disk()

    for names in ("a", "b", "cd", "e", "fghij"):
        disk.endings.put_nowait(names)
        assert await asyncio.gather(*await disk.ask(*names)) == await disk.begun.get()

    (gathering,) = await disk.ask("k")
    await asyncio.wait([gathering], timeout=0.02)
    assert disk.begun.empty()


async def test_nobody_waits_for_ever_behind_a_write_that_hangs(monkeypatch):
    disk = Disk()
    (first,) = await disk.ask("first")
    await disk.begun.get()

    monkeypatch.setattr(shared_writes, "_PATIENCE", 0)
    with pytest.raises(DatabaseError, match="in time"):
        await disk.writes.ask("given up")
    monkeypatch.undo()

    await disk.ask("next")
    for _ in range(2):
        disk.endings.put_nowait([True])
    assert (await first, await disk.begun.get()) == (True, ["next"])


@on_every_store
async def test_of_a_crowd_at_two_replicas_one_spends_each_proof_and_only_old_ones_are_forgotten(store, tmp_path):
    key, url = SigningKey.generate(), store or f"sqlite:///{tmp_path}/gateway.db"
    proofs = [read_proof(make_proof(key, "GET", "http://gateway.example/", "", time.time())) for _ in range(101)]

    async def winners(replica, some):
        outcomes = await asyncio.gather(*map(replica.spend_proof, some), return_exceptions=True)
        assert {type(outcome) for outcome in outcomes} <= {type(None), Denied}
        return [proofs.index(proof) for proof, outcome in zip(some, outcomes, strict=True) if outcome is None]

    async with open_store(url) as one, open_store(url) as other:
        here, there = Spent(one, spent), Spent(other, spent)
        assert await winners(here, [proofs[n] for n in (0, 1, 0, 2, 1)]) == [0, 1, 2]
        ours, theirs = await asyncio.gather(winners(here, proofs * 2), winners(there, proofs[::-1]))
        assert sorted(ours + theirs) == list(range(3, 101))

        async with one.write() as connection:
            old = [{"id": f"old {n}", "forget_at": int(time.time()) - 1} for n in range(1_600)]
            await connection.execute(spent.insert(), [*old, {"id": "an approval", "forget_at": None}])
        await asyncio.gather(here.forget_old(), there.forget_old())

        async with one.read() as connection:
            assert await connection.scalar(sa.select(sa.func.count()).select_from(spent)) == 102
        assert await winners(there, proofs) == []
