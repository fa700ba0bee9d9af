"""Connecting providers, and changes that must hold at all of them."""

import asyncio
import json
import shutil
from pathlib import Path

import pytest

from perpro import SealingKey, SigningKey
from perpro._core.encoding import b64decode
from perpro._core.organisations import OrganisationKey
from perpro._files.cards import CardEngine, load_card, sign_card
from perpro_cli.organisation import publishing
from perpro_cli.organisation.folder import OrganisationFolder
from perpro_cli.organisation.members import Members


def up_to_date(result):
    return {one["provider"]: one["up_to_date"] for one in result["providers"]}


async def test_a_removal_that_misses_a_provider_says_so_and_can_be_repeated(run, connected, printco):
    swift = await connected("swift")
    await run("org allow ann --owner print@swift.example/flyers")
    at_printco, at_swift = printco.issue("ann", "dan"), swift.issue("ann", "dan")
    await swift.stop()

    missed = await run("org remove dan", status=2)

    assert "NOT at swift.example" in missed.stdout
    assert await printco.outcome(at_printco) == "bad_credentials"
    await swift.start()
    assert await swift.outcome(at_swift) == "allowed"
    assert up_to_date(await run.json("org status", status=2)) == {"printco.example": True, "swift.example": False}
    await run("org remove dan")
    assert await swift.outcome(at_swift) == "bad_credentials"
    await run("org status")


async def test_a_roster_says_nothing_of_another_provider(run, connected, printco, monkeypatch):
    swift = await connected("swift")
    await swift.admit("--allow-url https://hooks.example/swift")
    sent, sign = {}, publishing.sign_roster

    def noting(folder, provider, *args, **options):
        sent[provider.name] = sign(folder, provider, *args, **options)
        return sent[provider.name]

    monkeypatch.setattr(publishing, "sign_roster", noting)
    await run("org allow ann --owner print@swift.example/flyers --webhook swift.example=https://hooks.example/swift/a")

    seen = {name: b"".join(map(b64decode, token.split(".")[:2])).decode() for name, token in sent.items()}
    assert "swift" not in seen["printco.example"]
    assert "printco" not in seen["swift.example"]
    assert "hooks.example/swift/a" in seen["swift.example"]


async def test_a_change_that_a_provider_refuses_is_undone_everywhere(run, connected, printco):
    swift = await connected("swift")

    refused = await run("org add bob --public-key bob.pub.jwk --owner print@printco.example/payroll", status=2)

    assert "not admitted" in refused.stderr
    assert "bob" not in (await run("org list")).stdout
    assert await swift.outcome(swift.issue("bob", "bob")) == "bad_credentials"
    await run("org status")


async def test_too_much_that_was_asked_during_an_outage_does_not_hold_up_a_removal(run, printco):
    voucher = printco.issue("ann", "dan")
    await printco.stop()
    await run("org allow ann --owner print/payroll", status=2)
    await printco.start()

    removed = await run("org remove dan")

    assert "not in force: ann@northwind.example cannot own" in removed.stdout
    assert await printco.outcome(voucher) == "bad_credentials"


async def test_an_old_copy_of_the_folder_cannot_bring_a_leaver_back(run, printco):
    voucher = printco.issue("ann", "dan")
    shutil.copytree("northwind", "backup")
    await run("org remove dan")
    records = json.loads(Path("backup/organisation.json").read_text())
    Path("backup/organisation.json").write_text(json.dumps(records | {"serial": records["serial"] + 100}))

    for _ in range(2):
        assert "another copy" in (await run("org publish --org backup", status=2)).stdout

    assert await printco.outcome(voucher) == "bad_credentials"
    await run("org publish --org backup --overwrite")
    assert await printco.outcome(voucher) == "allowed"


async def test_commands_at_the_same_time_lose_no_change(run, printco):

    def add(name):
        with OrganisationFolder.locked(Path("northwind")) as folder:
            Members(folder).add(f"{name}@northwind.example", SigningKey.generate(), None, None)
            publishing.publish(folder)

    await asyncio.gather(*(asyncio.to_thread(add, name) for name in ("eve", "fay", "gus")))

    assert len((await run.json("org list"))["members"]) == 5
    await run("org status")


