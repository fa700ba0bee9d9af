import asyncio
import hashlib
import json

import pytest
import rtoml
import tomlkit
from typer.testing import CliRunner

from perpro import SealingKey, ServiceError
from perpro._core.encoding import b64encode
from perpro._files.key_files import write_key_pair
from perpro_cli.main import app
from perpro_gateway.store import tables
from tests.federation import eventually, listed
from tests.gateway.driving import Job, start_body

MARKER = "a-marker-that-must-stay-secret"


def stored(live):
    """All that the gateway's database holds: its files, or else its rows."""
    if not live.postgres:
        return b"".join(path.read_bytes() for path in live.folder.glob("gateway.db*"))
    rows = [row for table in tables.metadata.tables for row in live.sql("gateway", f"SELECT * FROM {table}")]
    return b"".join(value if isinstance(value, bytes) else str(value).encode() for row in rows for value in row)


def spellings(text):
    """As it is, and in base64 at each offset."""
    return [text.encode(), *(b64encode(text.encode()[skip : skip + 21]).encode() for skip in range(3))]


async def without_secret(live):
    """The gateway then has no record key, and stores what one of an earlier release did."""
    path = live.folder / "gateway.toml"
    before, settings = path.read_text(), rtoml.load(path)
    for engine in settings["engines"].values():
        del engine["sidecar_secret_file"]
    path.write_text(tomlkit.dumps(settings))
    await live.start_gateway()
    path.write_text(before)


async def use_sealing_keys(live, *names, engine="jbpm"):
    home = live.folder / "engines" / engine
    for name in names:
        if not (home / f"{name}.jwk").exists():
            write_key_pair(SealingKey.generate(), home / f"{name}.jwk", home / f"{name}.pub.jwk")
    await live.stop(f"{engine}-sidecar")
    live.edit_trust({"engines": {engine: {"sealing_keys": [f"engines/{engine}/{name}.pub.jwk" for name in names]}}})
    await live.start_sidecar(engine, sealing_keys=[f"{name}.jwk" for name in names])

    async def is_reached():
        return (await live.call("GET", f"/engines/{engine}/sealing-keys")).status == 200

    await eventually(is_reached)


async def test_no_voucher_value_or_receipt_can_be_read_in_the_database(live, proxy):
    job, handed, seen = Job(live, "jbpm"), live.issue("billing-provider"), []

    async def look(request, forward):
        if request.method == "PUT" and "states" in request.path:
            seen.extend(live.sql("gateway", "SELECT id FROM given_values"))
            seen.append(stored(live))
        return await forward()

    proxy.tamper = look
    await job.start({"note": MARKER}, vouchers=[handed], idempotency_key="k")
    await job.complete(parcels=1, remark=MARKER)
    (_, in_flight), receipt = seen, (await job.history())[0].receipt
    body = json.dumps([{"note": MARKER}, [handed.token]], sort_keys=True).encode()
    secrets = (MARKER, job.voucher.token[-60:], handed.token[-60:], receipt[-60:], hashlib.sha256(body).hexdigest())

    for data in (in_flight, stored(live)):
        assert job.id.encode() in data
        assert [secret for secret in secrets if any(one in data for one in spellings(secret))] == []
    assert (await job.progress()).variables["note"] == MARKER


async def test_what_was_stored_without_a_key_stays_readable_and_is_sealed_later(live):
    await without_secret(live)
    job = Job(live, "jbpm")
    body, key = start_body("jbpm", variables={"note": MARKER}), {"Idempotency-Key": "k"}
    started = await live.call("POST", "/activations", job.voucher, json=body, headers=key)
    job.id = started.json["id"]
    await live.alter("gateway", f"""INSERT INTO given_values VALUES ('0', '{job.id}', '{{"x": "{MARKER}"}}', 0)""")
    assert ("Receipt" in started.headers, MARKER.encode() in stored(live)) == (False, True)
    with pytest.raises(ServiceError, match="keeps no history"):
        await job.history()

    await live.start_gateway(sweep_interval="1s")

    async def is_sealed():
        rows = [live.sql("gateway", f"SELECT * FROM {table}") for table in ("activations", "given_values")]
        return str(rows).count("sealed:") == 3

    await eventually(is_sealed)
    assert (await job.client.evidence(job.voucher, job.id))["entries"] == []
    assert (await live.call("POST", "/activations", job.voucher, json=body, headers=key)).json["id"] == job.id
    await job.client.abort(job.voucher, job.id)
    assert [(entry.number, entry.action) for entry in await job.history()] == [(1, "abort")]
    assert (await job.progress()).variables["note"] == MARKER


@pytest.mark.parametrize("store", [None])
async def test_records_outlive_a_sealing_key_and_a_lost_one_blocks_nothing(live):
    ended, running = [await Job(live, "jbpm").start({"note": MARKER}, idempotency_key=key) for key in "ab"]
    await ended.client.abort(ended.voucher, ended.id)

    await use_sealing_keys(live, "second", "sealing")
    assert len(await ended.history()) == 2
    await use_sealing_keys(live, "second")
    await live.start_gateway()
    assert len(await ended.history()) == 2

    await use_sealing_keys(live, "third")
    new = await Job(live, "jbpm").start()  # the gateway learns of the loss from this request
    await live.start_gateway()
    for fails in (ended.history(), ended.progress(), Job(live, "jbpm").start({"note": MARKER}, idempotency_key="a")):
        with pytest.raises(ServiceError, match=r"record_unreadable.*earlier sealing key"):
            await fails
    assert len(await listed(new.client.activations(new.voucher))) == 3
    assert (await running.client.abort(running.voucher, running.id)).state == "aborted"
    assert len(await new.history()) == 1

    await use_sealing_keys(live, "third", "second")
    for job in (ended, running):
        assert await job.outcomes() == [("start", "done", None), ("abort", "done", None)]
        assert (await job.progress()).variables["note"] == MARKER


@pytest.mark.parametrize("store", [None])
async def test_a_gateway_that_has_kept_histories_does_not_go_on_without(live):
    job = await Job(live, "jbpm").start()
    for engine in live.engines:
        (live.folder / f"engines/{engine}/gateway-secret").write_text("not-the-secret-that-the-sidecar-knows\n")
    await live.stop("gateway")
    await live.alter("gateway", "DELETE FROM record_keys WHERE engine = 'ruote'")
    await live.start_gateway()

    refused = await live.call("DELETE", f"/activations/{job.id}", job.voucher)
    never_kept = await live.call("POST", "/activations", live.issue(), json=start_body())

    assert (refused.status, "gateway_secret_hashes" in refused.json["detail"]) == (503, True)
    assert (never_kept.status, "Receipt" in never_kept.headers) == (201, False)


@pytest.mark.parametrize("store", [None])
async def test_a_backup_is_sealed_and_restores_the_history(live, tmp_path):
    job, config, backup = await Job(live, "jbpm").start({"note": MARKER}), live.folder / "gateway.toml", tmp_path / "b"
    await job.client.abort(job.voucher, job.id)
    before = await job.history()

    made = await asyncio.to_thread(CliRunner().invoke, app, ["backup", str(config), "--out", str(backup)])
    await live.stop("gateway")
    await live.alter("gateway", "DELETE FROM entries")
    restored = await asyncio.to_thread(CliRunner().invoke, app, ["restore", str(config), "--from", str(backup)])
    await live.start_gateway()

    assert (made.exit_code, restored.exit_code, MARKER.encode() in backup.read_bytes()) == (0, 0, False)
    assert (await job.history(), (await job.progress()).variables["note"]) == (before, MARKER)
