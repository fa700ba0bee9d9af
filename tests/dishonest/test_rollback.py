"""A database that goes back in time allows nothing that was taken back."""

import shutil
import sqlite3
import subprocess
from contextlib import closing

import pytest

from perpro import Condition, Denied, FourEyes, InputError, SealingKey, sign_approval
from perpro_cli.federation.sample import write_sample
from perpro_sidecar.store import journal, rollbacks
from perpro_sidecar.store.approved_values import Record
from tests.federation import SCENARIO, eventually, listed, replace_key
from tests.rollback import Site

on_sqlite = pytest.mark.parametrize("store", [None])
LARGE = FourEyes(["complete"], ["accountant"], unless=[Condition("amount", at_most=100)])


@pytest.fixture
async def site(fed, request):
    made = Site(fed, request.getfixturevalue("postgres") if fed.postgres else None)
    await made.start()
    yield made
    await made.close()


@pytest.fixture
def short_pages(monkeypatch):
    """So that a few writes need several pages and marks."""
    monkeypatch.setattr(journal, "_PAGE", 400)
    monkeypatch.setattr(rollbacks, "_MARK_EVERY", 3)


@on_sqlite
async def test_a_plain_copy_of_the_live_file_holds_every_acknowledged_revocation(site):
    revoked = await site.revoke()
    copy = site.copy()
    await site.stop()
    site.put_back(copy)
    site.lose_journals()
    await site.start()

    assert (await site.decide(revoked), await site.decide(site.good)) == ("revoked", None)


@on_sqlite
async def test_a_plain_copy_that_a_long_reader_left_incomplete_is_noticed(site):
    with closing(sqlite3.connect(site.database, isolation_level=None)) as reader:
        reader.execute("BEGIN")
        reader.execute("SELECT * FROM revocations").fetchall()
        revoked = await site.revoke()
        copy = site.copy()

    await site.go_back(copy)

    await site.is_stopped_until_restored(revoked)


async def test_an_older_database_allows_nothing_until_the_revocations_are_put_back(site, fed):
    before = await site.revoke()
    copy = site.copy()
    since, cut_off = await site.revoke(), fed.issue("accountant")
    await site.client.revoke_all(fed.credentials("manager"), subject="accountant")
    listing = await listed(site.client.revocations(fed.credentials("manager")))

    await site.go_back(copy)

    for call in (
        site.client.renew(fed.credentials("clerk"), since),
        site.client.introspect(fed.credentials("clerk"), since),
        listed(site.client.revocations(fed.credentials("manager"))),
    ):
        with pytest.raises(Denied, match="gone back in time"):
            await call
    report = await site.is_stopped_until_restored(before, since, cut_off)
    assert [one["voucher_id"] for one in report["put_back"]["revocations"]] == [since.unverified.id, None]
    assert await listed(site.client.revocations(fed.credentials("manager"))) == listing
    await site.stop()
    await site.start()
    assert (await site.decide(since), await site.decide(site.good)) == ("revoked", None)


async def test_an_accepted_loss_is_named_and_stays_accepted(site):
    copy = site.copy()
    lost = await site.revoke()
    await site.go_back(copy)

    said = await site.perpro("restore", site.config, "--accept-loss")

    assert f"no longer revoked: the voucher {lost.unverified.id} from manager to clerk" in said
    await eventually(site.client.is_ready)
    await site.stop()
    await site.start()
    assert await site.decide(lost) is None
    await site.client.revoke(site.fed.credentials("manager"), lost)
    assert await site.decide(lost) == "revoked"


async def test_a_rollback_under_a_running_sidecar(site):
    copy = site.copy()
    revoked = await site.revoke()

    site.put_back(copy)

    await site.stops()
    await site.is_stopped_until_restored(revoked)


async def test_new_writes_of_a_replica_that_knows_nothing_do_not_hide_it_and_that_replica_stops_too(site, fed):
    copy = site.copy()
    revoked = await site.revoke()
    await site.stop()
    site.put_back(copy)
    other = await site.start_elsewhere()
    later = [await site.revoke(other) for _ in range(3)]

    await site.start()

    await site.stops(other)
    await site.is_stopped_until_restored(revoked, *later)
    await eventually(other.is_ready)
    assert await site.decide(revoked, other) == "revoked"


