"""Where a mock engine sends a voucher, and what it proves its name with."""

import json
from contextlib import aclosing

import pytest

from perpro import Credentials, InputError, SigningKey
from perpro._files.settings import check_settings
from perpro_engines.gateways import Gateways
from perpro_engines.outsourcing import Outsourcing, OutsourcingConfig
from tests.companies import Company, make_provider

OWN = Credentials("print@printco.example", "secret")
STEPS = {"check": {"action": "inspect", "engine": "ruote", "workflow": "billing", "activation": "job"}}


def write_key(folder, key):
    (folder / "key.jwk").write_text(json.dumps(key.to_jwk(private=True)))


@pytest.mark.parametrize("has_key", [False, True])
async def test_another_companys_engine_is_never_called_at_our_own_gateway(tmp_path, has_key):
    write_key(tmp_path, SigningKey.generate())
    (tmp_path / "trust.toml").write_text("")
    files = (tmp_path / "key.jwk", tmp_path / "trust.toml") if has_key else (None, None)

    async with aclosing(Gateways("http://127.0.0.1:1", OWN, *files)) as gateways:
        assert gateways.client_for("fold@printco.example") is gateways.client_for("older")
        with pytest.raises(InputError, match=r"no gateway is known for the engine 'ship@courier\.example'"):
            gateways.client_for("ship@courier.example")


async def test_a_card_does_not_take_an_engine_of_our_own(fed, tmp_path):
    make_provider(fed, gateway="http://127.0.0.1:2")
    (trust := tmp_path / "ours.toml").write_text(f"connected = ['{fed.folder}/card.jwt']\n[engines.ruote]\n")

    async with aclosing(
        Gateways("http://127.0.0.1:1", OWN, fed.folder / "principals/clerk/key.jwk", trust)
    ) as gateways:
        assert gateways.client_for("ruote") is gateways.client_for("fold@printco.example")
        assert gateways.client_for("ruote") is not gateways.client_for("jbpm")


def test_cards_are_not_followed_with_a_secret():
    table = {"sidecar": "127.0.0.1:1", "principal": "a", "secret_file": "s", "trust": "t", "steps": STEPS}
    with pytest.raises(InputError, match="trust needs key_file"):
        check_settings(table, OutsourcingConfig, "engine.toml")


async def test_a_process_goes_on_with_a_new_key_and_outlasts_a_damaged_key_file(fed, tmp_path):
    acme = Company(fed, make_provider(fed)).admit().add("ann", owns=["ruote/billing"]).add("orders")
    await fed.start_all()
    await acme.publish()
    job = await acme.client("ann").start(acme.issue("ann", "ann"))
    variables = {"perpro_vouchers": [acme.issue("ann", "orders", ["inspect"]).token]}
    write_key(tmp_path, acme.keys[acme["orders"]])
    (tmp_path / "secret").write_text("unused")
    table = {"gateway": f"http://{fed.addresses['gateway']}", "sidecar": fed.addresses["ruote-sidecar"], "steps": STEPS}
    table |= {"principal": acme["orders"], "secret_file": "secret", "key_file": "key.jwk"}
    outsourcing = Outsourcing(check_settings(table, OutsourcingConfig, tmp_path / "engine.toml"))

    async def state():
        return (await outsourcing.run("check", {"job": job.id}, variables, "process", "visit"))["state"]

    try:
        assert await state() == "active"
        await acme.add("orders").publish()
        assert await state() == "denied"
        write_key(tmp_path, acme.keys[acme["orders"]])
        assert await state() == "active"
        (tmp_path / "key.jwk").write_text("{")
        assert await state() == "active"
    finally:
        await outsourcing.close()
