"""The command that signs again what a lost key signed."""

import asyncio
import sys
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from perpro import InputError
from perpro._core.claims import public_claims
from perpro_cli.principal import reissuing
from perpro_cli.principal.member_profile import MemberProfile
from perpro_cli.principal.profile import As, Profile
from perpro_cli.principal.reissuing import Lost
from perpro_cli.principal.signed_record import Signed
from perpro_cli.terminal.dates import read_time
from perpro_cli.terminal.inbox_views import Lines, own_link_lines
from perpro_cli.terminal.output import Json, Output, console, reporting
from perpro_cli.terminal.views import moment, one_line

_SAID = {
    "reissued": "signed again, and sent to their inbox.",
    "revoked": "skipped, since it is revoked.",
    "expired": "skipped, since it has expired.",
    "left": "not signed.",
    "failed": "FAILED.",
}


def reissue(
    folder: As,
    before: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="When the key was last safe. What a provider had by then needs no yes."),
    ] = None,
    out: Annotated[Path | None, typer.Option("--out", "-o", metavar="DIR", help="Save a copy of each there.")] = None,
    as_json: Json = False,
) -> None:
    """Sign again what a lost key of yours signed, and send each voucher to its holder's inbox."""
    with reporting(as_json) as output:
        if not isinstance(profile := Profile.load(folder), MemberProfile):
            raise InputError(f"{folder}: is not a member's folder, and only a member's key can be reported lost")
        safe_until = _safe_until(before, output)
        profile.key()
        entries = list(profile.record.entries())
        record = [entry for entry in entries if isinstance(entry, Signed)]
        asked = profile.everywhere(partial(reissuing.find_lost, profile.name, record))
        found = [lost for answer in asked.answers.values() for lost in answer]
        _choose(found, safe_until, output)
        for note in asyncio.run(reissuing.reissue(profile, [lost for lost in found if lost.outcome is None], out)):
            output.note(note)
        profile.record.prune()

        for lost in (lost for lost in found if lost.outcome == "failed"):
            asked.failures.setdefault(lost.provider.name, InputError(f"Not all were sent: {lost.detail}"))
        if damaged := [entry for entry in entries if isinstance(entry, InputError)]:
            asked.failures["your folder"] = damaged[0]
        lines = [_line(number, lost) for number, lost in enumerate(found, 1)]
        if any(lost.outcome == "reissued" for lost in found):
            lines.append("What the holders had delegated from the old vouchers stays dead. They must delegate again.")
        if not found:
            lines.append("Nothing was found to sign again. A provider lists nothing that is revoked or has expired.")
        asked.report(output, {"vouchers": list(map(_document, found))}, *lines)


def _safe_until(before: str | None, output: Output) -> int | None:
    if (given := read_time(before, "--before", output.note, is_past=True)) is None:
        return None
    if given.timestamp() > time.time():
        raise InputError("--before is when the key was last safe, so it cannot be in the future")
    return int(given.timestamp())


def _choose(found: Sequence[Lost], safe_until: int | None, output: Output) -> None:
    """Show all that may be signed, and leave out each one from a provider's list that the member does not own up to."""
    waiting = {number: lost for number, lost in enumerate(found, 1) if lost.outcome is None}
    if not waiting:
        return
    table = Table("No.", "What would be signed", "Known from", box=box.ROUNDED, show_lines=True)
    for number, lost in waiting.items():
        source = ["your folder's record"]
        if lost.received_at is not None:
            source = [f"{lost.provider.name}, which received it", moment(lost.received_at)]
        table.add_row(str(number), own_link_lines(lost.links, lost.parent), Lines(source))
    console(stderr=True).print(table)
    doubtful = {number: lost for number, lost in waiting.items() if lost.received_at is not None}
    if doubtful and safe_until is None:
        output.note("A provider's list also has whatever a thief sent with the key. Say yes only to your own.")
    for number, lost in doubtful.items():
        if safe_until is None:
            if not _owns_up(number, lost):
                lost.outcome, lost.detail = "left", "You said no."
        elif (lost.received_at or 0) >= safe_until:
            lost.outcome, lost.detail = "left", "The provider received it after the key was last safe."


def _owns_up(number: int, lost: Lost) -> bool:
    """Unlike `typer.confirm`, this tells a no from no answer, and writes nothing among the JSON."""
    typer.echo(
        f"Did you sign no. {number}, to {one_line(lost.voucher.unverified.subject)}? [y/N]: ", nl=False, err=True
    )
    if not (answer := sys.stdin.readline()):
        typer.echo(err=True)
        raise InputError("nothing is signed; answer each question, or give --before with a time")
    return answer.strip().lower() in ("y", "yes")


def _line(number: int, lost: Lost) -> str:
    claims = lost.voucher.unverified
    said = (_SAID[lost.outcome or "left"], lost.detail, f"Saved to {lost.file}." if lost.file else "")
    return one_line(f"{number}. {claims.id} to {claims.subject} on {claims.engine}: {' '.join(filter(None, said))}")


def _document(lost: Lost) -> dict[str, Any]:
    return {
        "provider": lost.provider.name,
        "claims": public_claims(lost.voucher.unverified),
        "received_at": lost.received_at,
        "outcome": lost.outcome,
        "detail": lost.detail,
        "file": lost.file and str(lost.file),
    }
