"""Commands that make a provider's folder, and change its engines."""

import shlex
from pathlib import Path
from typing import Annotated, Any

import typer

from perpro._files.cards import CARD_FILE, Card
from perpro_cli.federation.sample import KIE_USER
from perpro_cli.provider.creation import adopt_federation, create_provider
from perpro_cli.provider.engines import NewEngine, NewWorkflow
from perpro_cli.terminal.output import Json, reporting
from perpro_cli.terminal.questions import new_passphrase

Name = Annotated[str, typer.Option("--name", metavar="NAME", help="A DNS-style name, such as printco.example.")]
Engine = Annotated[str, typer.Option("--engine", metavar="NAME", help="The engine's short name, such as print.")]
Kind = Annotated[str, typer.Option("--kind", metavar="KIND", help="The engine's product: ruote or jbpm.")]
Url = Annotated[str, typer.Option("--url", metavar="URL", help="The base URL of the engine's own API.")]
Workflow = Annotated[str, typer.Option("--workflow", metavar="NAME", help="The workflow's name.")]
Definition = Annotated[Path, typer.Option(metavar="FILE", help="The workflow's definition, as JSON. It is copied.")]
Actions = Annotated[
    list[str] | None,
    typer.Option(metavar="A,B", help="What vouchers may grant. By default, all but deploy and undeploy."),
]
User = Annotated[str | None, typer.Option(metavar="NAME", help="For jBPM: the gateway's account, if not kieserver.")]
PasswordFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="For jBPM: that account's password. Otherwise one is made.")
]
PublicUrl = Annotated[str | None, typer.Option(metavar="URL", help="Where customers reach the gateway, by HTTPS.")]
Passphrase = Annotated[bool, typer.Option("--passphrase", help="Keep the organisation's key under a passphrase.")]


def provider_create(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder for the provider.")],
    name: Name,
    engine: Engine,
    kind: Kind,
    url: Url,
    workflow: Workflow,
    definition: Definition,
    port: Annotated[int, typer.Option(min=1, max=65_535, help="The gateway's port, on loopback.")] = 8080,
    public_url: PublicUrl = None,
    actions: Actions = None,
    user: User = None,
    password_file: PasswordFile = None,
    postgres: Annotated[str | None, typer.Option(metavar="URL", help="Keep all records there, not in SQLite.")] = None,
    passphrase: Passphrase = False,
    as_json: Json = False,
) -> None:
    """Write all that `perpro up` needs for an engine that you run, and your public card."""
    with reporting(as_json) as output:
        new = NewEngine(engine, kind, url, NewWorkflow(workflow, definition, actions or ()), user, password_file)
        secret = new_passphrase() if passphrase else None
        card = create_provider(folder, name, port, new, public_url=public_url, postgres=postgres, passphrase=secret)
        reach = (
            f"The gateway will listen on 127.0.0.1:{port}. Have {card.gateway} lead there."
            if public_url
            else f"The card names {card.gateway}, which only this machine can reach. See `perpro provider set-url`."
        )
        output.result(
            _document(folder, card),
            f"Made {card.name} in {folder}, with the engine {', '.join(card.engines)}. Back that folder up.",
            *_about(folder, new),
            reach,
            f"Start it with: perpro up {shlex.quote(str(folder))}",
            _sending(folder, card),
        )


def provider_adopt(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The federation's folder.")],
    name: Name,
    public_url: PublicUrl = None,
    passphrase: Passphrase = False,
    as_json: Json = False,
) -> None:
    """Give a federation that you already run a card. Its principals, vouchers and instances stay as they are."""
    with reporting(as_json) as output:
        secret = new_passphrase() if passphrase else None
        card, notes = adopt_federation(folder, name, public_url=public_url, passphrase=secret)
        output.result(
            _document(folder, card),
            f"{folder} is now the provider {card.name}, with the engines {', '.join(card.engines)}. Back it up again.",
            "Restart the gateway, which then serves the card. A sidecar of this version needs no restart.",
            *notes,
            _sending(folder, card),
        )


def _about(folder: Path, engine: NewEngine) -> list[str]:
    lines = []
    if engine.has_account and engine.password_file is None:
        lines.append(
            f"The gateway signs in to the engine as {engine.user or KIE_USER}, with a new password that is in "
            f"{folder / engine.home / 'password'}. Give the account that password, or put its own in that file."
        )
    return lines + _about_deploying(engine.kind, engine.workflow)


def _about_deploying(kind: str, workflow: NewWorkflow) -> list[str]:
    if kind == "ruote" and "deploy" in workflow.trust_table(kind)["actions"]:
        return ["With deploy, a customer's definition may name any participant. Set `participants` in gateway.toml."]
    return []


def _sending(folder: Path, card: Card) -> str:
    return f"Send {folder / CARD_FILE} to each customer, and read them its fingerprint: {card.signer.fingerprint}"


def _document(folder: Path, card: Card) -> dict[str, Any]:
    return {
        "provider": card.name,
        "folder": str(folder),
        "card": str(folder / CARD_FILE),
        "fingerprint": card.signer.fingerprint,
        "gateway": card.gateway,
        "engines": list(card.engines),
    }
