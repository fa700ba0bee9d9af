import asyncio
import json
import secrets
import shutil
import time
from datetime import UTC, datetime
from decimal import Decimal
from itertools import permutations

import grpc
import pytest

import perpro
from perpro import Budget, Check, FourEyes, OwnInstances, Reason, Uses
from perpro._clients.messages import credentials_message, read_decision
from perpro._core.caveats import caveat_from_json
from perpro._core.totals import period_at
from perpro.v1 import voucher_service_pb2 as pb
from perpro_sidecar.config import SidecarConfig
from perpro_sidecar.store.recovery import find_losses, settle_losses
from perpro_sidecar.store.tables import open_store
from tests.federation import listed

HOUR, DAY = 3_600, 86_400
DENIED, NEEDS_APPROVAL = Reason.CAVEAT_FAILED, Reason.APPROVAL_REQUIRED


class Service:
    """Asks the sidecar as a gateway would."""

    def __init__(self, fed, sidecar):
        self.fed, self.sidecar = fed, sidecar

    def credentials(self, voucher):
        return credentials_message(self.fed.credentials(voucher.unverified.subject), "")

    async def ask(self, voucher, amount=None, action="start", draw_id="", approval_id="", approvals=(), **facts):
        variables = "" if amount is None else f'{{"amount": {amount}}}'
        request = pb.VerifyRequest(
            credentials=self.credentials(voucher),
            voucher=voucher.token,
            engine="ruote",
            workflow="billing",
            action=action,
            facts=pb.Facts(**{"variables": variables, **facts}),
            draw_id=draw_id,
            approval_id=approval_id,
            approvals=approvals,
        )
        return await self.sidecar.stub.Verify(request)

    async def reason(self, *args, **options):
        return read_decision((await self.ask(*args, **options)).decision).reason

    async def draw(self, *args, **options):
        response = await self.ask(*args, draw_id=(draw_id := secrets.token_hex(16)), **options)
        assert response.decision.allowed, response.decision.message
        assert response.drew
        return draw_id

    async def give_back(self, draw_id):
        return (await self.sidecar.stub.GiveBack(pb.GiveBackRequest(draw_id=draw_id))).found

    async def left(self, voucher):
        balances = await self.sidecar.totals(self.fed.credentials(voucher.unverified.subject), voucher)
        return [format(one.left, "f") for one in balances]

    async def renewed(self, voucher, valid_for):
        await self.sidecar.renew(self.fed.credentials(voucher.unverified.subject), voucher)
        for name in ("manager", "accountant", "clerk"):
            for item in await listed(self.sidecar.inbox(self.fed.credentials(name))):
                if item.request:
                    key, sealing_key = self.fed.key(name), self.fed.sealing_key()
                    new = perpro.sign_renewal(item.request, key, valid_for=valid_for, sealing_key=sealing_key)
                    await self.sidecar.approve(self.fed.credentials(name), item.id, new)
                    return new
        raise AssertionError("nobody was asked")

    async def approval(self, approver="accountant"):
        (item,) = await listed(self.sidecar.inbox(credentials := self.fed.credentials(approver)))
        token = perpro.sign_approval(item.approval_request, self.fed.key(approver), approver=approver)
        await self.sidecar.approve(credentials, item.id, token)
        return token


@pytest.fixture
def service(fed, sidecar):
    return Service(fed, sidecar)


async def test_descendants_share_a_budget_and_draw_on_all_counters_or_none(fed, service):
    accountants = fed.issue("accountant", caveats=[Budget("amount", "100.10")])
    clerks = fed.delegate(accountants, "clerk", caveats=[Uses(2), Budget("amount", 80)])

    assert await service.reason(accountants, 50) is None
    inherited = (await service.ask(clerks, "50.11")).decision
    assert "An earlier link" in inherited.message
    assert not any(char.isdigit() for char in inherited.message)
    assert await service.left(clerks) == ["2", "80"]
    assert await service.reason(clerks, "0.1") is None
    assert await service.reason(clerks, 50) is None
    assert (await service.left(clerks), await service.left(accountants)) == (["0", "29.9"], ["0"])
    assert "'start' 2 times in all, which is used up" in (await service.ask(clerks, 0)).decision.message
    assert (await service.ask(accountants, "1e-400")).decision.message.startswith(
        "This voucher allows a total 'amount' of 100.10 in all, of which 0 is left."
    )
    assert await service.reason(clerks, action="inspect", instance="a") is None
    assert await service.reason(clerks, preview=True) is None


