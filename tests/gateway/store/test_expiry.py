import asyncio
import sys
import time

import pytest

from perpro import OwnInstances, Uses
from perpro_gateway.processes import activations
from perpro_gateway.store import expiry
from perpro_gateway.store.entries import Entries
from perpro_gateway.store.expiry import Expiry
from perpro_gateway.store.sealing import Keyring
from perpro_gateway.store.tables import open_store
from tests.federation import eventually, listed
from tests.gateway.crowds import FIRST_START, crowd, id_of
from tests.gateway.driving import start_body

DAY = 86_400


def opened(fed):
    return open_store(fed.postgres or f"sqlite:///{fed.folder}/gateway.db")


async def test_replicas_remove_what_is_due_with_all_that_hangs_on_it_and_nothing_else(fed, monkeypatch):
    monkeypatch.setattr(expiry, "_BATCH", 7)
    monkeypatch.setattr(expiry, "_PAUSE", 0)
    told, observed, unreleased, elsewhere, with_history, recent = map(id_of, (1, 2, 3, 4, 5, 60))
    for statement in (
        *crowd(1, 60, "postgresql" if fed.postgres else "sqlite"),
        f"DELETE FROM entries WHERE id <> '{with_history}'",
        f"""UPDATE activations SET variables = '{{"a": "to be wiped"}}' WHERE id IN ('{told}', '{with_history}')""",
        f"UPDATE activations SET released = false, ended_at = NULL WHERE id = '{unreleased}'",
        f"UPDATE activations SET engine = 'jbpm' WHERE id = '{elsewhere}'",
        f"UPDATE activations SET ended_at = {int(time.time()) - DAY + 3_600} WHERE id = '{recent}'",
        f"INSERT INTO given_values VALUES ('g', '{told}', '{{}}', 0)",
        f"INSERT INTO approved_changes VALUES ('{told}', 1, 0)",
        f"""INSERT INTO observers (id, tenant, engine, workflow, activation_id, principal, url, ticket, ended, sequence,
                failures, due_at_ms)
            SELECT id, tenant, engine, workflow, id, 'clerk', '', '',
                CASE WHEN id = '{told}' THEN 'finished' END, 0, 0, 0
            FROM activations WHERE id IN ('{told}', '{observed}')""",
    ):
        await fed.alter("gateway", statement)

    def left(column, table):
        return {row[0] for row in fed.sql("gateway", f"SELECT {column} FROM {table}")}

    async with opened(fed) as one, opened(fed) as other:
        await asyncio.gather(*(Expiry(database, "ruote", DAY).sweep() for database in (one, other)))

        kept = {observed, unreleased, elsewhere, recent}
        assert left("id", "activations WHERE ref IS NOT NULL") == kept
        assert left("id", "activations WHERE ref IS NULL") == left("activation_id", "entries") == {with_history}
        assert left("activation_id", "origins") == (kept | {with_history}) - {recent}  # another tenant's has none
        assert left("activation_id", "observers") == {observed}
        assert left("activation_id", "given_values") == left("activation_id", "approved_changes") == set()
        if not fed.postgres:
            files = [path for path in fed.folder.glob("gateway.db*") if not path.name.endswith("shm")]
            assert await found_in(files, "to be wiped") is False

        await Entries(one, Keyring()).forget_old("ruote", int(time.time()) - FIRST_START - 30)
        assert left("id", "activations") == kept
        assert with_history not in left("activation_id", "origins") | left("activation_id", "entries")


async def found_in(files, text):
    """By another process, since closing a file here would end SQLite's locks on it."""
    script = "import sys; sys.exit(any(sys.argv[1].encode() in open(path, 'rb').read() for path in sys.argv[2:]) + 2)"
    process = await asyncio.create_subprocess_exec(sys.executable, "-S", "-c", script, text, *files)
    return {2: False, 3: True}[await process.wait()]


@pytest.mark.parametrize("store", [None])
async def test_an_expired_activation_is_gone_but_for_its_history_and_a_repeat_of_its_start_draws_again(
    live, monkeypatch
):
    monkeypatch.setattr(activations, "_WAIT_FOR_FIRST_RECORD", 0)
    client = live.client("clerk")
    voucher = live.issue("clerk", engine="jbpm", caveats=[OwnInstances(), Uses(2)])
    strangers = [
        live.issue("clerk", engine="jbpm", caveats=[OwnInstances()]),
        live.issue("clerk", engine="jbpm", issuer="globex-manager"),
    ]

    async def start_and_expire():
        path = f"/activations/{(await client.start(voucher, idempotency_key='k')).id}"
        await live.call("DELETE", path, voucher)

        async def is_gone():
            await live.alter("gateway", f"UPDATE activations SET ended_at = ended_at - {2 * DAY}")
            return (await live.call("GET", path, voucher)).status == 404

        await eventually(is_gone)
        return path

    await live.start_gateway(keep_finished="1d", sweep_interval="1s")
    first, second = await start_and_expire(), await start_and_expire()
    third = await live.call("POST", "/activations", voucher, json=start_body("jbpm"), headers={"Idempotency-Key": "k"})

    assert first != second
    assert third.problem == (403, "caveat_failed")
    assert await listed(client.activations(voucher)) == []
    for method, path in (("DELETE", first), ("GET", first.replace("activations", "progress"))):
        assert (await live.call(method, path, voucher)).problem == (404, "not_found")
    history = (await live.call("GET", f"{first}/history", voucher)).json["_embedded"]["entries"]
    assert [entry["action"] for entry in history] == ["start", "abort"]
    assert len((await live.call("GET", f"{first}/evidence", voucher)).json["entries"]) == 2
    for stranger in strangers:
        assert (await live.call("GET", f"{first}/history", stranger)).problem == (404, "not_found")
