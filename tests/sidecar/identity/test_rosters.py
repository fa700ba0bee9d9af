"""Rosters, from the gateway's door to a decision."""

import time

import pytest

from perpro import Denied, Reason
from tests.companies import Company, make_provider


@pytest.fixture
async def northwind(fed):
    company = Company(fed, make_provider(fed)).admit()
    await fed.start_all()
    await company.add("ann", owns=["ruote/billing"]).add("bob").add("dan").publish()
    return company


async def test_members_delegate_and_a_leaver_takes_what_he_passed_on_with_him(northwind):
    dans = northwind.issue("ann", "dan")
    bobs = northwind.delegate(dans, "bob")
    started = await northwind.client("bob").start(bobs)
    assert (await northwind.client("dan").get(dans, started.id)).id == started.id

    northwind.remove("dan", time.time())
    await northwind.publish()

    for member, voucher, reason in (("dan", dans, Reason.BAD_CREDENTIALS), ("bob", bobs, Reason.BAD_SIGNATURE)):
        with pytest.raises(Denied) as refusal:
            await northwind.client(member).get(voucher, started.id)
        assert refusal.value.reason is reason