async def test_the_organisations_key_is_replaced_with_no_new_exchange(run, printco, monkeypatch):
    voucher = printco.issue("ann", "dan")
    shutil.copytree("northwind", "stolen")
    monkeypatch.setenv("PERPRO_KEY_PASSPHRASE", "correct horse")
    monkeypatch.setattr("perpro_cli.principal.new_keys._KDF_ROUNDS", 1)

    await run("org replace-key --passphrase")

    (key_file,) = Path("northwind").glob("organisation-*")
    assert "OPENSSH PRIVATE KEY" in key_file.read_text()
    assert await printco.outcome(voucher) == "allowed"
    assert "has been replaced" in (await run("org publish --org stolen --overwrite", status=2)).stdout
    monkeypatch.setenv("PERPRO_KEY_PASSPHRASE", "wrong")
    assert "passphrase is wrong" in (await run("org remove dan", status=2)).stderr
    assert "dan" in (await run("org list")).stdout
    await run("org status")


async def test_connecting_before_the_admission_can_be_made_good(run, printco):
    await run("provider expel northwind.example --provider printco")
    assert "has not admitted northwind.example" in (await run("org publish", status=2)).stdout
    await printco.admit()
    assert await printco.outcome(printco.issue("ann", "dan")) == "bad_credentials"
    await run("org status", status=2)

    await run("org publish")

    assert await printco.outcome(printco.issue("ann", "dan")) == "allowed"


async def test_a_provider_is_disconnected_only_once_it_has_no_members(run, printco):
    voucher = printco.issue("ann", "dan")
    await printco.stop()
    await run("org disconnect printco.example", status=2)
    await run("org status", status=2)
    await printco.start()

    await run("org publish")

    assert await printco.outcome(voucher) == "bad_credentials"
    assert (await run.json("org status"))["providers"] == []
    await run("org connect printco/card.jwt --yes")
    assert await printco.outcome(voucher) == "allowed"


def write_card(name, *engines):
    tables = {engine: CardEngine([SealingKey.generate()]) for engine in engines}
    card = sign_card(OrganisationKey(name, SigningKey.generate()), 1, "http://127.0.0.1:1" if engines else None, tables)
    Path("other.jwt").write_text(card.token)
    return card


@pytest.mark.parametrize(
    ("card", "cause"),
    [
        (("printco.example", "print@printco.example"), "does not descend"),
        (("northwind.example", "print@northwind.example"), "your own name"),
        (("customer.example",), "no provider"),
    ],
)
async def test_a_card_that_would_take_anothers_place_is_not_pinned(run, printco, card, cause):
    write_card(*card)

    assert cause in (await run("org connect other.jwt --yes", status=2)).stderr

    assert load_card("northwind/providers/printco.example.jwt").token == load_card("printco/card.jwt").token
    assert list(up_to_date(await run.json("org status"))) == ["printco.example"]


@pytest.mark.parametrize(("options", "typed"), [("", "n\n"), ("", ""), ("--fingerprint AAAA-AAAA --yes", "y\n")])
async def test_a_card_is_not_pinned_unless_its_fingerprint_is_confirmed(run, options, typed):
    card = write_card("swift.example", "print@swift.example")

    refused = await run(f"org connect other.jwt {options}", status=2, stdin=typed)

    assert card.signer.fingerprint in refused.stderr
    assert not Path("northwind/providers").exists()


async def test_a_providers_new_card_is_followed(run, printco):
    await run("provider replace-keys --provider printco --engine print")

    await run("org publish")

    assert load_card("northwind/providers/printco.example.jwt").token == load_card("printco/card.jwt").token


async def test_a_provider_admits_no_stranger_under_its_subcontractors_name(run, connected, printco):
    await connected("swift")
    await run("provider admit printco/card.jwt --provider swift --yes")
    await run("org connect swift/card.jwt --org printco --yes")
    write_card("swift.example")

    assert "someone else's key" in (await run("provider admit other.jwt --provider printco --yes", status=2)).stderr

    await run("provider admit swift/card.jwt --provider printco --yes")
