"""Acme's accounting process outsources billing to a provider, whose process outsources the delivery."""

import asyncio
from dataclasses import replace
from typing import Any

from perpro import State, Voucher
from perpro._core.limits import DEFAULT_LIMITS
from perpro._issuing import new_voucher_id, sign_child
from perpro_cli.demo.cast import Actor, Cast, active_steps, at_step, offered, until_expired
from perpro_cli.demo.script import Script
from perpro_cli.demo.waiting import eventually

_RUN = ["start", "get", "inspect", "pause", "resume"]
_TWO_TIMER_TICKS = 0.6


class _Billing:
    """The scenes share the people and what they hold."""

    def __init__(self, cast: Cast, script: Script, timer_voucher_lasts: str) -> None:
        self.cast, self.script, self.timer_voucher_lasts = cast, script, timer_voucher_lasts
        self.manager, self.accountant, self.clerk = cast["manager"], cast["accountant"], cast["clerk"]
        self.managers = self.manager.issue("manager", "ruote", "billing", [*_RUN, "abort"], "30d")
        self.narrators = self.manager.issue("manager", "jbpm", "accounting", ["inspect"], "1h")

    async def delegate(self) -> None:
        script, manager, accountant = self.script, self.manager, self.accountant
        script.scene("Delegation: manager → accountant → clerk")
        sent = await manager.delegate(self.managers, "accountant", _RUN, "14d")
        await script.allowed("manager gives the accountant all but abort, for 14d", manager.gateway.deliver(sent))
        self.accountants = await accountant.collect()
        sent = await accountant.delegate(self.accountants, "clerk", ["inspect"], "2h")
        await script.allowed("accountant gives the clerk inspect, for 2h", accountant.gateway.deliver(sent))
        self.clerks = await self.clerk.collect()

    async def start(self) -> None:
        script, manager, accountant = self.script, self.manager, self.accountant
        script.scene("The accountant starts Acme's accounting process on jBPM, and logs off")
        shipping = manager.issue("accountant", "courier", "delivery", ["start"], "14d")
        self.providers = await accountant.delegate(shipping, "ruote-engine", ["start"], "7d")
        self.engines = await accountant.delegate(self.accountants, "jbpm-engine", ["inspect"], self.timer_voucher_lasts)
        own = manager.issue("accountant", "jbpm", "accounting", ["start", "get", "pause"], "1d")
        handed = [self.accountants, self.engines, self.providers]
        started = accountant.gateway.start(own, {"bills": 250}, vouchers=handed)
        self.accounting = await script.allowed("she starts it, and hands it three vouchers", started)
        script.sees("her voucher grants pause, but jBPM has none, so she is offered", offered(self.accounting), ["get"])
        progress = await manager.watch(self.narrators, self.accounting.id, lambda p: p.variables.get("inspections"))
        self.job = progress.variables["billingId"]
        presenter = self.cast.presenter_of
        script.sees(
            "billing starts at the provider, her voucher presented by",
            presenter("ruote", "start", self.accountants),
            ["jbpm-engine"],
        )
        script.sees(
            f"a timer inspects it, a {self.timer_voucher_lasts} inspect-only voucher presented by",
            presenter("ruote", "inspect", self.engines),
            ["jbpm-engine"],
        )

    async def show_links_and_refusals(self) -> None:
        script, accountant, clerk, job = self.script, self.accountant, self.clerk, self.job
        script.scene("Each holder is offered different links to the billing job")
        progress = await clerk.watch(self.clerks, job, active_steps)
        script.sees("clerk inspects it, and finds it waiting at", active_steps(progress), ["print"])
        script.sees("clerk", offered(progress), ["progress"])
        common = ["get", "pause", "progress"]
        script.sees("accountant", offered(await accountant.gateway.inspect(self.accountants, job)), common)
        script.sees("manager", offered(await self.manager.gateway.inspect(self.managers, job)), [*common, "abort"])

        script.scene("What was not delegated is refused")
        await script.refused(
            "accountant aborts the job", "action_not_granted", accountant.gateway.abort(self.accountants, job)
        )
        widened = await _widened(accountant, self.accountants, "abort")
        await script.refused(
            "she signs abort over to herself, and uses that", "rights_exceeded", accountant.gateway.abort(widened, job)
        )
        await script.refused("clerk presents her voucher", "wrong_subject", clerk.gateway.pause(self.accountants, job))
        stranger = self.cast["globex-manager"]
        theirs = stranger.issue("globex-manager", "ruote", "billing", ["inspect"], "1h")
        await script.refused("another customer inspects the job", "not_found", stranger.gateway.inspect(theirs, job))

    async def deliver(self) -> None:
        script, manager = self.script, self.manager
        script.scene("The provider prints the bills, and its process starts a delivery at a courier")
        await self.cast.staff_of("ruote").complete("print")
        billing = await manager.watch(self.managers, self.job, lambda p: p.variables.get("delivery_id"))
        script.sees(
            "the voucher that jBPM handed on is presented by",
            self.cast.presenter_of("courier", "start", self.providers),
            ["ruote-engine"],
        )
        tracking = manager.issue("manager", "courier", "delivery", ["inspect"], "1h")
        delivery = await manager.gateway.inspect(tracking, billing.variables["delivery_id"])
        script.sees("the delivery is Acme's, and waits at", active_steps(delivery), ["Pack the parcels"])

    async def renew_and_revoke(self) -> None:
        script, accountant = self.script, self.accountant
        script.scene("The timer's voucher expires in mid-run")
        request = (await accountant.next_item()).request
        script.sees(
            "ahead of that, the accountant's inbox has a renewal request from",
            [request.subject if request else ""],
            ["jbpm-engine"],
        )
        await until_expired(self.engines)

        async def refused() -> list[dict[str, Any]]:
            return self.cast.audited("ruote", caller="jbpm-engine", allowed=False)

        refusals = await eventually(refused)
        script.sees(
            "she is away, so the next inspection is refused as", (record["reason"] for record in refusals), ["expired"]
        )
        script.sees("the engine waits, and the inspections", [await self._inspections()], ["stand still"])
        await script.allowed("she approves, for 1h", accountant.approve_next("1h"))
        script.sees("the inspections", [await self._inspections(expect_more=True)], ["go on"])

        script.scene("Revocation")
        await script.allowed(
            "accountant revokes all that she issued to the engine",
            accountant.gateway.revoke_all(subject="jbpm-engine", engine="ruote"),
        )
        progress = await self.manager.watch(self.narrators, self.accounting.id, at_step("Follow up by hand"))
        script.sees(
            "the next inspection is refused, and the process goes to", active_steps(progress), ["Follow up by hand"]
        )
        script.sees("the inspections", [await self._inspections()], ["stand still"])
        await script.allowed("clerk still inspects", self.clerk.gateway.inspect(self.clerks, self.job))
        await script.allowed("manager revokes the accountant's voucher", self.manager.gateway.revoke(self.accountants))
        await script.refused(
            "clerk, whose voucher descends from it, inspects",
            "revoked",
            self.clerk.gateway.inspect(self.clerks, self.job),
        )

    async def finish(self) -> None:
        self.script.scene("The provider finishes")
        await self.cast.staff_of("ruote").complete("archive")
        result = await self.manager.watch(self.managers, self.job, lambda progress: progress.state is State.COMPLETED)
        shown = [f"{name}={result.variables.get(name)}" for name in ("billed", "bills")]
        self.script.sees("manager reads the result, which Ruote itself forgets", shown, ["billed=True", "bills=250"])

    async def _inspections(self, *, expect_more: bool = False) -> str:
        """Whether the process's own count of inspections is rising."""
        gateway, voucher, process = self.manager.gateway, self.narrators, self.accounting.id
        before = (await gateway.inspect(voucher, process)).variables["inspections"]
        if expect_more:
            await self.manager.watch(voucher, process, lambda progress: progress.variables["inspections"] > before + 1)
        else:
            await asyncio.sleep(_TWO_TIMER_TICKS)
        return "go on" if (await gateway.inspect(voucher, process)).variables["inspections"] > before else "stand still"


async def play_billing(cast: Cast, script: Script, timer_voucher_lasts: str = "4s") -> None:
    """The first inspection must come within `timer_voucher_lasts`, so slower engines need more."""
    story = _Billing(cast, script, timer_voucher_lasts)
    await story.delegate()
    await story.start()
    await story.show_links_and_refusals()
    await story.deliver()
    await story.renew_and_revoke()
    await story.finish()


async def _widened(actor: Actor, held: Voucher, action: str) -> Voucher:
    """What `delegate` refuses to sign. A cheat would use other tools, so it is the sidecar that must refuse."""
    claims = held.unverified
    wider = replace(claims, id=new_voucher_id(), issuer=claims.subject, actions=(*claims.actions, action))
    return sign_child(held, wider, actor.key, await actor.profile.sealing_key(claims.engine), DEFAULT_LIMITS)
