import json
import shutil
from pathlib import Path

import pytest

import perpro
from perpro import Credentials, GatewayClient
from perpro._files.cards import load_card

ENGINE = "print@printco.example"
REPLACE = "provider replace-keys --provider printco --engine print"


def on_card():
    engine = load_card("printco/card.jwt").engines[ENGINE]
    return [key.thumbprint for key in engine.sealing_keys], [key.thumbprint for key in engine.keys]


def signer():
    return perpro.load_signing_key("printco/principals/print/key.jwk")


async def is_known_at_sub(key):
    async with GatewayClient(load_card("sub/card.jwt").gateway, Credentials(ENGINE, key=key)) as gateway:
        try:
            return [item async for item in gateway.revocations()] == []
        except perpro.Denied:
            return False


async def test_a_new_engine_and_workflow_serve_after_a_restart(serving):
    await serving.run(f"provider add-engine --provider printco --engine post {await serving.engine('jbpm')}")
    await serving.run(
        "provider add-workflow --provider printco --engine print --workflow cards --definition ruote.json"
    )
    await serving.run("check-config printco")
    await serving.run("backup printco --out copy")
    await serving.up()
    await serving.run(
        "provider admit northwind/card.jwt --provider printco --yes --workflow post/flyers --workflow print/cards"
    )
    await serving.run("org allow ann --org northwind --owner post/flyers --owner print/cards")

    assert await serving.start(serving.voucher("post@printco.example")) == "allowed"
    assert await serving.start(serving.voucher(workflow="cards")) == "allowed"
    (listed,) = (await serving.run.json("provider list --provider printco"))["organisations"]
    assert [one["members"] for one in listed["rosters"]] == [1, 1]


async def test_a_refused_addition_changes_nothing(site):
    await site.provider()
    engine, before = f"add-engine {await site.engine()}", site.files()

    for line, cause in {
        f"{engine} --engine Print": "already an engine named 'print'",
        f"{engine} --engine post --definition jbpm.json": "jbpm.json: ",
        "add-workflow --engine print --workflow Flyers --definition ruote.json": "already a workflow",
        "add-workflow --engine post --workflow cards --definition ruote.json": "has no engine 'post'",
        "add-workflow --engine print --workflow cards --definition jbpm.json": "jbpm.json: ",
        "replace-keys --engine print --drop-old": "nothing is changed",
        "set-url http://printco.example": "https URL",
    }.items():
        assert cause in (await site.run(f"provider {line} --provider printco", 2)).output, line
        assert site.files() == before, line


async def test_new_keys_work_at_once_and_old_ones_until_they_are_dropped(serving):
    old, (sealing, signing) = serving.sealed(), on_card()

    await serving.run(f"{REPLACE} --prepare")
    assert on_card() == (sealing, signing)
    assert "is not finished" in (await serving.run(f"{REPLACE} --drop-old --yes", 2)).output
    await serving.run(REPLACE)
    assert (on_card()[0][1:], on_card()[1]) == (sealing, [signer().thumbprint, *signing])
    assert await serving.start(serving.sealed()) == await serving.start(old) == "allowed"
    await serving.run("check-config printco")
    await serving.run(f"{REPLACE} --drop-old", stdin="y\n")
    assert (await serving.start(serving.sealed()), await serving.start(old)) == ("allowed", "broken_chain")
    assert on_card()[1] == [signer().thumbprint]
    assert "keys" not in json.loads(Path("printco/engines/print/sealing.jwk").read_text())
    await serving.run("check-config printco")


async def test_the_card_waits_for_a_sidecar_that_runs_from_a_copy(site, monkeypatch):
    monkeypatch.setattr("perpro_cli.provider.engine_keys._PATIENCE", 0)
    await site.provider()
    shutil.copytree("printco", "cluster")
    await site.up("cluster")
    before = on_card()

    assert "does not have them" in (await site.run(REPLACE, 2)).output
    assert on_card() == before


async def test_the_engine_signs_with_a_new_key_only_once_its_subcontractor_has_it(site):
    await site.provider()
    await site.provider("sub")
    await site.up("sub")
    await site.run("provider admit printco/card.jwt --provider sub --yes")
    await site.run("org connect sub/card.jwt --org printco --yes")
    old = signer()
    await site.down("sub")

    assert "still signs with its old key" in (await site.run(REPLACE, 2)).output
    assert signer().thumbprint == old.thumbprint
    await site.up("sub")
    await site.run(REPLACE)
    assert on_card()[1] == [signer().thumbprint, old.thumbprint]
    assert [await is_known_at_sub(key) for key in (signer(), old)] == [True, True]
    await site.run(f"{REPLACE} --drop-old --yes")
    assert [await is_known_at_sub(key) for key in (signer(), old)] == [True, False]


async def test_the_secrets_hold_the_cards_and_admissions_and_not_the_organisations_key(site):
    await site.provider()
    await site.provider("sub")
    await site.run("provider admit sub/card.jwt --provider printco --workflow print/flyers --yes")
    await site.run("org connect sub/card.jwt --org printco --yes", 2)

    await site.run("secrets printco --engine print --out out")

    shipped, own = (perpro.load_trust(f"{folder}/trust.toml") for folder in ("out/perpro-trust", "printco"))
    text = b"".join(data for data in site.files("out").values() if data).decode()
    private = [*Path("printco").glob("organisation-*.jwk"), Path("printco/principals/operator/key.jwk")]
    assert (shipped.admitted, shipped.provider) == (own.admitted, own.provider)
    assert list(shipped.engines) == [ENGINE, "print@sub.example"]
    assert load_card("out/gateway-perpro/card.jwt").name == "printco.example"
    assert [json.loads(path.read_text())["d"] in text for path in private] == [False, False]
    assert Path("out/print-perpro/sealing.jwks").exists()


async def test_a_moved_gateway_is_followed_from_its_card(serving):
    url = load_card("printco/card.jwt").gateway.replace("127.0.0.1", "localhost")

    await serving.run(f"provider set-url {url} --provider printco")
    await serving.up()
    await serving.run("org publish --org northwind")

    assert load_card("northwind/providers/printco.example.jwt").gateway == url
    assert await serving.start() == "allowed"
    await serving.run("provider list --provider printco")


@pytest.mark.parametrize("change", ["replace-keys --engine ruote", "add-engine --engine post {}"])
async def test_an_adopted_folder_can_be_changed_too(site, change):
    await site.run(f"init old --port {site.ports.pop()}")
    await site.run("provider adopt old --name old.example")
    before, key = load_card("old/card.jwt"), Path("old/principals/ruote-engine/key.jwk").read_text()

    await site.run(f"provider {change.format(await site.engine())} --provider old")

    assert load_card("old/card.jwt").replaces(before)
    assert Path("old/principals/ruote-engine/key.jwk").read_text() == key
    await site.run("check-config old")
