"""A mock engine's outsourcing steps, under vouchers with totals."""

from perpro import Budget, OwnInstances
from perpro._files.settings import check_settings
from perpro_engines.outsourcing import Outsourcing, OutsourcingConfig

TARGET = {"engine": "ruote", "workflow": "billing", "activation": "job"}
STEPS = {"order": {"action": "start", **TARGET, "send": ["amount"]}, "check": {"action": "inspect", **TARGET}}


async def test_a_step_that_is_tried_again_draws_once_and_one_beyond_the_budget_goes_to_a_person(live):
    voucher = live.issue("clerk", ["start", "inspect"], caveats=[Budget("amount", 100), OwnInstances()])
    others = await live.client("clerk").start(live.issue("clerk"))
    table = {"gateway": f"http://{live.addresses['gateway']}", "sidecar": live.addresses["ruote-sidecar"]}
    table |= {"principal": "clerk", "secret_file": "principals/clerk/secret", "steps": STEPS}
    outsourcing = Outsourcing(check_settings(table, OutsourcingConfig, live.folder / "engine.toml"))

    def run(step, visit, **inputs):
        return outsourcing.run(step, inputs, {"perpro_vouchers": [voucher.token]}, "process", visit)

    try:
        started = await run("order", "first", amount=60)
        assert await run("order", "first", amount=60) == started
        assert await run("order", "second", amount=41) is None
        assert await run("order", "third", amount=40) not in (None, started)
        assert await run("check", "fourth", **started) == {"state": "active"}
        assert await run("check", "fifth", job=others.id) == {"state": "denied"}
    finally:
        await outsourcing.close()
