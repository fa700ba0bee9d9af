import asyncio
import threading
from unittest.mock import patch

import pytest

from perpro import SealingKey
from perpro._core import jose
from perpro_sidecar.concurrency import crypto_queue
from tests.federation import eventually, replace_key

REQUEST = {"engine": "ruote", "workflow": "billing", "action": "inspect"}


@pytest.fixture
def store():
    return None


@pytest.fixture
async def sidecar(fed, monkeypatch):
    monkeypatch.setattr(crypto_queue, "MAX_WAITING_PER_CALLER", 4)
    replace_key(fed.folder / "engines/ruote/sealing", SealingKey.generate("p256"))
    return await fed.start_sidecar()


@pytest.fixture
def gate():
    """Each seal that is opened waits for one release."""
    turns, decrypt = threading.Semaphore(0), jose.decrypt

    def held(*arguments):
        assert turns.acquire(timeout=10)
        return decrypt(*arguments)

    with patch.object(jose, "decrypt", held):
        yield turns


def ask(fed, sidecar, voucher):
    return asyncio.create_task(sidecar.verify(fed.credentials(voucher.unverified.subject), voucher, **REQUEST))


def new(fed, subject):
    return fed.delegate(fed.issue("manager"), subject)


async def test_a_known_chain_is_decided_while_a_slow_one_is_being_opened(fed, sidecar, gate):
    known = new(fed, "clerk")
    gate.release()
    assert await ask(fed, sidecar, known)

    slow = ask(fed, sidecar, new(fed, "clerk"))

    assert [bool(await ask(fed, sidecar, known)) for _ in range(5)] == [True] * 5
    assert not slow.done()
    gate.release()
    assert await slow


async def test_a_revocation_that_comes_while_a_chain_is_being_opened_holds_for_it(fed, sidecar, gate):
    voucher = new(fed, "clerk")
    slow = ask(fed, sidecar, voucher)

    await sidecar.revoke_id(fed.credentials("manager"), voucher.unverified.id)
    gate.release()

    assert (await slow).reason == "revoked"


async def test_a_flood_from_one_caller_is_shed_and_another_gets_the_next_turn(fed, sidecar, gate):
    flood = [ask(fed, sidecar, new(fed, "clerk")) for _ in range(5)]
    (shed,), _ = await asyncio.wait(flood, return_when=asyncio.FIRST_COMPLETED)
    other = ask(fed, sidecar, new(fed, "accountant"))
    await eventually(sidecar.is_ready)
    await asyncio.sleep(0.05)

    gate.release(2)

    assert (shed.result().reason, bool(await other)) == ("unavailable", True)
    assert sum(not task.done() for task in flood) >= 3
    gate.release(3)
    assert sum(map(bool, await asyncio.gather(*flood))) == 4