async def test_an_amount_that_cannot_be_counted_denies_and_draws_nothing(fed, service):
    voucher = fed.issue("clerk", caveats=[Budget("amount", 10**40 - 1)])

    for amount in (None, -1, "-1e-400", '"5"', "true", "null", "[5]", "1e300", 10**40):
        assert await service.reason(voucher, amount) is DENIED, amount
    assert await service.reason(voucher, action="signal", instance="a", unnamed='["text"]') is DENIED
    assert await service.reason(voucher, action="deploy") is DENIED
    assert await service.reason(voucher, "9007199254740995.0") is None  # which a double rounds up
    assert await service.reason(voucher, "1e-40") is None
    assert await service.left(voucher) == [f"{10**40 - 9007199254740998}.{'9' * 40}"]


async def test_a_later_request_draws_what_it_adds_to_its_instance(fed, service):
    voucher = fed.issue("clerk", caveats=[Budget("amount", 100)])
    await service.draw(voucher, 30, creates="a")

    for amount, left in ((30, "70"), (5, "70"), (30, "70"), (45, "55")):
        assert await service.reason(voucher, amount, "complete", instance="a") is None
        assert await service.left(voucher) == [left]
    assert await service.reason(voucher, 101, "complete", instance="a") is DENIED
    assert await service.reason(voucher, action="signal", instance="a", unnamed="[50, 1]") is None
    assert await service.reason(voucher, 20, "complete", instance="started by another") is None
    assert await service.left(voucher) == ["30"]


async def test_a_draw_is_given_back_once_but_for_what_others_have_relied_on(fed, service):
    voucher = fed.issue("clerk", caveats=[Budget("amount", 100), Uses(5)])
    failed = await service.draw(voucher, 30, creates="a")
    assert [await service.give_back(one) for one in (failed, failed, secrets.token_hex(16))] == [True, True, False]
    assert await service.left(voucher) == ["100", "5"]
    assert await service.reason(voucher, 1, draw_id=failed) is Reason.UNAVAILABLE
    with pytest.raises(grpc.aio.AioRpcError, match="random text"):
        await service.ask(voucher, 1, draw_id="guessable")

    for order in permutations(range(3)):
        amounts, new = (40, 60, 50), f"instance {order}"
        draws = [await service.draw(voucher, amount, "complete", instance=new) for amount in amounts]
        for done, which in enumerate(order, 1):
            await service.give_back(draws[which])
            needed = max((amounts[other] for other in order[done:]), default=0)
            assert await service.left(voucher) == [str(100 - needed), "5"]


async def test_a_repeated_key_draws_nothing_and_is_told_so(fed, service):
    voucher = fed.issue("clerk", caveats=[Budget("amount", 100), FourEyes(["start"], ["accountant"], unless=[Uses(1)])])

    async def is_repeat(amount=50, **facts):
        response = await service.ask(voucher, amount, idempotency_key="k", draw_id=secrets.token_hex(16), **facts)
        assert response.drew == (response.decision.allowed and not response.is_repeat)
        return read_decision(response.decision).reason or response.is_repeat

    await service.give_back(await service.draw(voucher, 50, idempotency_key="k", creates="a"))
    assert sorted(await asyncio.gather(*(is_repeat(creates="b") for _ in range(4)))) == [False, True, True, True]
    assert await service.reason(voucher, 100, "complete", instance="b") is None
    assert await is_repeat(creates="c") is True
    assert await service.reason(voucher, 50, "complete", instance="c") is DENIED
    assert await is_repeat(49) is await is_repeat(is_first=True) is DENIED
    assert await service.left(voucher) == ["0", "0"]


@pytest.mark.parametrize(
    ("per", "now", "first", "following"),
    [
        ("day", "2024-02-29T23:59:59", "2024-02-29", "2024-03-01"),
        ("week", "2026-01-04T23:59:59", "2025-12-29", "2026-01-05"),
        ("week", "2026-01-05T00:00:00", "2026-01-05", "2026-01-12"),
        ("month", "2026-12-31T23:59:59", "2026-12-01", "2027-01-01"),
        ("month", "2028-02-01T00:00:00", "2028-02-01", "2028-03-01"),
        ("year", "2029-01-01T00:00:00", "2029-01-01", "2030-01-01"),
        ("year", "2028-12-31T23:59:59", "2028-01-01", "2029-01-01"),
    ],
)
def test_periods_follow_the_calendar_in_utc(per, now, first, following):
    now, *expected = (datetime.fromisoformat(one).replace(tzinfo=UTC).timestamp() for one in (now, first, following))

    assert period_at(per, now + 0.5) == tuple(expected)


