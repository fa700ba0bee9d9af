"""Commands with which an organisation changes its members and their keys. Each publishes at every provider."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from perpro import InputError, SigningKey
from perpro._core.errors import quote
from perpro_cli.commands.organisation import Org
from perpro_cli.organisation.folder import OrganisationFolder
from perpro_cli.organisation.members import Members, described, id_of, public_key_in, without
from perpro_cli.organisation.providers import name_of_provider, target_of
from perpro_cli.organisation.records import MemberRecord
from perpro_cli.organisation.reports import publish_change
from perpro_cli.terminal.output import Json, Output, printable, reporting


def _each(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=f"{text} Repeatable.")


Member = Annotated[str, typer.Argument(metavar="MEMBER", help="Such as ann, or ann@northwind.example.")]
Device = Annotated[str | None, typer.Option(metavar="NAME", help="A name for the key, such as laptop.")]
Key = Annotated[str, typer.Option("--key", metavar="KEY", help="Its device, its id, or its public key's file.")]
Login = Annotated[str | None, typer.Option(metavar="SUBJECT", help="Who they are at the company's login.")]
Owner = Annotated[list[str] | None, _each("--owner", "ENGINE/WORKFLOW", "A workflow for which they may issue roots.")]
ActsFor = Annotated[list[str] | None, _each("--acts-for", "MEMBER", "For an engine: whose vouchers it may present.")]
Webhook = Annotated[list[str] | None, _each("--webhook", "PROVIDER=URL", "Where that provider may post progress.")]

_PUBLIC_KEY = typer.Option("--public-key", metavar="FILE", help="The public half of a key that they made.")


def org_add(
    member: Member,
    org: Org,
    public_key: Annotated[Path | None, _PUBLIC_KEY] = None,
    device: Device = None,
    owner: Owner = None,
    login: Login = None,
    acts_for: ActsFor = None,
    webhook: Webhook = None,
    as_json: Json = False,
) -> None:
    """Add a member, and publish at every provider."""
    with reporting(as_json) as output, OrganisationFolder.locked(org) as folder:
        members, before = Members(folder), folder.records.people.model_copy(deep=True)
        name = members.name_of(member)
        entry = members.add(name, _public(public_key, output) if public_key else None, login, device)
        _give(folder, entry, owner or (), login, acts_for or (), webhook or (), output)
        members.wait_until_new(name)
        publish_change(folder, output, f"Added {name}", {"added": name}, about=name, undo_to=before)


def org_remove(member: Member, org: Org, as_json: Json = False) -> None:
    """Remove a member at every provider. All that they held or passed on ends for good."""
    with reporting(as_json) as output, OrganisationFolder.locked(org) as folder:
        members = Members(folder)
        members.remove(name := members.name_of(member))
        publish_change(folder, output, f"Removed {name}", {"removed": name}, about=name)


def org_allow(
    member: Member,
    org: Org,
    owner: Owner = None,
    login: Login = None,
    acts_for: ActsFor = None,
    webhook: Webhook = None,
    as_json: Json = False,
) -> None:
    """Give a member a workflow to own, a login, someone to act for, or a webhook."""
    with reporting(as_json) as output, OrganisationFolder.locked(org) as folder:
        if not (owner or login or acts_for or webhook):
            raise InputError("give --owner, --login, --acts-for or --webhook")
        members, before = Members(folder), folder.records.people.model_copy(deep=True)
        name = members.name_of(member)
        _give(folder, members.entry(name), owner or (), login, acts_for or (), webhook or (), output)
        publish_change(folder, output, f"Changed {name}", {"changed": name}, about=name, undo_to=before)


def org_disallow(
    member: Member,
    org: Org,
    owner: Owner = None,
    login: Annotated[bool, typer.Option("--login", help="They may no longer use the company's login.")] = False,
    acts_for: ActsFor = None,
    webhook: Webhook = None,
    as_json: Json = False,
) -> None:
    """Take back what `org allow` gives. The roots that they issued for a workflow stop working."""
    with reporting(as_json) as output, OrganisationFolder.locked(org) as folder:
        if not (owner or login or acts_for or webhook):
            raise InputError("give --owner, --login, --acts-for or --webhook")
        members = Members(folder)
        entry = members.entry(name := members.name_of(member))
        targets = [target_of(folder, one, must_exist=False) for one in owner or ()]
        entry.owns = without(entry.owns, targets, f"what {name} owns", "/".join)
        entry.acts_for = without(entry.acts_for, map(members.name_of, acts_for or ()), f"whom {name} acts for", str)
        webhooks = [_webhook(folder, one) for one in webhook or ()]
        entry.webhooks = without(entry.webhooks, webhooks, f"the webhooks of {name}", "=".join)
        entry.login = None if login else entry.login
        publish_change(folder, output, f"Changed {name}", {"changed": name})


def org_add_key(
    member: Member, org: Org, public_key: Annotated[Path, _PUBLIC_KEY], device: Device = None, as_json: Json = False
) -> None:
    """Give a member a key for another device."""
    with reporting(as_json) as output, OrganisationFolder.locked(org) as folder:
        members, before = Members(folder), folder.records.people.model_copy(deep=True)
        key = members.add_key(name := members.name_of(member), _public(public_key, output), device)
        done, document = f"Added the key {described(key)} of {name}", {"member": name, "key": id_of(key.thumbprint)}
        publish_change(folder, output, done, document, undo_to=before)


def org_retire_key(member: Member, org: Org, key: Key, as_json: Json = False) -> None:
    """Stop a key that has been destroyed, and keep what it signed. If anyone may have it, use `org lost-key`."""
    with reporting(as_json) as output, OrganisationFolder.locked(org) as folder:
        members = Members(folder)
        retired = id_of(members.retire_key(name := members.name_of(member), key).thumbprint)
        publish_change(folder, output, f"Retired the key {retired} of {name}", {"member": name, "key": retired})


def org_lost_key(member: Member, org: Org, key: Key, as_json: Json = False) -> None:
    """End a key and all that it signed, for good. With another key, the member then runs `perpro reissue`."""
    with reporting(as_json) as output, OrganisationFolder.locked(org) as folder:
        members = Members(folder)
        lost = members.lose_key(name := members.name_of(member), key)
        done = f"Ended the key {described(lost)} of {name} and all that it signed"
        publish_change(folder, output, done, {"member": name, "key": id_of(lost.thumbprint)}, about=name)


def org_list(org: Org, as_json: Json = False) -> None:
    """List the members, with their keys and what they own."""
    with reporting(as_json) as output:
        folder = OrganisationFolder(org)
        table, rows = Table("Member", "Keys", "Owns", "Also", box=box.ROUNDED), []
        for column in table.columns:
            column.overflow = "fold"
        for name, entry in sorted(folder.records.people.members.items()):
            owns, webhooks = ["/".join(one) for one in entry.owns], ["=".join(one) for one in entry.webhooks]
            also = [*([f"login {entry.login}"] if entry.login else []), *(f"acts for {one}" for one in entry.acts_for)]
            cells = ([name], map(described, entry.keys), owns, [*also, *webhooks])
            table.add_row(*(printable("\n".join(cell)) for cell in cells))
            keys = [{"id": id_of(k.thumbprint), "device": k.device, "retired_at": k.retired_at} for k in entry.keys]
            given = {"login": entry.login, "acts_for": entry.acts_for, "webhooks": webhooks}
            rows.append({"name": name, "keys": keys, "owns": owns, **given})
        output.result({"members": rows}, table if rows else f"{folder.name} has no members.")


def _public(path: Path, output: Output) -> SigningKey:
    key, is_private = public_key_in(path)
    if is_private:
        output.note(f"{path} holds a private key, which should stay with its owner. Only its public half is used.")
    return key


def _give(
    folder: OrganisationFolder,
    entry: MemberRecord,
    owned: Sequence[str],
    login: str | None,
    acts_for: Sequence[str],
    webhooks: Sequence[str],
    output: Output,
) -> None:
    members = Members(folder)
    if login is not None and folder.records.people.login is None:
        raise InputError("the organisation has no login yet; set it with `perpro org login`")
    for other in (others := [members.name_of(one) for one in acts_for]):
        members.entry(other)
    targets = [target_of(folder, one) for one in owned]
    connected = {engine for card in folder.providers().values() for engine in card.engines}
    for engine in dict.fromkeys(engine for engine, _ in targets if engine not in connected):
        output.note(f"The provider of {engine} is not connected, so owning a workflow there has no effect yet.")
    entry.login = login or entry.login
    entry.owns = list(dict.fromkeys([*entry.owns, *targets]))
    entry.acts_for = list(dict.fromkeys([*entry.acts_for, *others]))
    entry.webhooks = list(dict.fromkeys([*entry.webhooks, *(_webhook(folder, one) for one in webhooks)]))


def _webhook(folder: OrganisationFolder, given: str) -> tuple[str, str]:
    provider, equals, url = given.partition("=")
    if not equals or "/" in provider:
        raise InputError(f"{quote(given)} must be PROVIDER=URL, like printco.example=https://hooks.northwind.example/a")
    return name_of_provider(folder, provider), url.strip()
