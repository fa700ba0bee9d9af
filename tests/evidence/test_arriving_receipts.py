"""A provider answers with a receipt that would expose nothing, and the caller hears of it at once."""

import json
import shlex
import time
from pathlib import Path

import pytest

import perpro
from perpro import Credentials, GatewayClient, ServiceError, SigningKey
from perpro._core.derived_keys import receipt_key_of
from perpro._core.receipts import ReceiptSigner, certify
from perpro_gateway.guard.exchanges import Exchange
from tests.evidence.dispute import claims_of


@pytest.fixture
def answering(monkeypatch):
    """Has the real gateway pass each receipt through a function on its way out."""
    end = Exchange.end

    def swap(change):
        async def ending(*arguments):
            return (receipt := await end(*arguments)) and change(receipt)

        monkeypatch.setattr(Exchange, "end", ending)

    return swap


def rewriting(key, **changes):
    def change(receipt):
        engine, own = (claims := claims_of(receipt) | changes)["iss"], SigningKey.generate()
        return ReceiptSigner(engine, own, certify(own, engine, key, time.time())).receipt(claims)

    return change


async def test_the_library_hands_out_no_receipt_for_another_request(online, answering, caplog):
    async def refused():
        caplog.clear()
        with pytest.raises(ServiceError) as refusal:
            await client.resume(voucher, job.id)
        return refusal.value.receipt, [one.getMessage() for one in caplog.records if one.name == "perpro"]

    url, voucher, key = f"http://{online.addresses['gateway']}", online.issue(), SigningKey.generate()
    client = online.closing(GatewayClient(url, Credentials("manager", key=online.key("manager"))))
    job = await client.start(voucher, idempotency_key="é")
    assert job.receipt
    assert (await client.start(voucher, idempotency_key="é")).receipt == job.receipt
    first, warnings = await refused()
    assert (claims_of(first)["outcome"], warnings) == ("refused", [])

    for change, cause in (
        (lambda _: first, "another request than the one that was sent"),
        (lambda _: job.receipt, "a request to start"),
        (lambda receipt: receipt[:-12] + "A" * 12, "changed or damaged"),
        (rewriting(key, activation="0" * 32), "another activation"),
        (rewriting(key, iss="jbpm"), "another engine"),
        (rewriting(key, presenter="clerk"), "a request by 'clerk'"),
    ):
        answering(change)
        receipt, (warning,) = await refused()
        assert (receipt, cause in warning) == (None, True), warning
    answering(rewriting(key, outcome="done"))
    receipt, (warning,) = await refused()
    assert (claims_of(receipt)["outcome"], "the status 409" in warning) == ("done", True)
    answering(lambda _: job.receipt)
    assert (await client.start(voucher, idempotency_key="another")).receipt is None


async def test_a_call_warns_of_a_worthless_receipt_and_still_succeeds(site, answering):
    async def start(change):
        answering(change)
        body = shlex.quote(json.dumps({"engine": "print", "workflow": "flyers"}))
        result = await site.run(f"call POST /activations --as ann --voucher ann.voucher --data {body}")
        assert "id" in json.loads(result.stdout)
        return result.stderr, len(list(Path("ann/receipts").glob("*.jwt")))

    await site.provider()
    await site.up()
    await site.run("org create northwind --name northwind.example")
    await site.run("provider admit northwind/card.jwt --provider printco --workflow print/flyers --yes")
    await site.run("org connect printco/card.jwt --org northwind --yes")
    await site.run("org join ann --name ann --from northwind/joining.json")
    await site.run("org add ann --org northwind --public-key ann/key.pub.jwk --owner print/flyers")
    await site.run(
        "issue --as ann --to ann --engine print --workflow flyers --for 1h --actions start --out ann.voucher"
    )
    (sealing,) = (path for path in Path("printco/engines/print").glob("sealing*.jwk") if ".pub" not in path.name)
    key = receipt_key_of(perpro.load_sealing_key(sealing))

    for change, words, kept in (
        (lambda _: None, "Warning: The provider gave no receipt", 0),
        (rewriting(key, activation="../x"), "for another activation, '../x'. It is not kept.", 0),
        (rewriting(key, outcome="refused"), "the status 201, and its receipt has the outcome refused", 1),
        (rewriting(SigningKey.generate()), "a key that is not on the provider's card", 2),
    ):
        said, count = await start(change)
        assert (words in said, count) == (True, kept), said
    await site.run("provider replace-keys --provider printco --engine print")
    await site.up()
    pinned = Path("ann/membership.json").read_text()
    assert await start(lambda receipt: receipt) == ("", 3)
    assert Path("ann/membership.json").read_text() != pinned


async def test_with_no_card_a_receipt_is_missed_once_there_has_been_one(online, run, answering):
    Path("all.voucher").write_text(online.issue().token)
    body = shlex.quote(json.dumps({"engine": "ruote", "workflow": "billing"}))

    for change, is_missed in ((lambda _: None, False), (lambda receipt: receipt, False), (lambda _: None, True)):
        answering(change)
        said = (await run(f"call POST /activations --as principals/manager --voucher all.voucher --data {body}")).stderr
        assert ("gave no receipt" in said, bool(said)) == (is_missed, is_missed)
