"""Vouchers with totals, as the console shows them, passes them on and renews them."""

import pytest
from playwright.async_api import expect

from perpro import Budget, Denied, FourEyes, OwnInstances, Uses
from tests.federation import listed


async def test_totals_are_said_in_words_and_hold_after_a_delegation_and_a_renewal(live, visit):
    exception = FourEyes(["start"], ["manager"], unless=[Budget("amount", 90_000, per="month"), Uses(5)])
    limits = [Budget("amount", 50_000), Uses(9, actions=["start", "signal"], per="day"), OwnInstances(), exception]
    await live.client().deliver(live.issue("accountant", valid_for="1h", caveats=limits))
    accountant, clerk = await visit("accountant"), live.client("clerk")
    await accountant.accept()
    await accountant.go("My vouchers")
    for words in (
        "The total amount of requests to start is at most 50 000 in all",
        "The number of requests to start or send signals is at most 9 per calendar day",
        "Only for the processes started under it",
        "manager must approve, unless the total amount of requests to start is at most 90 000 per calendar month",
    ):
        await expect(accountant.card("billing on ruote")).to_contain_text(words)
    await accountant.look("vouchers-totals")

    await accountant.delegate("clerk", ["Start", "See the list"])
    await accountant.send("clerk")
    (item,) = await listed(clerk.inbox())
    job = await clerk.start(item.voucher, {"amount": 30_000})
    await clerk.renew(item.voucher)
    manager = await visit("manager")
    await manager.go("Inbox")
    await expect(manager.card("clerk asks for more time")).to_contain_text("is at most 50 000 in all")
    await manager.press("Approve")
    await manager.is_told("Renewed until")

    renewed = (await listed(clerk.inbox()))[-1].voucher
    assert renewed.unverified.issuer == "manager"
    assert [one.id for one in await listed(clerk.activations(renewed))] == [job.id]
    with pytest.raises(Denied, match="caveat_failed"):
        await clerk.start(renewed, {"amount": 20_001})
    await clerk.start(renewed, {"amount": 20_000})