async def test_a_replica_remembers_what_another_acknowledged(site, fed):
    copy = site.copy()
    revoked = await site.revoke(await fed.start_sidecar(name="other", journal="elsewhere"))
    await site.has_in_journals(revoked)
    await fed.stop("other")

    await site.go_back(copy)

    await site.is_stopped_until_restored(revoked)


async def test_engines_that_share_a_database_each_answer_for_their_own(site, fed):
    shared = {} if fed.postgres else {"database": "sqlite:///../ruote/sidecar.db"}
    copy = site.copy()
    revoked = await site.revoke()
    await site.go_back(copy)

    assert await (await fed.start_sidecar("jbpm", **shared)).is_ready()
    await site.is_stopped_until_restored(revoked)


async def test_a_long_journal_is_compared_from_the_last_mark_that_the_database_knows(short_pages, site, fed):
    async def has_marks(count):
        return fed.sql("sidecar", "SELECT count(*) FROM journal_marks")[0][0] > count

    before = [await site.revoke() for _ in range(8)]
    await eventually(lambda: has_marks(1))
    copy, marks = site.copy(), fed.sql("sidecar", "SELECT count(*) FROM journal_marks")[0][0]
    since = [await site.revoke() for _ in range(12)]
    await eventually(lambda: has_marks(marks + 1))

    await site.go_back(copy)

    report = await site.is_stopped_until_restored(*before, *since)
    assert [one["voucher_id"] for one in report["put_back"]["revocations"]] == [one.unverified.id for one in since]


@on_sqlite
async def test_the_whole_folder_put_back(site, fed, tmp_path):
    await site.stop()
    shutil.copytree(fed.folder, tmp_path / "earlier")
    await site.start()
    revoked = await site.revoke()
    await site.stop()

    shutil.rmtree(fed.folder)
    shutil.copytree(tmp_path / "earlier", fed.folder)
    await site.start()

    await site.is_stopped_until_restored(revoked)


@on_sqlite
@pytest.mark.parametrize("change", ["a new key, while it runs", "a journal setting", "another journal setting"])
async def test_the_whole_folder_put_back_after_a_change_finds_the_journal(site, fed, tmp_path, change):
    if "journal" in change:
        await site.stop()
        if "another" in change:
            site.set_journal(tmp_path / "first-disk")
            await site.start()
            await site.stop()
            site.lose_journals()
        shutil.copytree(site.home, tmp_path / "copy")
        site.set_journal(tmp_path / "other-disk")
        await site.start()
    else:
        replace_key(site.home / "sealing", key := SealingKey.generate())

        async def is_noted():
            return (key.thumbprint,) in fed.sql("sidecar", "SELECT key FROM served_engines")

        await eventually(is_noted)
        subprocess.run(["cp", "-a", site.home, tmp_path / "copy"], check=True)  # noqa: ASYNC221
    revoked = await site.revoke()
    await site.stop()

    shutil.rmtree(site.home)
    shutil.copytree(tmp_path / "copy", site.home)
    await site.start()

    await site.is_stopped_until_restored(revoked)


@on_sqlite
async def test_a_new_federation_in_the_folder_of_an_old_one_is_no_rollback(site, fed):
    await site.revoke()
    await site.stop()

    shutil.rmtree(fed.folder)
    write_sample(fed.folder, SCENARIO, 8080)
    await site.start()

    assert await site.decide(fed.issue("clerk")) is None


@on_sqlite
@pytest.mark.parametrize("main_file", ["deleted", "older"])
@pytest.mark.parametrize("companions", ["deleted", "stale"])
async def test_what_a_killed_sidecar_left_is_tampered_with(site, main_file, companions):
    copy = site.copy()
    revoked = await site.revoke()
    await site.client.deliver(site.fed.credentials("manager"), site.good)
    left = {path: path.read_bytes() for path in site.home.glob("sidecar.db-*")}
    await site.stop()

    site.database.unlink()
    if main_file == "older":
        site.put_back(copy)
    for path in left if companions == "stale" else ():
        path.write_bytes(left[path])
    await site.start()

    assert len(left) == 2
    await site.is_stopped_until_restored(revoked)


