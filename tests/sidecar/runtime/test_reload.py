import asyncio
import json
import shutil
from collections import Counter

import pytest

from perpro import Credentials, Denied, SealingKey, SigningKey, delegate, issue
from perpro._core.credentials import hash_secret
from perpro._files.key_files import write_public_key
from tests.federation import eventually

BILLING = {"engine": "ruote", "workflow": "billing"}


@pytest.fixture
def store():
    """Nothing here depends on the kind of database."""


def write_set(path, *keys, private=False):
    draft = path.with_suffix(".draft")
    draft.write_text(json.dumps({"keys": [key.to_jwk(private=private) for key in keys]}))
    draft.replace(path)


@pytest.mark.parametrize(
    ("removal", "reason"),
    [
        ({"principals": {"manager": {"keys": []}}}, "bad_signature"),
        ({"principals": {"clerk": {"secret_hash": []}}}, "bad_credentials"),
        ({"engines": {"ruote": {"workflows": {"billing": {"owners": ["globex-manager"]}}}}}, "untrusted_root"),
    ],
    ids=["key", "secret", "owner"],
)
async def test_a_removal_holds_for_the_very_next_requests(fed, decide, removal, reason):
    voucher = fed.issue("clerk")
    assert await decide(voucher) is None

    fed.edit_trust(removal)

    assert await asyncio.gather(*(decide(voucher) for _ in range(10))) == [reason] * 10


async def test_removing_the_sidecars_own_signing_key_is_no_bad_edit(fed, sidecar, decide):
    held, engine = fed.issue("ruote-engine"), fed.credentials("ruote-engine")
    signed = await sidecar.delegate(engine, held, subject="clerk")

    fed.edit_trust({"principals": {"ruote-engine": {"keys": []}}})

    assert await decide(signed) == "bad_signature"
    with pytest.raises(Denied):
        await sidecar.delegate(engine, held, subject="clerk")
    assert await decide(held, client=await fed.start_sidecar()) is None


async def test_deleting_a_principal_holds_despite_a_name_left_in_a_list_and_other_broken_files(fed, decide):
    voucher, path = fed.issue("clerk"), fed.folder / "trust.toml"
    (fed.folder / "engines/ruote/gateway-hashes").write_text("broken")

    path.write_text(path.read_text().replace("[principals.manager]", "[principals.successor]"))

    assert await decide(voucher) == "bad_signature"


async def test_emptying_a_key_set_removes_its_last_key(fed, decide):
    voucher = fed.issue("clerk")

    write_set(fed.folder / "principals/manager/key.pub.jwk")

    async def is_refused():
        return await decide(voucher) == "bad_signature"

    assert await eventually(is_refused)


async def test_a_bad_edit_is_told_once_and_mended_by_the_missing_file_alone(fed, decide, caplog):
    voucher = fed.issue("clerk")

    fed.edit_trust({"principals": {"manager": {"keys": ["later.jwk"]}}})
    assert [await decide(voucher) for _ in range(3)] == ["bad_signature"] * 3
    assert sum("principals.manager.keys" in record.getMessage() for record in caplog.records) == 1

    write_public_key(fed.key("manager"), fed.folder / "later.jwk")  # the trust file itself does not change

    async def is_in_force():
        return await decide(voucher) is None

    assert await eventually(is_in_force)


async def test_a_swapped_symlink_is_seen_as_a_mounted_secret_does_it(fed, decide):
    mount = fed.folder / "mount"
    for version in ("..1", "..2"):
        shutil.copytree(fed.folder, mount / version, ignore=shutil.ignore_patterns("mount", "*.db*"))
        fed.edit_trust({"principals": {"manager": {"keys": []}}})
    for name, target in (("..data", "..1"), *((n, f"..data/{n}") for n in ("trust.toml", "principals", "engines"))):
        (mount / name).symlink_to(target)
    mounted, voucher = await fed.start_sidecar(name="mounted", trust=str(mount / "trust.toml")), fed.issue("clerk")
    assert await decide(voucher, client=mounted) is None

    (mount / "..next").symlink_to("..2")
    (mount / "..next").replace(mount / "..data")

    assert await decide(voucher, client=mounted) == "bad_signature"


async def test_an_open_stream_does_not_outlast_its_credentials(fed, sidecar, decide):
    await sidecar.deliver(fed.credentials("manager"), fed.issue("clerk"))
    stream = sidecar.watch_inbox(fed.credentials("clerk"))
    await anext(stream)

    fed.edit_trust({"principals": {"clerk": {"secret_hash": []}}})

    with pytest.raises(Denied, match="Open the stream again"):
        await anext(stream)


async def test_each_kind_of_key_rotates_under_load_and_no_request_fails(fed, sidecar):
    private = fed.folder / "engines/ruote/sealing.jwk"
    old = {"signing": fed.key("manager"), "sealing": SealingKey.from_jwk(json.loads(private.read_text()))}
    old["secret"] = fed.credentials("clerk").secret
    new = {"signing": SigningKey.generate(), "sealing": SealingKey.generate(), "secret": "n" * 64}
    using, accountant = dict(old), fed.key("accountant")

    async def ask(signing, sealing, secret):
        root = issue(signing, issuer="manager", subject="accountant", **BILLING, actions=["get"], valid_for="1h")
        voucher = delegate(root, accountant, subject="clerk", sealing_key=sealing)
        return (await sidecar.verify(Credentials("clerk", secret), voucher, **BILLING, action="get")).reason

    async def load(counts):
        while True:
            outcome = await ask(**using)
            counts[outcome] += 1

    async def under_load():
        """Until each worker has begun and ended a request from here."""
        marks = [counts.total() + 2 for counts in each]

        async def have_all_passed():
            return all(counts.total() >= mark for counts, mark in zip(each, marks, strict=True))

        await eventually(have_all_passed)

    async def trust(*generations):
        names = [f"{id(keys)}" for keys in generations]
        for name, keys in zip(names, generations, strict=True):
            for kind in ("signing", "sealing"):
                write_set(fed.folder / f"{name}.{kind}", keys[kind])
        people = {
            "manager": {"keys": [f"{name}.signing" for name in names]},
            "clerk": {"secret_hash": [hash_secret(keys["secret"]) for keys in generations]},
        }
        fed.edit_trust({"principals": people, "engines": {"ruote": {"sealing_keys": [f"{n}.sealing" for n in names]}}})
        await under_load()

    each = [Counter() for _ in range(4)]
    workers = [asyncio.create_task(load(counts)) for counts in each]
    await under_load()
    write_set(private, old["sealing"], new["sealing"], private=True)
    await trust(old, new)
    await trust(new, old)
    using.update(new)
    await under_load()
    await trust(new)
    for worker in workers:
        worker.cancel()

    assert set(sum(each, Counter())) == {None}
    assert [await ask(**new | {kind: old[kind]}) for kind in old] == [
        "bad_signature",
        "broken_chain",
        "bad_credentials",
    ]
