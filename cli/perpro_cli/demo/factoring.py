"""Reverse factoring: a financier pays a buyer's invoice early, and the buyer repays the financier later."""

import asyncio

from perpro import Condition, FourEyes, ServiceError, Voucher, sign_approval
from perpro_cli.demo.cast import Cast, active_steps, at_step, offered, until_expired
from perpro_cli.demo.dispute import play_budget_and_dispute
from perpro_cli.demo.script import Script
from perpro_cli.demo.waiting import eventually


async def play_factoring(cast: Cast, script: Script) -> None:
    manager, accountant = cast["manager"], cast["accountant"]
    financier, supplier = cast.staff_of("financier"), cast.staff_of("supplier")

    script.scene("The buyer's manager starts a purchase on jBPM, and logs off")
    own = manager.issue("manager", "buyer", "purchase", ["start", "inspect"], "90d")
    managers = manager.issue("manager", "financier", "factoring", ["start", "get", "inspect", "abort"], "90d")
    engines = await manager.delegate(managers, "buyer-engine", ["inspect"], "3s")
    for_offers = manager.issue("buyer-engine", "supplier", "offer", ["start", "inspect"], "30d")
    started = manager.gateway.start(
        own, {"invoice": "INV-1042", "amount": 48_000}, vouchers=[managers, engines, for_offers]
    )
    purchase = await script.allowed("he starts it, and hands it three vouchers", started)
    job = (await manager.watch(own, purchase.id, lambda p: p.variables.get("inspections"))).variables["factoringId"]
    script.sees(
        "factoring starts at the financier, his voucher presented by",
        cast.presenter_of("financier", "start", managers),
        ["buyer-engine"],
    )

    script.scene("The accountant can inspect, but not cancel")
    sent = await manager.delegate(managers, "accountant", ["inspect"], "14d")
    await script.allowed("manager gives her inspect", manager.gateway.deliver(sent))
    accountants = await accountant.collect()
    progress = await accountant.watch(accountants, job, active_steps)
    script.sees("she finds the financier at", active_steps(progress), ["evaluate"])
    script.sees("she is offered", offered(progress), ["progress"])
    script.sees(
        "manager is offered", offered(await manager.gateway.inspect(managers, job)), ["abort", "get", "progress"]
    )
    await script.refused("she cancels it", "action_not_granted", accountant.gateway.abort(accountants, job))
    observing = accountant.gateway.observe(accountants, job, cast.receiver.url)
    cast.receiver.secret = (await script.allowed("she subscribes her listed URL to its progress", observing)).secret
    elsewhere = accountant.gateway.observe(accountants, job, cast.receiver.url + "/elsewhere")
    await script.refused("she subscribes another URL", "url_not_listed", elsewhere)

    script.scene("The financier makes the supplier an offer")
    await financier.complete("evaluate")
    await accountant.watch(accountants, job, lambda progress: progress.variables.get("offer_id"))
    (offer, *_) = cast.audited("supplier", action="start", allowed=True)
    chain = " → ".join([offer["chain"][-1]["iss"], *(link["sub"] for link in reversed(offer["chain"]))])
    script.sees(
        "the buyer's engine has delegated that right on", [chain], ["manager → buyer-engine → financier-engine"]
    )

    script.scene("The manager's agent renews within its policy, with nobody there")
    await accountant.gateway.renew(accountants)
    await until_expired(engines)
    count = (await manager.gateway.inspect(own, purchase.id)).variables["inspections"]
    await manager.watch(own, purchase.id, lambda progress: progress.variables["inspections"] > count + 1)
    approvals = cast.audited("financier", rpc="Answer", allowed=True)
    script.sees(
        "inspections go on past a 3s voucher, since it renewed that of",
        (r["chain"][0]["sub"] for r in approvals),
        ["buyer-engine"],
    )
    left = [item.request.subject async for item in manager.gateway.inbox() if item.request]
    script.sees("it left for the manager the request of", left, ["accountant"])

    script.scene("The supplier accepts, and the financier pays")
    await supplier.complete("Consider the offer", accepted=True)
    await financier.complete("pay", paid=47_500)
    progress = await manager.watch(own, purchase.id, at_step("Repay the financier"))
    script.sees("the buyer's process sees that, and goes to", active_steps(progress), ["Repay the financier"])

    async def last_report() -> list[str]:
        return [f"paid={r['variables'].get('paid')}" for r in cast.receiver.reports if r["state"] == "completed"][:1]

    script.sees("the accountant's signed webhook says completed, with", await eventually(last_report), ["paid=47500"])

    await _play_limits(cast, script, managers)
    await play_budget_and_dispute(cast, script, managers)


async def _play_limits(cast: Cast, script: Script, managers: Voucher) -> None:
    manager, accountant, treasurer = cast["manager"], cast["accountant"], cast["treasurer"]
    financier, supplier = cast.staff_of("financier"), cast.staff_of("supplier")
    gateway = accountant.gateway

    script.scene("The accountant may have up to 50,000 EUR paid; above 10,000 the treasurer must agree")
    limits = Condition("amount", at_most=50_000), Condition("currency", equals="EUR")
    second_person = FourEyes(["start"], ["treasurer"], unless=[Condition("amount", at_most=10_000)])
    hers = await manager.delegate(managers, "accountant", ["start", "inspect"], "14d", *limits, second_person)
    invoice = {"invoice": "INV-1043", "amount": 24_000, "currency": "EUR"}
    await script.refused("she sends 50,000.01", "caveat_failed", gateway.start(hers, invoice | {"amount": 50_000.01}))
    await script.refused("she sends dollars", "caveat_failed", gateway.start(hers, invoice | {"currency": "USD"}))
    await script.refused("she sends 24,000 on her own", "approval_required", gateway.start(hers, invoice))

    for_offers = manager.issue("financier-engine", "supplier", "offer", ["start", "inspect"], "30d")
    asking = asyncio.create_task(gateway.with_approval(gateway.start, hers, invoice, vouchers=[for_offers]))
    try:
        item = await treasurer.next_item()
        if (request := item.approval_request) is None:
            raise ServiceError(409, "unexpected_item", f"The inbox holds a {item.kind}, not a request.")
        shown = '{"amount":24000,"currency":"EUR","invoice":"INV-1043"}'
        script.sees("she asks, and the treasurer is shown", [request.variables], [shown])
        states = [activation.state async for activation in manager.gateway.activations(managers)]
        script.sees("meanwhile the financier has only the first job, which is", states, ["completed"])
        await treasurer.gateway.approve(item, sign_approval(request, treasurer.key, approver="treasurer"))
        job = await script.allowed("he signs, and her request goes through", asking)
    finally:
        asking.cancel()
    await financier.complete("evaluate")
    await supplier.complete("Consider the offer", accepted=True)
    await financier.complete("pay", paid=23_750)
    progress = await accountant.watch(hers, job.id, lambda progress: progress.state == "completed")
    script.sees("the large invoice ends with", [f"paid={progress.variables.get('paid')}"], ["paid=23750"])
    await script.allowed("9,000 needs nobody else", gateway.start(hers, invoice | {"amount": 9_000}))
