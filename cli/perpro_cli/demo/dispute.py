"""The end of the factoring case: a shared budget runs out, and evidence shows who aborted a job."""

from collections.abc import Mapping
from typing import Any

from rich.text import Text

from perpro import Activation, Budget, Voucher
from perpro._evidence.anchors import Anchors, KeptReceipt
from perpro._evidence.checking import verify_evidence
from perpro._evidence.wording import act_lines
from perpro_cli.demo.cast import Cast
from perpro_cli.demo.script import Script


async def play_budget_and_dispute(cast: Cast, script: Script, managers: Voucher) -> None:
    manager, accountant, clerk, assistant = (cast[name] for name in ("manager", "accountant", "clerk", "assistant"))
    trust = cast.trust()

    script.scene("The accountant has a budget of 30,000 EUR, and shares it with a clerk and an assistant")
    budget = Budget("amount", 30_000, actions=["start"])
    hers = await manager.delegate(managers, "accountant", ["start", "abort"], "14d", budget)
    clerks = await accountant.delegate(hers, "clerk", ["start"], "7d")
    assistants = await accountant.delegate(hers, "assistant", ["start", "abort"], "7d")

    async def left() -> list[str]:
        return [f"{balance.left:,f}" async for balance in accountant.gateway.totals(hers)]

    job = await script.allowed("the clerk starts 12,000", clerk.gateway.start(clerks, _invoice(1044, 12_000)))
    await script.allowed("the assistant starts 12,000", assistant.gateway.start(assistants, _invoice(1045, 12_000)))
    script.sees("the accountant sees what is left", await left(), ["6,000"])
    await script.refused("the clerk sends 8,000", "caveat_failed", clerk.gateway.start(clerks, _invoice(1046, 8_000)))
    await script.allowed("the clerk starts 6,000", clerk.gateway.start(clerks, _invoice(1046, 6_000)))
    one_cent = accountant.gateway.start(hers, _invoice(1047, 0.01))
    await script.refused("the accountant herself sends 0.01", "caveat_failed", one_cent)
    holdings = [holding async for holding in manager.gateway.holdings("financier")]
    shared = {holding.id for holding in holdings if holding.voucher_id == hers.unverified.id}
    spenders = (holding.subject for holding in holdings if holding.parent in shared and holding.last_used_at)
    script.sees("the manager's list shows it passed on to, and used by", spenders, ["assistant", "clerk"])

    script.scene("The clerk's job is aborted, and nobody admits it")
    await script.refused("unseen, the clerk tries to", "action_not_granted", clerk.gateway.abort(clerks, job.id))
    await script.allowed("unseen, the assistant does it", assistant.gateway.abort(assistants, job.id))
    script.sees("the manager finds the job", [(await manager.gateway.get(managers, job.id)).state], ["aborted"])
    await script.refused("he asks for its evidence", "action_not_granted", manager.gateway.evidence(managers, job.id))
    auditing = manager.issue("manager", "financier", "factoring", ["audit"], "1h")
    aborts = [entry async for entry in manager.gateway.history(auditing, job.id) if entry.action == "abort"]
    script.sees(
        "as the owner he grants himself audit, and the history says",
        (f"{entry.presenter}: {entry.outcome}" for entry in aborts),
        ["assistant: done", "clerk: refused"],
    )

    script.scene("That is only the financier's word, so he checks the evidence offline")
    evidence = await script.allowed("he exports the evidence file", manager.gateway.evidence(auditing, job.id))
    script.say(
        Text("      He goes by the buyer's keys as they were enrolled, and by the clerk's receipt.", style="dim")
    )
    _check(script, evidence, Anchors(trust=trust, receipts=_kept(job)))


def _check(script: Script, evidence: Mapping[str, Any], anchors: Anchors) -> None:
    def verdict_on(document: Mapping[str, Any], pinned: Anchors = anchors) -> list[str]:
        return [verify_evidence({"evidence.json": document}, pinned).verdict]

    report = verify_evidence({"evidence.json": evidence}, anchors)
    aborts = [act for act in report.files[0].acts if act.action == "abort" and act.outcome == "done"]
    script.sees("every request in it is", [report.verdict], ["proven"])
    script.sees(
        "the abort was signed by the last of",
        (" → ".join(dict.fromkeys([*act.through, act.presenter])) for act in aborts),
        ["manager → accountant → assistant"],
    )
    for line in (line for act in aborts for line in act_lines(act)):
        script.say(Text(f"      {line}", style="dim"))
    script.sees("for someone who has pinned no key, the same file is", verdict_on(evidence, Anchors()), ["unproven"])
    entries, done = evidence["entries"], {act.number - 1 for act in aborts}
    clerks = next(entry for position, entry in enumerate(entries) if position and position not in done)
    framed = [clerks | {"receipt": entry["receipt"]} if at in done else entry for at, entry in enumerate(entries)]
    script.sees("a copy that blames the clerk has", verdict_on({**evidence, "entries": framed}), ["failed"])
    rest = [entry for position, entry in enumerate(entries) if position not in done]
    script.sees("a copy that leaves the abort out has", verdict_on({**evidence, "entries": rest}), ["failed"])


def _invoice(number: int, amount: float) -> dict[str, Any]:
    return {"invoice": f"INV-{number}", "amount": amount, "currency": "EUR"}


def _kept(job: Activation) -> list[KeptReceipt]:
    return [KeptReceipt("the clerk's receipt", job.receipt)] if job.receipt else []
