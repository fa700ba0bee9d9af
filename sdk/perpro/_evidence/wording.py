"""A report in sentences, and as JSON."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import fields
from itertools import groupby
from typing import Any

from perpro._evidence.findings import Act, FileReport, Findings, Report
from perpro._evidence.text import dated, inert, listed, named, shown

_LABELS = {"proven": "PROVEN", "unproven": "NOT PROVEN", "failed": "FAILED"}
_OUTCOMES = {
    "done": "it was done",
    "refused": "it was refused",
    "failed": "it failed, and the engine did nothing",
    "unknown": "it does not know whether the engine acted",
}


def report_lines(report: Report) -> list[str]:
    lines = [line for file in report.files for line in (*_file_lines(file), "")]
    if report.faults or report.gaps:
        lines += [*_doubts(report), ""]
    if report.fingerprints:
        lines.append("The check rests on these cards. Confirm each fingerprint with its organisation:")
        lines += [*(f"  {name}: {fingerprint}" for name, fingerprint in report.fingerprints), ""]
    return [*map(_inert_line, [*lines, _summary(report)])]


def act_lines(act: Act, before: Act | None = None) -> list[str]:
    """Restrictions that were told for the act `before` are not told again."""
    request = f"Request to {act.action} (reported as {act.outcome})"
    lines = (f"   {line}" for line in (*_story(act, before), *_doubts(act)))
    return [*map(_inert_line, (f"{act.number}. {request}, {dated(act.time)}: {_LABELS[act.verdict]}", *lines))]


def _summary(report: Report) -> str:
    acts = [act for file in report.files for act in file.acts]
    if report.verdict == "failed":
        return "FAILED. The evidence does not pass the check, for the reasons that are marked FAULT."
    if report.verdict == "proven":
        each = "the request" if len(acts) == 1 else f"each of the {len(acts)} requests"
        return f"PROVEN. Signatures show who made {each}, and on whose authority. {_authorities(acts)}"
    proven = sum(act.verdict == "proven" for act in acts)
    return (
        f"NOT PROVEN. No signature contradicts the evidence, but a part of it rests on nobody's signature, on a key "
        f"that you have not pinned, or on the provider's word. {_authorities(acts)} "
        f"Requests that are proven: {proven} of {len(acts)}."
    )


def _authorities(acts: list[Act]) -> str:
    counts = Counter((_organisation(act), act.verdict == "proven") for act in acts)
    parts = (
        f"{count} {'on' if is_proven else 'said to be on'} the authority of {organisation}"
        for (organisation, is_proven), count in counts.items()
    )
    return f"Requests: {'; '.join(parts) or 'none'}."


def _organisation(act: Act) -> str:
    if act.organisation is None:
        return "an organisation that the file does not show"
    return named(act.organisation) + (", the provider itself" if act.is_providers_own else "")


def report_json(findings: Findings) -> dict[str, Any]:
    members = {field.name: getattr(findings, field.name) for field in fields(findings)}
    parts: dict[str, Any] = {
        name: list(map(report_json, members[name])) for name in ("files", "acts") if name in members
    }
    return {"verdict": findings.verdict, **members, **parts}


def _file_lines(file: FileReport) -> Iterator[str]:
    yield f"Evidence file {shown(file.source)}"
    if file.activation and file.workflow and file.engine and file.sealed_at is not None:
        yield f"It is about activation {named(file.activation)} of {named(file.workflow)} on {named(file.engine)}."
        sealed = f"{file.provider} has sealed it, and says that this was" if file.provider else "Its seal is dated"
        state = f", when the activation was {named(file.state)}" if file.state else ""
        yield f"{sealed} on {dated(file.sealed_at)}{state}."
    if file.receipts_found:
        yield f"It agrees with the receipts that you kept for request {listed(map(str, file.receipts_found))}."
    if file.idle_cards:
        yield f"Nothing in it is vouched for by the card of {listed(file.idle_cards, 'or')}."
    for act, before in zip(file.acts, [None, *file.acts], strict=False):
        yield from ("", *act_lines(act, before))
    if file.faults or file.gaps:
        yield from ("", *_doubts(file))
    if limits := dict.fromkeys([*file.limits, *(limit for act in file.acts for limit in act.limits)]):
        yield from ("", "What no evidence file proves:", *(f"  - {limit}" for limit in limits))


def _story(act: Act, before: Act | None) -> Iterator[str]:
    """Only what is proven is told as a fact."""
    who, deed = named(act.presenter), _deed(act)
    if act.verdict == "failed" or not act.through:
        yield f"The provider claims that {who} asked to {deed}, and that {_OUTCOMES[act.outcome]}."
        return
    is_proven = act.verdict == "proven"
    said = "" if is_proven else "According to the file, "
    yield f"{who} signed a request to {deed}." if is_proven else f"{said}{who} asked to {deed}."
    yield f"{said}{_authority(act)}"
    yield f"{said}{'it' if said else 'It'} rests on the authority of {_organisation(act)}."
    if act.caveats and before and before.verdict != "failed" and before.caveats == act.caveats:
        yield f"The voucher has the same restrictions as in request {before.number}."
    elif act.caveats:
        yield f"The voucher's restrictions: {'; '.join(map(shown, act.caveats))}."
    if act.approvers:
        yield f"{said}{listed(act.approvers)} approved this very request."
    if act.objection is not None:
        yield f"The voucher did not allow it: {act.objection}."
    reason = f" ({named(act.reason)})" if act.reason else ""
    state = f", and that the activation was then {named(act.state)}" if act.state else ""
    yield f"The provider says that {_OUTCOMES[act.outcome]}{reason}{state}."


def _deed(act: Act) -> str:
    target = "" if act.target is None else f" {shown(act.target)}"
    if act.action == "signal":
        return f"send the signal{target}" + (f" with the value {shown(act.values['value'])}" if act.values else "")
    deed = f"complete the task{target}" if act.action == "complete" else f"{act.action} the activation"
    return f"{deed} with the values {shown(act.values)}" if act.values else deed


def _authority(act: Act) -> str:
    owner, *holders = [named(name) for name, _ in groupby([*act.through, act.subject or ""])]
    if not act.may_have_acted:
        begins = f"{owner} had issued the voucher"
    else:
        begins = f"{owner} authorised it, as an owner of the workflow"
        begins += ", with a voucher" if holders else ""
    passed = "".join(f", who passed it on to {holder}" for holder in holders[1:])
    agent = "" if act.presenter == act.subject else f" {named(act.presenter)} acted for {named(act.subject or '')}."
    return f"{begins}{f' to {holders[0]}' if holders else ''}{passed}.{agent}"


def _doubts(findings: Findings) -> Iterator[str]:
    yield from (f"FAULT: {fault}" for fault in findings.faults)
    yield from (f"NOT PROVEN: {gap}" for gap in findings.gaps)


def _inert_line(line: str) -> str:
    text = line.lstrip(" ")
    return line.removesuffix(text) + inert(text)
