"""What was approved stays approved."""

import asyncio
from decimal import Decimal

import pytest

from perpro import Check, Condition, Denied, FourEyes, ServiceError, sign_approval, sign_renewal
from perpro._core.caveats import caveat_to_json
from perpro_gateway.store.given_values import GivenValues
from tests.federation import eventually, listed
from tests.forging import child, held_by
from tests.gateway.driving import Job, step, tree

LARGE = FourEyes(["start"], ["operator"], unless=[Condition("amount", at_most=10_000)])
PAYMENT = {"amount": 500_000, "iban": "DE02", "payee": {"name": "Initech"}}
TARGET = {"engine": "ruote", "workflow": "billing"}


async def approve_next(live, name="operator"):
    client = live.client(name)
    (item,) = await eventually(lambda: listed(client.inbox()))
    await client.approve(item, sign_approval(item.approval_request, live.key(name), approver=name))
    return item.approval_request


async def with_approval(live, method, voucher, *arguments):
    client = live.client(voucher.unverified.subject)
    asking = asyncio.create_task(client.with_approval(getattr(client, method), voucher, *arguments))
    await approve_next(live)
    return await asking


async def started(live, voucher, engine="ruote"):
    job = Job(live, engine)
    if engine == "ruote":
        await job.client.deploy(job.voucher, tree(["concurrence", {}, [step("check"), step("sign")]], step("pay")))
    job.id = (await with_approval(live, "start", voucher, PAYMENT)).id
    return job


async def complete(job, voucher, task="check", **variables):
    client = job.live.client(voucher.unverified.subject)
    return await client.complete(voucher, job.id, (await job.task(task)).id, variables)


async def renew(live, voucher, valid_for="60d"):
    await live.client(voucher.unverified.subject).renew(voucher)
    (item,) = await listed(live.client().inbox())
    renewed = sign_renewal(item.request, live.key("manager"), valid_for=valid_for, sealing_key=live.sealing_key())
    await live.client().approve(item, renewed)
    await live.client(voucher.unverified.subject).acknowledge(
        *await listed(live.client(voucher.unverified.subject).inbox())
    )
    return renewed


async def test_a_value_that_was_approved_changes_only_with_a_new_approval(live):
    voucher = live.issue("clerk", caveats=[LARGE])
    job = await started(live, voucher)
    await live.start_sidecar()

    for change in ({"iban": "XX99"}, {"amount": 5}, {"iban": None}, {"payee": {}}, {"payee.name": "Mallory"}):
        with pytest.raises(Denied, match="could change a value that was approved"):
            await complete(job, voucher, **change)
    await complete(job, voucher, iban="DE02", note="seen by nobody")
    await with_approval(live, "complete", voucher, job.id, (await job.task("sign")).id, {"iban": "FR14"})

    with pytest.raises(Denied, match="approval_required"):
        await complete(job, voucher, "pay", iban="DE02")
    assert (await job.progress()).variables["amount"] == 500_000
    assert "DE02" not in str(live.sql("sidecar", "SELECT * FROM approved_values"))


async def test_an_instance_that_needed_no_approval_is_not_held_up(live):
    voucher = live.issue("clerk", caveats=[LARGE])
    await started(live, voucher)
    small = Job(live)
    small.id = (await live.client("clerk").start(voucher, {"amount": 5, "iban": "DE02"})).id

    assert await complete(small, voucher, iban="XX99")


async def test_another_voucher_cannot_change_it_either(live):
    job = await started(live, live.issue("clerk", caveats=[LARGE]))

    for other in (live.issue("clerk"), live.issue("accountant"), job.voucher):
        with pytest.raises(Denied, match="approval_required"):
            await complete(job, other, iban="XX99")
    assert await with_approval(live, "complete", job.voucher, job.id, (await job.task("check")).id, {"iban": "FR14"})


async def test_an_approver_cannot_agree_to_a_change_that_her_own_voucher_asks_for(live):
    job = await started(live, live.issue("clerk", caveats=[LARGE]))
    hers = live.delegate(live.issue("operator"), "jbpm-engine")
    path = f"/activations/{job.id}/tasks/{(await job.task('check')).id}"

    answer = await live.call("POST", path, hers, json={"variables": {"iban": "XX99"}}, headers={"Approval-Id": "r"})

    assert (answer.problem, await listed(live.client("operator").inbox())) == ((403, "approval_required"), [])


@pytest.mark.parametrize("renewed", [False, True], ids=["delegated", "renewed"])
@pytest.mark.parametrize("author", ["accountant", "clerk"])
async def test_a_holders_own_caveat_binds_all_but_those_above_her(live, author, renewed):
    root = live.issue("accountant")
    held = root if author == "accountant" else live.delegate(root, "clerk")
    voucher = live.delegate(held, "clerk", caveats=[LARGE])
    if renewed:
        voucher = await renew(live, voucher)
    job = await started(live, voucher)
    others = [live.issue(author), live.issue("jbpm-engine"), live.delegate(live.issue("clerk"), "manager")]

    for other in (voucher, *others):
        with pytest.raises(Denied, match="approval_required"):
            await complete(job, other, iban="XX99")
    assert await complete(job, job.voucher if author == "accountant" or renewed else root, iban="FR14")


