"""Exporting an activation's evidence, and checking it offline."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from perpro import InputError, ServiceError
from perpro._core.encoding import dump_exact, parse_json_object
from perpro._core.trust import Trust
from perpro._evidence.anchors import Anchors
from perpro._evidence.checking import verify_evidence
from perpro._evidence.findings import Report
from perpro._evidence.text import inert, named
from perpro._evidence.wording import report_json, report_lines
from perpro._files.cards import load_card
from perpro._files.faults import Faults
from perpro._files.settings import read_settings
from perpro._files.text import read_text, refuse_existing, write_new
from perpro._files.trust_file import TrustFile, trust_in
from perpro_cli.principal.member_profile import MemberProfile
from perpro_cli.principal.profile import As, Profile
from perpro_cli.principal.receipts import RECEIPTS, file_stem, read_receipts
from perpro_cli.terminal.arguments import read_input
from perpro_cli.terminal.output import DENIED, Json, Output, reporting
from perpro_cli.terminal.voucher_files import read_voucher

_LARGEST = 512 << 20


def evidence_export(
    activation: Annotated[str, typer.Argument(metavar="ACTIVATION", help="The activation's id.")],
    folder: As,
    voucher: Annotated[Path, typer.Option(metavar="FILE", help="A voucher that grants audit.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Where to save it, if not in evidence-ACTIVATION.json.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Save an activation's evidence, and compare it with the cards and receipts in your folder."""
    with reporting(as_json) as output:
        activation, held, profile = activation.strip(), read_voucher(voucher), Profile.load(folder)
        refuse_existing(out := out or Path(f"evidence-{file_stem(activation)}.json"))
        provider = profile.provider_for(engine := held.unverified.engine)
        anchors = _anchors_of(profile)  # first, or a receipt that comes meanwhile would seem to be left out
        document = profile.call(lambda gateway: gateway.evidence(held, activation), provider)
        try:
            text = dump_exact(document, for_people=True)
            report = verify_evidence({str(out): parse_json_object(text)}, anchors)
        except InputError as error:
            raise ServiceError(502, "bad_answer", f"The gateway's answer is not saved: {inert(str(error))}") from None
        if (file := report.files[0]).activation and (file.engine, file.activation) != (engine, activation):
            file.fault(f"You asked for activation {named(activation)} on {named(engine)}, and this is another.")
        write_new(out, text + "\n", private=True)
        if report.verdict == "failed":
            lines = [*report_lines(report), f"It is saved in {out} all the same, as it shows what the provider sent."]
        else:
            lines = [
                f"Saved the evidence in {out}. It names people and their values, so share it with care.",
                f"Requests: {len(file.acts)}. Compared with a receipt of yours: {len(file.receipts_found)}. No fault.",
                "To see what it proves, run `perpro evidence verify` on it with the companies' cards.",
            ]
        _show(report, output, lines, file=str(out))
    if report.verdict == "failed":
        raise typer.Exit(DENIED)


def evidence_verify(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Evidence files, or - for standard input.")],
    card: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="The card of the provider or a company. Repeatable.")
    ] = None,
    receipt: Annotated[
        list[Path] | None, typer.Option(metavar="PATH", help="A receipt that was kept, or a folder. Repeatable.")
    ] = None,
    trust: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A trust file that you believe, for people in no roster.")
    ] = None,
    allow_unproven: Annotated[
        bool, typer.Option("--allow-unproven", help="Exit 0 also if a part is not proven, as long as nothing fails.")
    ] = False,
    as_json: Json = False,
) -> None:
    """Check evidence offline, and say who authorised each act. It exits 0 only if all is proven."""
    with reporting(as_json) as output:
        anchors = Anchors(
            cards=[load_card(path) for path in card or ()],
            trust=None if trust is None else _trust_in(trust, output),
            receipts=[kept for path in receipt or () for kept in read_receipts(_receipts_at(path))],
        )
        report = verify_evidence({_name_of(path): _document_in(path) for path in files}, anchors)
        _show(report, output, report_lines(report))
    if report.verdict == "failed" or (report.verdict == "unproven" and not allow_unproven):
        raise typer.Exit(DENIED)


def _anchors_of(profile: Profile) -> Anchors:
    receipts = read_receipts(kept) if (kept := profile.folder / RECEIPTS).is_dir() else []
    if not isinstance(profile, MemberProfile):
        return Anchors(receipts=receipts)
    membership = profile.membership
    return Anchors(cards=[*membership.cards.values()], organisations=[membership.signer], receipts=receipts)


def _receipts_at(path: Path) -> Path:
    """A principal's folder stands for the receipts in it."""
    return path / RECEIPTS if (path / RECEIPTS).is_dir() else path


def _trust_in(path: Path, output: Output) -> Trust:
    """A leaver's key file may be gone. That leaves her acts unproven, and no others."""
    trust = trust_in(read_settings(path, TrustFile), faults := Faults(path), Faults(path))
    for fault in faults:
        output.note(f"Passed over: {fault}")
    return trust


def _name_of(path: Path) -> str:
    return "standard input" if str(path) == "-" else str(path).encode(errors="replace").decode()


def _document_in(path: Path) -> dict[str, Any]:
    text = read_input(path) if str(path) == "-" else read_text(path, _LARGEST)
    try:
        return parse_json_object(text)
    except InputError as error:
        raise InputError(f"{_name_of(path)}: is not a whole evidence file, as {inert(str(error))}") from None


def _show(report: Report, output: Output, lines: list[str], **more: str) -> None:
    """`Output.result` would round the values' numbers, and take long over a long history."""
    text = dump_exact({**more, **report_json(report)}, for_people=True) if output.as_json else "\n".join(lines)
    encoding = sys.stdout.encoding or "utf-8"
    typer.echo(text.encode(encoding, errors="backslashreplace").decode(encoding))