@on_sqlite
async def test_a_file_that_is_swapped_under_a_running_sidecar_takes_no_write_and_needs_a_restart(site):
    copy = site.copy()
    revoked = await site.revoke()

    copy.replace(site.database)

    with pytest.raises(Denied, match="unavailable"):
        await site.revoke()
    await site.stops()
    assert "replaced or deleted" in (await site.verify(site.good)).message
    await site.stop()
    await site.start()
    await site.is_stopped_until_restored(revoked)


async def test_a_crash_before_the_journal_or_within_a_line_is_no_rollback(site):
    copy = site.copy()
    first, second = await site.revoke(), await site.revoke()
    await site.stop()
    torn, behind = site.journals
    torn.write_bytes(torn.read_bytes().partition(second.unverified.id.encode())[0])
    behind.write_bytes(behind.read_bytes()[:7])

    await site.start()

    assert await site.decide(site.good) is None
    third = await site.revoke()
    await site.go_back(copy)
    behind.unlink()
    await site.is_stopped_until_restored(first, second, third)


@on_sqlite
async def test_a_damaged_line_is_passed_over_and_told(site):
    revoked = await site.revoke()
    await site.stop()
    path = site.journals[0]
    path.write_bytes(path.read_bytes().replace(b'"revocation","0', b'"revocation","1'))

    await site.start()

    assert (await site.decide(revoked), await site.decide(site.good)) == ("revoked", None)
    assert f"{path} has damaged lines" in await site.perpro("restore", site.config)


@on_sqlite
async def test_a_database_of_the_last_release_is_taken_into_a_new_journal(site, fed):
    await site.stop()
    site.lose_journals()
    revoked = await site.write_first_version(site.database)

    await site.start()

    assert (await site.decide(revoked), await site.decide(site.good)) == ("revoked", None)
    await site.stop()
    site.database.unlink()
    await site.start()
    await site.is_stopped_until_restored(revoked)


async def test_what_no_journal_takes_is_in_force_but_not_acknowledged(site, fed, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    copy, voucher = site.copy(), fed.issue("clerk")
    with monkeypatch.context() as patched:
        patched.setattr(journal.Journal, "append", full)
        with pytest.raises(Denied, match="journal cannot be written"):
            await site.client.revoke(fed.credentials("manager"), voucher)
        assert (await site.decide(voucher), await site.decide(site.good)) == ("revoked", None)

    await site.client.revoke(fed.credentials("manager"), voucher)
    await site.go_back(copy)
    await site.is_stopped_until_restored(voucher)


async def test_a_journal_setting_that_is_added_after_a_rollback_does_not_hide_it(site, tmp_path, monkeypatch):
    copy, revoked = site.copy(), await site.revoke()
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "new-container"))
    site.set_journal(tmp_path / "other-disk")

    await site.go_back(copy)

    await site.is_stopped_until_restored(revoked)


async def test_an_earlier_journal_does_not_stand_in_for_the_configured_one(site, tmp_path, monkeypatch):
    append = journal.Journal.append

    def full_on_the_other_disk(self, *arguments):
        if "other-disk" in self.path.parts:
            raise OSError(28, "No space left on device")
        append(self, *arguments)

    site.set_journal(tmp_path / "other-disk")
    await site.stop()
    await site.start()
    monkeypatch.setattr(journal.Journal, "append", full_on_the_other_disk)

    with pytest.raises(Denied, match="journal cannot be written"):
        await site.revoke()


@on_sqlite
async def test_a_second_database_in_the_folder_with_a_journal_of_its_own_raises_no_alarm(site, fed, tmp_path):
    await site.revoke()
    own = {"database": "sqlite:///second.db", "journal": str(tmp_path / "second")}
    await site.revoke(second := await fed.start_sidecar(name="second", **own))
    await site.stop()
    await site.start()

    assert [await site.decide(site.good), await site.decide(site.good, second)] == [None, None]