@pytest.mark.parametrize("way", ["a second renewal", "a held_by that names the owner"])
async def test_a_holder_cannot_pass_her_caveat_off_as_the_owners(live, way):
    held = live.delegate(live.issue("accountant"), "clerk")
    if way == "a second renewal":
        hers = await renew(live, live.delegate(held, "clerk", caveats=[LARGE]))
    else:
        hers = child(live, held, "clerk", caveats=[*held_by("manager"), caveat_to_json(LARGE)])
    job = await started(live, voucher := await renew(live, live.delegate(hers, "jbpm-engine"), "90d"))

    with pytest.raises(Denied, match="approval_required"):
        await complete(job, voucher, iban="XX99")
    assert await complete(job, job.voucher, iban="FR14")


async def test_an_approved_number_may_come_back_in_the_spelling_that_the_gateway_reports(live):
    voucher = live.issue("clerk", caveats=[LARGE])
    job = Job(live)
    numbers = {"tax": Decimal("10.50"), "fee": 2.0, "count": 2}
    job.id = (await with_approval(live, "start", voucher, PAYMENT | numbers)).id

    for change in ({"tax": Decimal("10.500000000000000001")}, {"fee": 2}):
        with pytest.raises(Denied, match="could change a value that was approved"):
            await complete(job, voucher, None, **change)
    path = f"/activations/{job.id}/tasks/{(await job.task(None)).id}"
    answer = await live.call("POST", path, voucher, data='{"variables": {"count": 2e0}}')
    assert answer.problem == (403, "approval_required")
    assert await complete(job, voucher, None, count=2, tax=10.5, fee=Decimal("2.00"))


@pytest.mark.parametrize("through", ["accountant", "globex-manager"])
async def test_held_by_puts_nobody_above_a_caveat(live, through):
    above = child(live, live.issue("globex-manager"), through, caveats=held_by("clerk"))
    held = above if through == "accountant" else child(live, above, "accountant")
    job = await started(live, live.delegate(held, "clerk", caveats=[LARGE]))

    with pytest.raises(Denied, match="approval_required"):
        await complete(job, live.issue("clerk"), iban="XX99")


async def test_a_result_that_jbpm_could_store_anywhere_needs_approval(live):
    voucher = live.issue("clerk", engine="jbpm", caveats=[LARGE])
    job = await started(live, voucher, "jbpm")

    with pytest.raises(Denied, match="could change a value that was approved"):
        await complete(job, voucher, None, anything=5)


async def test_asking_without_doing_gives_the_same_answer(live):
    voucher = live.issue("clerk", caveats=[LARGE])
    job = await started(live, voucher)
    checks = [Check(voucher, "complete", instance=job.id, variables={"iban": iban}) for iban in ("XX99", "DE02")]

    assert [one.reason for one in await live.client("clerk").verify_batch(checks)] == ["approval_required", None]
    assert [(await live.client("operator").explain(check)).reason for check in checks] == ["approval_required", None]


@pytest.mark.parametrize(("named", "elsewhere"), [("one", None), (None, "approval_required")])
async def test_over_grpc_a_start_that_names_no_instance_guards_them_all(live, named, elsewhere):
    sidecar, clerk, voucher = (
        await live.start_sidecar(),
        live.credentials("clerk"),
        live.issue("clerk", caveats=[LARGE]),
    )
    start = {**TARGET, "action": "start", "instance": named, "variables": PAYMENT, "approval_id": "r"}
    await sidecar.verify(clerk, voucher, **start)
    await approve_next(live)
    assert await sidecar.verify(clerk, voucher, **start, approvals=[(await listed(sidecar.inbox(clerk)))[0].approval])

    async def reason(action, instance, **variables):
        return (
            await sidecar.verify(clerk, voucher, **TARGET, action=action, instance=instance, variables=variables)
        ).reason

    assert await reason("complete", "one", iban="XX99") == "approval_required"
    assert await reason("complete", "two", iban="XX99") == elsewhere
    assert await reason("complete", "one", note="x") is None
    assert await reason("start", "three", amount=5, iban="XX99") is None


async def test_a_request_that_was_allowed_earlier_cannot_act_after_an_approved_one(live, monkeypatch):
    voucher, job = live.issue("clerk", caveats=[LARGE]), Job(live)
    await job.start({"amount": 5}, definition=tree(["concurrence", {}, [step("check"), step("sign")]], step("pay")))
    allowed, go_on, add = asyncio.Event(), asyncio.Event(), GivenValues.add_if_free

    async def late(self, activation_id, values, changes):
        if values == {"iban": "XX99"}:
            allowed.set()
            await go_on.wait()
        return await add(self, activation_id, values, changes)

    monkeypatch.setattr(GivenValues, "add_if_free", late)
    overtaken = asyncio.create_task(complete(job, voucher, iban="XX99"))
    await allowed.wait()
    await with_approval(live, "complete", voucher, job.id, (await job.task("sign")).id, PAYMENT)
    go_on.set()

    with pytest.raises(ServiceError, match="An approved request has just changed"):
        await overtaken
    assert await complete(job, voucher, note="later")
