"""Commands that make a provider's folder, and change its engines."""

import re
import shlex
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Any

import typer

from perpro import InputError
from perpro._core.errors import quote
from perpro._files.cards import CARD_FILE, Card
from perpro_cli.commands.admission import Provider
from perpro_cli.federation.sample import KIE_USER
from perpro_cli.organisation.folder import OrganisationFolder
from perpro_cli.organisation.publishing import publish
from perpro_cli.organisation.reports import report
from perpro_cli.provider import changes
from perpro_cli.provider.creation import adopt_federation, create_provider
from perpro_cli.provider.engine_keys import EngineKeys
from perpro_cli.provider.engines import NewEngine, NewWorkflow
from perpro_cli.provider.folder import own_card, trust_of
from perpro_cli.provider.manifests import make_manifests, write_manifests
from perpro_cli.terminal.output import USAGE, Json, Output, reporting
from perpro_cli.terminal.questions import agrees, new_passphrase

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


def provider_add_engine(
    provider: Provider,
    engine: Engine,
    kind: Kind,
    url: Url,
    workflow: Workflow,
    definition: Definition,
    actions: Actions = None,
    user: User = None,
    password_file: PasswordFile = None,
    as_json: Json = False,
) -> None:
    """Add another engine, with its first workflow, and put it on the card."""
    with reporting(as_json) as output, _locked(provider) as folder:
        new = NewEngine(engine, kind, url, NewWorkflow(workflow, definition, actions or ()), user, password_file)
        name = changes.add_engine(folder, new)
        lines = [
            f"Added {name}. Restart `perpro up`, or start its sidecar and restart the gateway.",
            *_about(provider, new),
            "The new sidecar has no rosters. Members can use it once their organisation has run `perpro org publish`.",
        ]
        if not _published(folder, output, _document(provider, folder.card) | {"engine": name}, lines):
            raise typer.Exit(USAGE)


def provider_add_workflow(
    provider: Provider,
    engine: Engine,
    workflow: Workflow,
    definition: Definition,
    actions: Actions = None,
    as_json: Json = False,
) -> None:
    """Add a workflow to an engine. No organisation is admitted to it yet."""
    with reporting(as_json) as output, _locked(provider):
        name, kind = changes.add_workflow(provider, engine, new := NewWorkflow(workflow, definition, actions or ()))
        output.result(
            {"engine": name, "workflow": workflow},
            f"Added {name}/{workflow}. Restart the gateway, which reads definitions when it starts.",
            *_about_deploying(kind, new),
            f"To give it to a customer, run `perpro provider admit` with --workflow {name}/{workflow}.",
        )


def provider_replace_keys(
    provider: Provider,
    engine: Engine,
    prepare: Annotated[
        bool, typer.Option("--prepare", help="Only make the keys, to be sent to a cluster before they are used.")
    ] = False,
    drop_old: Annotated[
        bool, typer.Option("--drop-old", help="Make no key, and end the old ones with all that rests on them.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask before dropping keys.")] = False,
    as_json: Json = False,
) -> None:
    """Give an engine new keys. The old ones go on working, and nothing needs a restart or a new exchange of cards."""
    with reporting(as_json) as output, _locked(provider) as folder:
        if prepare and drop_old:
            raise InputError("give either --prepare or --drop-old")
        keys, _ = EngineKeys(folder, engine), folder.key  # a passphrase is asked for before anything is changed
        if drop_old:
            _drop_old(folder, keys, yes, output)
            return
        keys.prepare()
        if prepare:
            done = f"Made new keys for {keys.name}. Once every sidecar has them, run this again without --prepare."
            output.result({"engine": keys.name, "prepared": True}, done)
            return
        if not keys.await_sidecar():
            output.note("The gateway gives no answer, so it is not confirmed that the sidecar has read the new keys.")
        keys.put_on_card()
        lines = [f"The card names the new keys of {keys.name}. The old ones work until you run this with --drop-old."]
        if not keys.signs:
            lines.append("Only its sealing key is new: no card speaks for its principal.")
        if not _published(folder, output, _document(provider, folder.card) | {"engine": keys.name}, lines):
            output.note("The engine still signs with its old key. Run this command again to finish.")
            raise typer.Exit(USAGE)
        keys.finish()
        output.note("Back up the folder again. Restart any program, other than a sidecar, that has the engine's key.")