async def test_a_new_period_begins_afresh_and_a_late_give_back_goes_to_the_old_one(fed, service):
    voucher = fed.issue("clerk", valid_for="100d", caveats=[Budget("amount", 100, per="month")])
    month = period_at("month", time.time())[1]
    fed.ahead = period_at("month", month)[1] - HOUR - time.time()
    old = await service.draw(voucher, 100)
    assert "for the next month, or ask 'manager'" in (await service.ask(voucher, 1)).decision.message

    fed.ahead += HOUR + 1
    await service.draw(voucher, 70)
    await service.give_back(old)

    assert await service.left(voucher) == ["30"]


async def test_every_renewal_draws_on_the_old_counters(fed, service):
    running = FourEyes(["start"], ["manager"], unless=[Uses(9)])
    accountants = fed.issue("accountant", valid_for="2h", caveats=[Budget("amount", 100), OwnInstances()])
    clerks = fed.delegate(accountants, "clerk", valid_for="1h", caveats=[Budget("amount", 50), running])
    origins = (await service.ask(clerks, 10, idempotency_key="k")).origins

    by_accountant = await service.renewed(clerks, "119m")
    assert await service.left(by_accountant) == ["40", "8"]
    fed.ahead = 3 * HOUR
    skipping = await service.renewed(by_accountant, "5h")
    again = await service.renewed(skipping, "6h")
    wrapped = await service.renewed(fed.delegate(again, "clerk"), "7h")
    assert (await service.ask(wrapped, 10, idempotency_key="k")).is_repeat
    assert (await service.ask(wrapped, 15)).origins == origins
    assert await service.left(skipping) == await service.left(again) == ["25", "7"]
    assert await service.reason(wrapped, 26) is DENIED
    accountants = await service.renewed(accountants, "9h")
    assert await service.left(accountants) == ["75"]
    assert await service.reason(accountants, 70) is None
    assert await service.reason(again, 6) is DENIED

    # The name of a counter is of no use to its holder, or to anyone else who is not above its link.
    copied = [caveat_from_json(skipping.unverified.caveats[0])]
    assert copied[0].counter
    assert await service.left(fed.delegate(again, "clerk", caveats=copied)) == ["50"]
    assert await service.left(fed.issue("globex-manager", issuer="globex-manager", caveats=copied)) == ["50"]


async def test_small_payments_need_approval_once_they_add_up(fed, service):
    second_person = FourEyes(["start"], ["accountant"], unless=[Budget("amount", 100)])
    voucher = fed.issue("clerk", caveats=[second_person, Budget("amount", 250)])

    reasons = await asyncio.gather(*(service.reason(voucher, 20, creates=str(n)) for n in range(8)))
    assert (reasons.count(None), reasons.count(NEEDS_APPROVAL)) == (5, 3)
    assert "Without approval this voucher allows a total" in (await service.ask(voucher, 1)).decision.message
    started = str(reasons.index(None))
    assert await service.reason(voucher, 20, "complete", instance=started) is None
    assert await service.reason(voucher, 21, "complete", instance=started) is NEEDS_APPROVAL
    assert await service.reason(voucher, 151, approval_id="too much") is DENIED
    assert await service.reason(voucher, 140, approval_id="x") is NEEDS_APPROVAL
    assert await service.left(voucher) == ["0", "150"]

    approved = {"approval_id": "x", "approvals": [await service.approval()]}
    assert await service.reason(voucher, 11, approval_id="y") is NEEDS_APPROVAL
    other = await service.draw(voucher, 11, approval_id="y", approvals=[await service.approval()])
    assert await service.reason(voucher, 140, **approved) is DENIED
    await service.give_back(other)
    assert await service.reason(voucher, 140, **approved) is None
    assert await service.left(voucher) == ["0", "10"]


