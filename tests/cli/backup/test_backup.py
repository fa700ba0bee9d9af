import asyncio
import shutil
import sqlite3
from contextlib import closing

import pytest

from perpro import SealingKey
from tests.federation import listed, replace_key
from tests.rollback import Site

RUOTE = "engines/ruote/sidecar.toml"


@pytest.fixture
async def site(fed, run):
    made = Site(fed)
    await made.start()
    yield made
    await made.close()


def sql(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


async def test_a_backup_under_load_is_one_private_file_with_all_that_was_acknowledged(site, run, fed):
    before = [await site.revoke() for _ in range(3)]
    await site.client.deliver(fed.credentials("manager"), site.good)

    report, *_ = await asyncio.gather(run.json(f"backup {RUOTE} --out copies/b.db"), *(site.revoke() for _ in range(9)))

    assert report == {"backups": [{"database": str(site.database), "file": "copies/b.db"}]}
    assert [(path.name, path.stat().st_mode & 0o777) for path in (fed.folder / "copies").iterdir()] == [("b.db", 0o600)]
    held = {one for (one,) in sql("copies/b.db", "SELECT voucher_id FROM revocations")}
    assert held >= {one.unverified.id for one in before}
    assert sql("copies/b.db", "SELECT count(*) FROM inbox") == [(1,)]


@pytest.mark.parametrize("lost", ["nothing", "the journals", "the database", "the database's content"])
async def test_a_restore_brings_back_what_was_revoked_since(site, run, fed, lost):
    before = await site.revoke()
    await site.client.deliver(fed.credentials("manager"), site.good)
    await run(f"backup {RUOTE} --out b.db")
    since = await site.revoke()
    await site.client.deliver(fed.credentials("manager"), fed.issue("clerk"))
    await site.stop()
    if lost == "the journals":
        site.lose_journals()
    elif lost == "the database":
        site.database.unlink()
    elif lost == "the database's content":
        site.database.write_text("ruined" * 999)

    report = await run.json(f"restore {RUOTE} --from b.db")

    await site.start()
    assert [await site.decide(one) for one in (before, since, site.good)] == ["revoked", "revoked", None]
    assert [item.voucher for item in await listed(site.client.inbox(fed.credentials("clerk")))] == [site.good]
    assert [one["voucher_id"] for one in report["put_back"]["revocations"]] == [since.unverified.id]
    assert site.database.stat().st_mode & 0o777 == 0o600
    kept = report["restored"][0]["kept"]
    if lost == "the database":
        assert kept is None
    elif lost == "the database's content":
        assert ((fed.folder / kept).read_text(), "could not be read" in report["notes"][0]) == ("ruined" * 999, True)
    else:
        assert sql(kept, "SELECT count(*) FROM inbox") == [(2,)]


async def test_a_backup_of_the_last_release_is_restored_and_left_as_it_was(site, run, fed):
    old, since = await site.write_first_version(fed.folder / "b.db"), await site.revoke()
    content = (fed.folder / "b.db").read_bytes()
    await site.stop()

    assert "Put back 1 revocation and 0 used approvals." in (await run(f"restore {RUOTE} --from b.db")).stdout

    await site.start()
    assert [await site.decide(one) for one in (old, since)] == ["revoked"] * 2
    assert (fed.folder / "b.db").read_bytes() == content


async def test_a_whole_federation(live, run):
    voucher, revoked = live.issue(), live.issue("clerk")
    kept = await live.client().start(voucher)
    await run("backup . --out ../all")
    await live.client().start(voucher)
    await live.client().revoke(revoked)
    for name in ("ruote-sidecar", "jbpm-sidecar"):
        await live.stop(name)

    assert "gateway.db: is in use" in (await run("restore . --from ../all", 2)).stderr
    assert list(live.folder.rglob("*.replaced-*")) == []
    await live.stop("gateway")
    assert len((await run.json("restore . --from ../all"))["restored"]) == 3

    for engine in ("ruote", "jbpm"):
        await live.start_sidecar(engine)
    await live.start_gateway()
    assert [one.id for one in await listed(live.client().activations(voucher))] == [kept.id]
    assert (await live.call("GET", "/activations", revoked)).problem == (403, "revoked")
    assert {path.stat().st_mode & 0o077 for path in (live.folder / "../all").glob("*.db")} == {0}
    assert (live.folder / "../all").stat().st_mode & 0o777 == 0o700


async def test_restoring_a_shared_file_for_one_engine_keeps_the_others_revocations(site, run, fed):
    shared = {"database": "sqlite:///../ruote/sidecar.db"}
    other = await fed.start_sidecar("jbpm", **shared)
    await run(f"backup {RUOTE} --out b.db")
    await other.revoke_all(fed.credentials("manager"))
    await fed.stop("jbpm-sidecar")
    await site.stop()

    await run(f"restore {RUOTE} --from b.db")

    assert len(await listed((await fed.start_sidecar("jbpm", **shared)).revocations(fed.credentials("manager")))) == 1


async def test_a_backup_is_known_by_the_sealing_keys_that_its_engine_has_had(site, run, fed):
    await site.perpro("backup", site.config, "--out", "ours.db")
    await site.stop()
    shutil.copy("ours.db", "theirs.db")
    sql("theirs.db", "UPDATE served_engines SET key = 'of another company'")
    replace_key(site.home / "sealing", SealingKey.generate())

    refusals = [
        await site.perpro("restore", site.config, "--from", one, status=2) for one in ("theirs.db", site.database)
    ]

    assert ["federation's" in refusals[0], "itself" in refusals[1]] == [True, True]
    await site.perpro("restore", site.config, "--from", "ours.db")


async def test_what_is_refused_changes_nothing(site, run, fed):
    await fed.start_sidecar("jbpm")
    for config, name in ((RUOTE, "b"), ("gateway.toml", "gateway-copy"), ("engines/jbpm/sidecar.toml", "jbpm")):
        await run(f"backup {config} --out {name}.db")
    assert "is in use" in (await run.json(f"restore {RUOTE} --from b.db", 2))["message"]
    await site.stop()
    content = (fed.folder / "b.db").read_bytes()
    (fed.folder / "cut.db").write_bytes(content[: len(content) // 2])
    (fed.folder / "holed.db").write_bytes(content[:8192] + bytes(4096) + content[12288:])
    (fed.folder / "empty.db").touch()
    sql(shutil.copy("b.db", "later.db"), "UPDATE sidecar_version SET version_num = '999'")
    (fed.folder / "engines/jbpm/sidecar.db").rename("moved")
    before = {path: path.read_bytes() for path in site.home.iterdir() if path.is_file()}

    for line, cause in {
        f"restore {RUOTE} --from cut.db": "cut.db: is damaged",
        f"restore {RUOTE} --from holed.db": "holed.db: is damaged",
        f"restore {RUOTE} --from trust.toml": "is not a SQLite database",
        f"restore {RUOTE} --from empty.db": "is not a database of perpro",
        f"restore {RUOTE} --from later.db": "later.db: was written by a later release",
        f"restore {RUOTE} --from gateway-copy.db": "is a gateway's database",
        f"restore {RUOTE} --from jbpm.db": "the sidecar of jbpm",
        f"restore {RUOTE} --from none.db": "none.db: No such file",
        f"restore {RUOTE} --from engines": "engines: is a folder",
        f"restore {RUOTE} --from b.db --accept-loss": "cannot go with --from",
        "restore gateway.toml --from b.db": "is a sidecar's database",
        "restore gateway.toml": "name a backup with --from",
        "restore . --from b.db": "is the backup of one service",
        f"backup {RUOTE} --out b.db": "already exists",
        "backup . --out all": "sidecar.db: does not exist",
        "backup principals --out all": "has no gateway.toml",
        "backup none.toml --out all": "cannot be read",
        f"backup {RUOTE} --out b.db/c": "b.db",
    }.items():
        assert cause in (await run.json(line, 2))["message"], line

    assert {path: path.read_bytes() for path in site.home.iterdir() if path.is_file()} == before
    assert ((fed.folder / "b.db").read_bytes(), (fed.folder / "all").exists()) == (content, False)
    assert list(fed.folder.rglob(".perpro-*")) == []