@on_sqlite
async def test_a_journals_place_can_go_to_another_sidecar_once_it_is_deleted(site, fed, tmp_path):
    for disk in ("first-disk", "other-disk"):
        site.set_journal(tmp_path / disk)
        await site.stop()
        await site.start()
    await site.stop()
    (tmp_path / "first-disk/ruote.journal").unlink()

    own = {"database": "sqlite:///second.db", "journal": str(tmp_path / "first-disk")}
    await site.revoke(second := await fed.start_sidecar(name="second", **own))
    await site.start()

    assert [await site.decide(site.good), await site.decide(site.good, second)] == [None, None]


async def test_with_nowhere_to_write_a_rollback_is_noticed_while_it_runs(site):
    await site.stop()
    for path in site.journals:
        path.unlink()
        path.mkdir()
    await site.start()
    copy = site.copy()
    revoked = await site.revoke()
    for path in site.journals:
        path.rmdir()

    site.put_back(copy)

    await site.stops()
    assert "No journal of ruote is here" in (await site.is_stopped_until_restored(revoked))["notes"][0]


@on_sqlite
@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"perpro journal 2\n", "later release"), (b"a letter", "not a perpro journal"), (None, "cannot be opened")],
)
async def test_a_journal_that_cannot_be_used_stops_the_start_and_is_left_alone(fed, tmp_path, content, cause):
    path = tmp_path / "ruote.journal"
    path.mkdir() if content is None else path.write_bytes(content)

    with pytest.raises(InputError, match=f"ruote.journal: .*{cause}"):
        await fed.start_sidecar(journal=str(tmp_path))

    assert content is None or path.read_bytes() == content


@on_sqlite
async def test_a_journal_is_private_and_holds_no_voucher(site):
    revoked = await site.revoke()

    assert [path.stat().st_mode & 0o777 for path in site.journals] == [0o600] * 2
    assert [revoked.token.split(".")[1] in path.read_text() for path in site.journals] == [False] * 2


class Payment:
    """A task of one instance, which needs an approval when its amount is large."""

    def __init__(self, site):
        self.site, self.fed, self.voucher = site, site.fed, site.fed.issue("clerk", caveats=[LARGE])

    async def send(self, variables, client=None, **options):
        asked = {"action": "complete", "instance": "i1", "variables": variables, **options}
        return await self.site.verify(self.voucher, client, **asked)

    async def approved(self, variables, name, client=None):
        """Gives what sends it once more."""
        await self.send(variables, client, approval_id=name)
        (item,) = await listed((client or self.site.client).inbox(self.fed.credentials("accountant")))
        approvals = [sign_approval(item.approval_request, self.fed.key("accountant"), approver="accountant")]
        assert (await self.send(variables, client, approval_id=name, approvals=approvals)).allowed
        return lambda: self.send(variables, approval_id=name, approvals=approvals)


async def test_a_used_approval_and_the_values_that_it_guards_are_put_back(site, fed):
    payment, copy = Payment(site), site.copy()
    again = await payment.approved({"amount": 500, "iban": "A"}, "r1")
    await payment.approved({"amount": 500, "iban": "B"}, "r2")
    records = fed.sql("sidecar", "SELECT * FROM approved_values")

    site.put_back(copy)

    assert (await again()).reason == "unavailable"
    await site.stops()
    assert len((await site.is_stopped_until_restored())["put_back"]["approvals"]) == 2
    assert fed.sql("sidecar", "SELECT * FROM approved_values") == records
    assert "used up" in (await again()).message
    assert (await payment.send({"amount": 5, "iban": "C"})).reason == "approval_required"


async def test_values_approved_after_the_rollback_stay_guarded_along_with_the_lost_ones(site, fed):
    payment, copy = Payment(site), site.copy()
    await payment.approved({"amount": 500, "iban": "A"}, "r1")
    await site.stop()
    site.put_back(copy)
    other = await site.start_elsewhere()
    await payment.approved({"amount": 500, "payee": "P"}, "r2", other)
    await site.start()

    await site.is_stopped_until_restored()

    ((text,),) = fed.sql("sidecar", "SELECT record FROM approved_values")
    (seen,) = Record.model_validate_json(text).seen
    assert {name: value is not None for name, value in seen.values.items()} == {
        "amount": True,
        "iban": False,
        "payee": False,
    }