async def test_what_keeps_no_count_allows_nothing_that_would_draw(fed, sidecar, service):
    voucher, clerk = fed.issue("clerk", caveats=[Uses(1, actions=["inspect"])]), fed.credentials("clerk")
    asked = [Check(voucher, "inspect", instance="a"), Check(voucher, "get", instance="a")]
    checks = [pb.Check(voucher=voucher.token, engine="ruote", workflow="billing", action="inspect")] * 2
    dry_run = pb.BatchVerifyRequest(credentials=service.credentials(voucher), checks=checks, dry_run=True)

    assert [one.reason for one in await sidecar.verify_batch(clerk, asked)] == [DENIED, None]
    assert [one.decision.allowed for one in (await sidecar.stub.BatchVerify(dry_run)).results] == [True, True]
    assert (await sidecar.explain(fed.credentials("operator"), asked[0])).allowed
    assert not await sidecar.introspect(clerk, voucher)
    assert await service.reason(voucher, action="inspect") is None
    assert not any(one.decision.allowed for one in (await sidecar.stub.BatchVerify(dry_run)).results)
    assert "too little is left" in (await sidecar.explain(fed.credentials("operator"), asked[0])).note


async def test_own_instances_need_a_caller_who_checks_their_origins(fed, service):
    one, other = (fed.issue("clerk", caveats=[OwnInstances()]) for _ in range(2))
    below = fed.delegate(one, "accountant", caveats=[OwnInstances()])
    marks = [set((await service.ask(voucher)).origins) for voucher in (one, other, below)]

    assert marks[0] < marks[2]
    assert marks[1].isdisjoint(marks[2])
    assert await service.reason(one, action="abort", instance="a") is DENIED
    assert await service.reason(one, action="get", listing=True) is DENIED
    assert await service.reason(one, action="get", checks_origins=True) is DENIED
    assert set((await service.ask(one, action="abort", instance="a", checks_origins=True)).origins) == marks[0]
    for stored, is_reached in (((), False), (marks[1], False), (marks[2], True)):
        response = await service.ask(one, 1, "complete", instance="a", checks_origins=True, instance_origins=stored)
        assert (response.decision.allowed, response.instance_unreached) == (is_reached, not is_reached)


async def test_only_a_chain_with_a_total_needs_the_table_and_the_table_shows_no_amount(fed, service):
    voucher = fed.issue("clerk", caveats=[Budget("amount", 10**9)])
    await service.draw(voucher, 73_519_846, creates="the-instance")
    stored = json.dumps([list(row) for table in ("totals", "draws") for row in fed.sql("", f"SELECT * FROM {table}")])
    assert "73519846" not in stored
    assert "the-instance" not in stored

    await fed.alter("", "ALTER TABLE totals RENAME TO gone")
    try:
        assert await service.reason(voucher, 1) is Reason.UNAVAILABLE
        assert await service.reason(fed.issue("clerk"), 1) is None
    finally:
        await fed.alter("", "ALTER TABLE gone RENAME TO totals")


@pytest.mark.parametrize("store", [None])
async def test_an_old_copy_of_the_database_does_not_refill_a_budget(fed, service):
    voucher, path = fed.issue("clerk", caveats=[Budget("amount", 100)]), fed.folder / "engines/ruote/sidecar.db"
    await service.draw(voucher, 10)
    await fed.stop("ruote-sidecar")
    shutil.copy(path, old := path.with_name("old"))
    service.sidecar = await fed.start_sidecar()
    await service.draw(voucher, Decimal("20.5"))
    await service.draw(voucher, 30, creates="a", idempotency_key="k")
    await fed.stop("ruote-sidecar")
    shutil.copy(old, path)

    config = fed.settings("ruote-sidecar", "engines/ruote/sidecar.toml", SidecarConfig, {})
    async with open_store(config.database) as database:
        await find_losses(database, config)
        assert len(await settle_losses(database, "ruote", accept=False)) == 2
    service.sidecar = await fed.start_sidecar()

    assert await service.reason(voucher, 30, "complete", instance="a") is None
    assert (await service.ask(voucher, 30, idempotency_key="k")).is_repeat
    assert await service.left(voucher) == ["39.5"]


async def test_a_sidecar_notices_at_once_that_its_own_draw_is_lost(fed, service):
    voucher = fed.issue("clerk", caveats=[Budget("amount", 100)])
    await service.draw(voucher, 100)

    for table in ("draws", "totals"):
        await fed.alter("", f"DELETE FROM {table}")

    assert await service.reason(voucher, 100) is Reason.UNAVAILABLE
