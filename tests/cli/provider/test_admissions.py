import shutil
from pathlib import Path

import perpro
from perpro._files.cards import load_card

ADMIT = "provider admit northwind/card.jwt --provider printco"
EXPEL = "provider expel northwind.example --provider printco"
LIST = "provider list --provider printco"


def admission(folder="printco"):
    return perpro.load_trust(f"{folder}/trust.toml").admitted["northwind.example"]


async def test_admitting_again_adds_and_a_part_can_be_taken_back(serving):
    first = admission()

    await serving.run(f"{ADMIT} --yes --allow-url https://northwind.example/hooks/")
    assert (admission().id, admission().workflows) == (first.id, first.workflows)
    assert admission().urls == ("https://northwind.example/hooks/",)
    assert "has not been given" in (await serving.run(f"{EXPEL} --only-url https://northwind.example", 2)).output
    await serving.run(f"{EXPEL} --only-workflow print/flyers --only-url https://northwind.example/hooks")
    assert (admission().urls, await serving.start()) == ((), "untrusted_root")
    await serving.run(f"{ADMIT} --yes --workflow print@printco.example/flyers")
    assert await serving.start() == "allowed"


async def test_expelling_holds_at_once_and_a_new_admission_revives_no_roster(serving):
    await serving.run("enrol bob --trust printco/trust.toml --organisation northwind.example")

    assert "still has bob" in (await serving.run(EXPEL)).output
    assert await serving.start() == "bad_credentials"
    assert "is not admitted" in (await serving.run(EXPEL, 2)).output
    assert "will share the instances" in (await serving.run(f"{ADMIT} --yes --workflow print/flyers")).output
    assert await serving.start() == "bad_credentials"
    await serving.run("org publish --org northwind")
    assert await serving.start() == "allowed"


async def test_a_fault_elsewhere_in_the_file_does_not_hold_up_an_expulsion(serving):
    trust = Path("printco/trust.toml")
    trust.write_text(trust.read_text() + '\n[admitted."other.example"]\ntennant = "x"\n')

    assert "nothing is taken back" in (await serving.run(f"{EXPEL} --only-workflow print/flyers", 2)).output
    assert await serving.start() == "allowed"
    assert "tennant" in (await serving.run(EXPEL)).output
    assert await serving.start() == "bad_credentials"


async def test_the_list_shows_rosters_and_says_when_it_cannot(serving):
    trust = Path("printco/trust.toml")
    others = (f'[admitted."a{number}.example"]\nid = "x"\nkey = "{admission().key}"\n' for number in range(120))
    trust.write_text("\n".join([trust.read_text(), *others]))

    *_, other, northwind = (await serving.run.json(LIST))["organisations"]
    assert [(one["engine"], one["members"]) for one in northwind["rosters"]] == [("print@printco.example", 1)]
    assert other["rosters"][0]["serial"] is None
    assert "with 1 member, received" in (await serving.run(LIST)).output
    await serving.down()
    listed = (await serving.run(LIST, 2)).output
    assert "northwind.example" in listed
    assert "The rosters at print@printco.example are NOT known" in listed


async def test_the_pin_moves_to_a_newer_key_only_once_that_signs_the_roster(serving):
    first = admission().key
    shutil.copy("northwind/card.jwt", "old.jwt")
    await serving.down()
    await serving.run("org replace-key --org northwind", 2)
    await serving.run(f"{ADMIT} --yes")
    await serving.up()

    assert "earlier key stays pinned" in (await serving.run(f"{ADMIT} --yes")).output
    assert (admission().key, await serving.start()) == (first, "allowed")
    await serving.run("org publish --org northwind")
    await serving.run(f"{ADMIT} --yes")
    assert (admission().key, await serving.start()) == (load_card("northwind/card.jwt").signer.key, "allowed")
    assert "does not descend" in (await serving.run("provider admit old.jwt --provider printco --yes", 2)).output


async def test_what_is_refused_changes_nothing(site):
    await site.provider()
    for folder, name in {"northwind": "northwind", "twin": "northwind", "us": "printco", "b": "b", "c": "c"}.items():
        await site.run(f"org create {folder} --name {name}.example")
    await site.run("org create plain --name acme")
    await site.run("enrol x@b.example --trust printco/trust.toml --organisation acme")
    await site.run("enrol y --trust printco/trust.toml --organisation C.example")
    await site.run(f"{ADMIT} --fingerprint {load_card('northwind/card.jwt').signer.fingerprint.lower()}")
    before = site.files()

    for card, options, cause in [
        ("northwind", "", "compare the fingerprint first"),
        ("northwind", "--fingerprint AAAA", "another fingerprint"),
        ("northwind", "--yes --workflow flyers", "must be ENGINE/WORKFLOW"),
        ("northwind", "--yes --workflow print/posters", "has no workflow 'posters'"),
        ("northwind", "--yes --workflow print@b.example/flyers", "has no engine"),
        ("northwind", "--yes --allow-url https://a.example/../b", "--allow-url"),
        ("northwind", "--yes --tenant acme", "expel it first"),
        ("twin", "--yes", "admitted with another key"),
        ("us", "--yes", "your own name"),
        ("b", "--yes", "'x@b.example' in the tenant 'acme'"),
        ("plain", "--yes", "say so with --tenant acme"),
        ("c", "--yes", "differs only in case"),
        ("c", "--yes --tenant globex", "has no tenant 'globex'"),
        ("c", "--yes --tenant northwind.example", "is that of northwind.example"),
    ]:
        refused = await site.run(f"provider admit {card}/card.jwt --provider printco {options}", 2)
        assert cause in refused.output, options
    enrol = "--trust printco/trust.toml --organisation printco.example"
    assert "alone speaks for" in (await site.run(f"enrol ann@Northwind.example {enrol}", 2)).output
    assert site.files() == before
    await site.run("provider admit b/card.jwt --provider printco --tenant acme --yes")
    await site.run("provider admit printco/card.jwt --provider printco --yes")
    await site.run(f"enrol eve@printco.example {enrol}")
    await site.run("check-config printco")


async def test_an_adopted_federation_admits_to_an_old_tenant_and_is_listed_by_its_operators(site):
    await site.run(f"init old --port {site.ports.pop()}")
    await site.run("org create b --name b.example")
    assert "provider adopt" in (await site.run("provider admit b/card.jwt --provider old --yes", 2)).output
    await site.run("provider adopt old --name old.example")
    await site.up("old")
    await site.customer("old", "ruote/billing", "--tenant acme")

    both = "--as old/principals/operator --as old/principals/courier-operator"
    listed = await site.run.json(f"provider list --provider old {both}", 2)
    asked = await site.run("provider admit b/card.jwt --provider old --workflow ruote/engine-api", 2)

    assert admission("old").tenant == "acme"
    assert [one["engine"] for one in listed["organisations"][0]["rosters"]] == ["ruote", "courier"]
    assert list(listed["not_asked"]) == ["jbpm"]
    assert "the instances of EVERY tenant" in asked.output
