"""An activation's history, as a table, as JSON or for a spreadsheet."""

import csv
import io
import json
import re
from collections.abc import Sequence
from datetime import UTC, datetime
from itertools import groupby
from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.table import Column, Table

from perpro import InputError
from perpro._clients.records import HistoryEntry
from perpro._core.claims import LAST_SECOND
from perpro._core.encoding import dump_exact
from perpro._files.text import refuse_existing, write_new
from perpro_cli.principal.confined_client import ConfinedClient
from perpro_cli.principal.profile import As, Profile
from perpro_cli.terminal.output import Json, reporting
from perpro_cli.terminal.views import one_line
from perpro_cli.terminal.voucher_files import read_voucher

_CREDENTIALS = {"bound_proof": "", "proof": " (values unsigned)", "login": " (by login)", "secret": " (by secret)"}
_COLUMNS = (
    *("number", "time_utc", "action", "request", "presenter", "subject", "through", "credential"),
    *("variables", "approvers", "outcome", "reason", "state", "decision_id"),
)
# What a spreadsheet leaves alone begins with a letter or a brace, and is no truth value and no date like "May 1".
_STAYS_TEXT = re.compile(
    r"(?!(?:true|false)\s*$|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[ ./-]*\d)(?:[^\W\d_]|\{|$)", re.I
)
# Where the semicolon separates cells, as in much of Europe, Excel cuts this file there, quotes or no quotes.
_FORMULA_AFTER_SEMICOLON = re.compile(r';(?=[ "]*[=+@-])')


def history(
    activation: Annotated[str, typer.Argument(metavar="ACTIVATION", help="The activation's id.")],
    folder: As,
    voucher: Annotated[Path, typer.Option(metavar="FILE", help="A voucher that grants audit.")],
    csv_file: Annotated[
        Path | None, typer.Option("--csv", metavar="FILE", help="Save it for a spreadsheet, or - to print that.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show who asked for what on an activation, who approved, and what happened. It is the provider's word."""
    with reporting(as_json) as output:
        held, profile, is_printed = read_voucher(voucher), Profile.load(folder), str(csv_file) == "-"
        if is_printed and as_json:
            raise InputError("give either --csv - or --json")
        if csv_file is not None and not is_printed:
            refuse_existing(csv_file)

        async def work(gateway: ConfinedClient) -> list[HistoryEntry]:
            return [entry async for entry in gateway.history(held, activation.strip())]

        entries = profile.call(work, profile.provider_for(held.unverified.engine))
        if is_printed:
            typer.echo(_as_csv(entries).encode(), nl=False)
            return
        if csv_file is not None:
            write_new(csv_file, "\ufeff" + _as_csv(entries), private=True)  # without the mark, Excel misreads UTF-8
        if as_json:  # `Output.result` would round the values' numbers
            documents = [entry.model_dump(exclude={"links"}) for entry in entries]
            typer.echo(dump_exact({"entries": documents}, for_people=True))
        elif csv_file is not None:
            output.result({}, f"Saved the history in {csv_file}. Requests: {len(entries)}.")
        else:
            output.result({}, _table(entries) if entries else "No request to change it is on record.")


def _table(entries: Sequence[HistoryEntry]) -> Table:
    """One wide cell for each request, since a column for each name would cut the names apart at 80 columns."""
    columns = Column("No.", no_wrap=True), Column("Time (UTC)", no_wrap=True), Column("Request", overflow="fold")
    table = Table(*columns, box=box.ROUNDED, show_lines=True)
    for entry in entries:
        target = entry.request.rpartition("/")[2] if entry.action in ("complete", "signal") else ""
        outcome = entry.outcome + (f" ({entry.reason})" if entry.reason else "")
        parts = {
            entry.action.capitalize(): " ".join(
                filter(None, (target, dump_exact(entry.variables) if entry.variables else ""))
            ),
            "By": entry.presenter + _CREDENTIALS[entry.credential],
            "Authority": " → ".join(name for name, _ in groupby([*entry.through, entry.subject])),
            **({"Approvers": ", ".join(entry.approvers)} if entry.approvers else {}),
            "Outcome": f"{outcome}, then {entry.state}" if entry.state else outcome,
        }
        # With the labels in a column of their own, no folded line of somebody's values can pass for another part.
        cell = Table.grid(Column(no_wrap=True, style="bold"), Column(overflow="fold"), padding=(0, 1))
        for label, text in parts.items():
            cell.add_row(one_line(label), one_line(text))
        when = _time(entry.time).replace(" ", "\n")
        table.add_row(str(entry.number), when, cell, style=None if entry.outcome == "done" else "red")
    return table


def _as_csv(entries: Sequence[HistoryEntry]) -> str:
    """The values stay one cell of JSON, where no digit is lost and no line break is a real one."""
    writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(_COLUMNS)
    for entry in entries:
        cells = dict(entry) | {
            "through": " > ".join(entry.through),
            "approvers": ", ".join(entry.approvers),
            "variables": dump_exact(entry.variables) if entry.variables else "",
        }
        writer.writerow([entry.number, _time(entry.time), *(_as_text(cells[name] or "") for name in _COLUMNS[2:])])
    return text.getvalue()


def _as_text(text: str) -> str:
    """An apostrophe keeps a spreadsheet from reading a formula, a number or a date."""
    text = "".join(char if char.isprintable() else json.dumps(char)[1:-1] for char in text)
    text = _FORMULA_AFTER_SEMICOLON.sub(r"\\u003b", text)
    return text if _STAYS_TEXT.match(text) else f"'{text}"


def _time(seconds: int) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S}" if 0 <= seconds <= LAST_SECOND else ""
