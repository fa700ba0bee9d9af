"""Commands that make a request, or ask how one would be decided."""

import itertools
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.console import RenderableType
from rich.table import Table
from rich.text import Text
from yarl import URL

from perpro import Check, Denied, Explanation, InputError, Reason, Voucher
from perpro._core.claims import claims_from_json
from perpro._core.encoding import dump_exact
from perpro_cli.principal.confined_client import ConfinedClient
from perpro_cli.principal.profile import As, Profile
from perpro_cli.terminal.arguments import json_object
from perpro_cli.terminal.output import DENIED, Json, printable, reporting
from perpro_cli.terminal.restrictions import Instance, Variables, names
from perpro_cli.terminal.views import chain_tree
from perpro_cli.terminal.voucher_files import VoucherFile, name_of, read_token, read_voucher

_METHODS = ("GET", "POST", "PUT", "DELETE")


def call(
    method: Annotated[str, typer.Argument(metavar="METHOD", help="GET, POST, PUT or DELETE.")],
    path: Annotated[str, typer.Argument(metavar="PATH", help="Such as /activations.")],
    folder: As,
    voucher: Annotated[Path | None, typer.Option(metavar="FILE", help="The voucher to present.")] = None,
    data: Annotated[str | None, typer.Option(metavar="JSON", help="The request's body, or @FILE.")] = None,
    ask: Annotated[bool, typer.Option("--ask", help="If it needs approval, ask for that and wait.")] = False,
    as_json: Json = False,
) -> None:
    """Send one request to the gateway, with a proof of your key, and print the answer."""
    with reporting(as_json) as output:
        if method.upper() not in _METHODS or not path.startswith("/") or path.startswith("//"):
            raise InputError(f"write one of {', '.join(_METHODS)} and then a path, like GET /activations")
        held, body = read_voucher(voucher) if voucher else None, json_object(data, "--data")

        async def work(gateway: ConfinedClient) -> dict[str, Any]:
            async def send(presented: Voucher | None) -> dict[str, Any]:
                try:
                    return await gateway.send(method.upper(), URL(path).raw_path_qs, presented, body)
                except Denied as denial:
                    if denial.approval_request:
                        output.note("Waiting for approval. The approvers have the request in their inbox.")
                    elif denial.reason is Reason.APPROVAL_REQUIRED and not ask:
                        output.note("Add --ask to have the approvers asked.")
                    raise

            return await (gateway.with_approval(send, held) if ask and held else send(held))

        typer.echo(dump_exact(Profile.load(folder).call(work), for_people=True))


def check(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Voucher files.")],
    folder: As,
    actions: Annotated[str, typer.Option(metavar="A,B", help="The actions to decide, for each voucher.")],
    instance: Instance = None,
    variables: Variables = None,
    as_json: Json = False,
) -> None:
    """Ask, in one batch, how requests of yours would be decided. Nothing is done."""
    with reporting(as_json) as output:
        values, tokens = json_object(variables, "--variables"), {file: read_token(file) for file in files}
        pairs = list(itertools.product(files, names(actions)))
        checks = [Check(tokens[file], action, instance=instance, variables=values) for file, action in pairs]
        decisions = Profile.load(folder).call(lambda gateway: gateway.verify_batch(checks))
        table, rows = Table("Voucher", "Action", "Decision", box=box.ROUNDED), []
        for (file, action), decision in zip(pairs, decisions, strict=True):
            verdict = "Allowed" if decision else f"Denied ({decision.reason}). {decision.message}"
            table.add_row(*map(printable, (name_of(file), action, verdict)), style=None if decision else "red")
            outcome = {"allowed": decision.allowed, "reason": decision.reason, "message": decision.message}
            rows.append({"file": name_of(file), "action": action, **outcome, "decision_id": decision.id})
        output.result({"decisions": rows}, table)
    if not all(decisions):
        raise typer.Exit(DENIED)


def explain(
    file: VoucherFile,
    folder: As,
    action: Annotated[str, typer.Option(metavar="NAME", help="The action to decide.")],
    presenter: Annotated[str | None, typer.Option(metavar="NAME", help="Who presents it, if not its subject.")] = None,
    instance: Instance = None,
    variables: Variables = None,
    as_json: Json = False,
) -> None:
    """As an engine's operator, have its sidecar show each link of a chain, and the step that fails."""
    with reporting(as_json) as output:
        asked = Check(read_token(file), action, instance=instance, variables=json_object(variables, "--variables"))
        found = Profile.load(folder).call(lambda gateway: gateway.explain(asked, presenter=presenter))
        output.result(found.model_dump(mode="json"), *_explained(found))
    if not found.allowed:
        raise typer.Exit(DENIED)


def introspect(file: VoucherFile, folder: As, as_json: Json = False) -> None:
    """Show what OAuth middleware is told of a voucher (RFC 7662)."""
    with reporting(as_json) as output:
        token = read_token(file)
        answer = Profile.load(folder).call(lambda gateway: gateway.introspect(token))
        active = answer.get("active") is True
        inactive = "Not active: it is invalid, or has a caveat, or its holder must prove a key."
        output.result(answer, f"Active, for {answer.get('scope')} at {answer.get('aud')}." if active else inactive)
    if not active:
        raise typer.Exit(DENIED)


def _explained(found: Explanation) -> list[RenderableType]:
    links = [claims_from_json(link) for link in found.links]
    at = None if found.at is None else links[found.at]
    denied = Text.assemble((f"Denied at step {found.step} ({found.reason}): ", "bold red"), printable(found.note))
    tree = [chain_tree(links, at, found.note, whole=found.step not in range(1, 5))] if links else []
    return [*tree, Text("Allowed", style="bold green") if found.allowed else denied]
