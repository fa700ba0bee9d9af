"""Acme outsources a billing job to a provider on Ruote, and the delivery to a courier on jBPM."""

import asyncio
import time
from dataclasses import replace

from perpro import Activation, Progress, State, Voucher
from perpro._core.limits import DEFAULT_LIMITS
from perpro._issuing import new_voucher_id, sign_child
from perpro_cli.demo.cast import Actor, Cast, eventually
from perpro_cli.demo.script import Script

_RUN = ["start", "get", "inspect", "pause", "resume", "complete"]


async def play_billing(cast: Cast, script: Script) -> None:
    manager, accountant, clerk, stranger = cast["manager"], cast["accountant"], cast["clerk"], cast["globex-manager"]

    script.scene("Delegation: manager → accountant → clerk")
    managers = manager.issue("manager", "ruote", "billing", [*_RUN, "abort"], "30d")
    sent = await manager.delegate(managers, "accountant", _RUN, "14d")
    await script.allowed("manager gives the accountant all but abort, for 14d", manager.gateway.deliver(sent))
    accountants = await accountant.collect()
    sent = await accountant.delegate(accountants, "clerk", ["inspect"], "2h")
    await script.allowed("accountant gives the clerk inspect, for 2h", accountant.gateway.deliver(sent))
    clerks = await clerk.collect()
    brief = await accountant.delegate(accountants, "clerk", ["inspect"], "1s")

    script.scene("The job runs at the provider, on Ruote")
    job = await script.allowed("accountant starts billing", accountant.gateway.start(accountants, {"bills": 250}))
    await script.refused("clerk starts billing", "action_not_granted", clerk.gateway.start(clerks))
    progress = await eventually(lambda: _with_a_step(clerk, clerks, job))
    script.sees("clerk inspects it", (f"{step.name} is {step.state}" for step in progress.steps), ["print is active"])

    script.scene("Each holder is offered different links")
    common = ["get", "pause", "tasks", "progress"]
    script.sees("manager", _offered(await manager.gateway.inspect(managers, job.id)), [*common, "abort"])
    script.sees("accountant", _offered(await accountant.gateway.inspect(accountants, job.id)), common)
    script.sees("clerk", _offered(progress), ["progress"])

    script.scene("What was not delegated is refused")
    await script.refused(
        "accountant aborts the job", "action_not_granted", accountant.gateway.abort(accountants, job.id)
    )
    widened = await _widened(accountant, accountants, "abort")
    await script.refused(
        "accountant signs abort over to herself, and uses it",
        "rights_exceeded",
        accountant.gateway.abort(widened, job.id),
    )
    await script.refused(
        "clerk presents the accountant's voucher", "wrong_subject", clerk.gateway.pause(accountants, job.id)
    )
    strangers = stranger.issue("globex-manager", "ruote", "billing", ["inspect"], "1h")
    await script.refused("another customer inspects the job", "not_found", stranger.gateway.inspect(strangers, job.id))

    script.scene("Expiry and renewal")
    await asyncio.sleep(max(0, brief.unverified.expires_at - time.time()) + 0.05)
    await script.refused("clerk inspects with a voucher made for 1s", "expired", clerk.gateway.inspect(brief, job.id))
    await script.allowed("clerk asks for a renewal", clerk.gateway.renew(brief))
    await script.allowed("accountant finds the request and signs for 1h more", accountant.approve_next("1h"))
    renewed = await clerk.collect()
    await script.allowed("clerk inspects with the new voucher", clerk.gateway.inspect(renewed, job.id))

    script.scene("The job finishes, and a courier on jBPM delivers")
    result = await _work_until_done(accountant, accountants, job)
    script.sees("the result, kept after Ruote forgets it", _shown(result), ["billed=True", "bills=250"])
    shipping = manager.issue("accountant", "jbpm", "delivery", ["start", "get", "pause"], "1d")
    delivery = await script.allowed("accountant starts the delivery", accountant.gateway.start(shipping))
    script.sees("her voucher grants pause, but jBPM has none, so she sees", _offered(delivery), ["get"])
    await script.refused(
        "she inspects it with her billing voucher", "not_found", accountant.gateway.inspect(accountants, delivery.id)
    )

    script.scene("Revocation cuts off the descendants")
    await script.allowed("manager revokes the accountant's voucher", manager.gateway.revoke(accountants))
    await script.refused("clerk inspects", "revoked", clerk.gateway.inspect(clerks, job.id))
    await script.refused("clerk asks to renew", "revoked", clerk.gateway.renew(renewed))
    await script.allowed("manager still inspects", manager.gateway.inspect(managers, job.id))


def _offered(resource: Activation | Progress) -> list[str]:
    return [rel.removeprefix("process:").removesuffix(":get") for rel in resource.links if rel != "self"]


def _shown(progress: Progress) -> list[str]:
    return [f"{name}={value}" for name, value in progress.variables.items()]


async def _with_a_step(actor: Actor, voucher: Voucher, job: Activation) -> Progress | None:
    progress = await actor.gateway.inspect(voucher, job.id)
    return progress if progress.steps else None


async def _work_until_done(actor: Actor, voucher: Voucher, job: Activation) -> Progress:
    """Complete the job's three tasks, then give its result."""
    for _ in range(3):
        await actor.gateway.complete(voucher, job.id, await eventually(lambda: _open_task(actor, voucher, job)))

    async def result() -> Progress | None:
        progress = await actor.gateway.inspect(voucher, job.id)
        return progress if progress.state is State.COMPLETED else None

    return await eventually(result)


async def _open_task(actor: Actor, voucher: Voucher, job: Activation) -> str | None:
    return next(iter([task.id async for task in actor.gateway.tasks(voucher, job.id)]), None)


async def _widened(actor: Actor, held: Voucher, action: str) -> Voucher:
    """What `delegate` refuses to sign. A cheat would use other tools, so it is the sidecar that must refuse."""
    claims = held.unverified
    wider = replace(claims, id=new_voucher_id(), issuer=claims.subject, actions=(*claims.actions, action))
    return sign_child(held, wider, actor.key, await actor.profile.sealing_key(claims.engine), DEFAULT_LIMITS)