def _drop_old(folder: OrganisationFolder, keys: EngineKeys, yes: bool, output: Output) -> None:
    keys.check_settled()
    output.note(
        f"This ends for good every delegated voucher, inbox item and observer that is sealed to an old key of "
        f"{keys.name}{', and every voucher that it signed with an old key' if keys.signs else ''}."
    )
    if not yes and not agrees("Drop the old keys?"):
        raise InputError("nothing is changed; to drop the keys unasked, give --yes")
    keys.drop_old()
    document = _document(folder.path, folder.card) | {"engine": keys.name}
    if not _published(folder, output, document, [f"Dropped the old keys of {keys.name} here."]):
        raise typer.Exit(USAGE)


def provider_set_url(
    url: Annotated[str, typer.Argument(metavar="URL", help="Where customers will reach the gateway, by HTTPS.")],
    provider: Provider,
    as_json: Json = False,
) -> None:
    """Change the address at which customers reach the gateway."""
    with reporting(as_json) as output, _locked(provider) as folder:
        old, card = folder.card.gateway, changes.set_url(folder, url)
        output.result(
            _document(provider, card),
            f"The card names {card.gateway}. Restart the gateway, which then takes proofs for that address alone.",
            f"Keep {old} leading to the gateway until every customer has run `perpro org publish`, which finds the new "
            f"card there. Or send them {provider / CARD_FILE} for `perpro org connect`; its fingerprint is the same.",
        )


def provider_manifests(
    provider: Provider,
    deploy: Annotated[Path, typer.Option(metavar="DIR", help="The folder deploy/ of a checkout of perpro.")] = Path(
        "deploy"
    ),
    image: Annotated[
        list[str] | None, typer.Option(metavar="ENGINE=IMAGE", help="The image of an engine. Give one for each.")
    ] = None,
    perpro_image: Annotated[
        str | None, typer.Option(metavar="IMAGE", help="The image of perpro, with its tag.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Where to write them, if not DIR/kubernetes.")] = None,
    as_json: Json = False,
) -> None:
    """Write Kubernetes manifests for your own engines and definitions. They hold no secret."""
    with reporting(as_json) as output:
        if faulty := [one for one in image or () if not re.fullmatch(r"[^=\s]+=\S+", one)]:
            raise InputError(f"{quote(faulty[0])} must be ENGINE=IMAGE, like print=your-org/ruote-kit:1.0")
        images = {engine: name for engine, _, name in (one.partition("=") for one in image or ())}
        files, notes = make_manifests(provider, deploy, images, perpro_image)
        write_manifests(files, out := out or provider / "kubernetes")
        output.result(
            {"folder": str(out), "notes": notes},
            f"Wrote manifests to {out}. Each engine must listen on 127.0.0.1:8080 in its pod. To deploy them, run:",
            f"kubectl apply -k {shlex.quote(str(out))}",
            f"perpro secrets {shlex.quote(str(provider))} | kubectl apply -f -",
            *notes,
        )


def _locked(provider: Path) -> AbstractContextManager[OrganisationFolder]:
    own_card(provider, trust_of(provider))
    return OrganisationFolder.locked(provider)


def _published(folder: OrganisationFolder, output: Output, document: dict[str, Any], lines: list[str]) -> bool:
    """The card's engines are members at the provider's subcontractors. Gives whether all of those now know."""
    if not folder.providers():
        output.result(document | {"complete": True}, *lines)
        return True
    outcomes, notes = publish(folder)
    is_complete = not any(outcome.trouble for outcome in outcomes)
    report(folder, outcomes, output, document | {"complete": is_complete}, [*lines, *notes])
    return is_complete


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
