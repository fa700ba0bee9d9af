"""Commands for the organisations that a provider admits."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from perpro import InputError
from perpro._core.organisations import fingerprint_of
from perpro._files.admissions import AdmissionTable
from perpro._files.cards import CARD_FILE, Card, load_card
from perpro_cli.provider import admissions
from perpro_cli.provider.folder import own_card, trust_of
from perpro_cli.terminal.output import USAGE, Json, Output, reporting
from perpro_cli.terminal.questions import Fingerprint, Yes, confirm_fingerprint
from perpro_cli.terminal.views import moment

if TYPE_CHECKING:
    from perpro_cli.provider.roster_states import RosterStates

Provider = Annotated[
    Path, typer.Option("--provider", envvar="PERPRO_PROVIDER", metavar="DIR", help="The provider's folder.")
]
Operators = Annotated[
    list[Path] | None,
    typer.Option("--as", metavar="DIR", help="An operator's folder, if not principals/operator. Repeatable."),
]


def _repeatable(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=f"{text} Repeatable.")


def provider_admit(
    card: Annotated[Path, typer.Argument(metavar="CARD", help="The other company's card.jwt.")],
    provider: Provider,
    workflow: Annotated[list[str] | None, _repeatable("ENGINE/WORKFLOW", "One that its members may own.")] = None,
    allow_url: Annotated[
        list[str] | None, _repeatable("URL", "Its webhooks and login may be at or below this.")
    ] = None,
    tenant: Annotated[
        str | None, typer.Option(metavar="NAME", help="Its name in the trust file, if it is there under another.")
    ] = None,
    operator: Operators = None,
    fingerprint: Fingerprint = None,
    yes: Yes = False,
    as_json: Json = False,
) -> None:
    """Admit an organisation, to named workflows or to none. Repeat it to add more. Nothing needs a restart."""
    with reporting(as_json) as output:
        given, trust = load_card(card), trust_of(provider)
        request = admissions.Request(given, workflow or (), allow_url or (), tenant)
        planned = admissions.admission_for(provider, trust, request)
        about = admissions.warnings_about(trust, given.name, planned)
        confirm_fingerprint(given.name, given.signer.fingerprint, fingerprint, yes, output, *about)
        move_pin = planned.key != given.signer.key and _signs_its_rosters(given, provider, operator or [], output)
        made = admissions.admit(provider, request, planned, move_pin=move_pin)
        lines = [f"Admitted {given.name}. {_grants(made)}"]
        if given.name not in trust.admitted:
            lines.append(
                f"Send them {provider / CARD_FILE} for `perpro org connect`, and read them its fingerprint: "
                f"{own_card(provider, trust).signer.fingerprint}"
            )
        output.result(_document(given.name, made), *lines)


def _signs_its_rosters(card: Card, provider: Path, operators: list[Path], output: Output) -> bool:
    """A pin on a newer key puts out of force any roster that an older key has signed."""
    from perpro_cli.provider.roster_states import ask_engines

    states = ask_engines(provider, own_card(provider, trust_of(provider)).engines, operators)
    signers = {one.fingerprint for (name, _), one in states.found.items() if name == card.name}
    if states.troubles or signers - {None, card.signer.fingerprint}:
        cause = (
            "the gateway cannot say who signed their roster" if states.troubles else "another key signed their roster"
        )
        output.note(f"Their earlier key stays pinned, since {cause}. Rosters that the new key signs are taken too.")
        return False
    return True


def provider_expel(
    name: Annotated[str, typer.Argument(metavar="NAME", help="The organisation.")],
    provider: Provider,
    only_workflow: Annotated[list[str] | None, _repeatable("ENGINE/WORKFLOW", "Take back only this.")] = None,
    only_url: Annotated[list[str] | None, _repeatable("URL", "Take back only this.")] = None,
    as_json: Json = False,
) -> None:
    """End an organisation's admission, or take back a part of it. Nothing needs a restart."""
    with reporting(as_json) as output:
        try:
            if only_workflow or only_url:
                name = admissions.admitted_name(trust_of(provider).admitted, name)
                left = admissions.narrow(provider, name, only_workflow or (), only_url or ())
                output.result(_document(name, left), f"{name} stays admitted. {_grants(left)}")
                return
            name, tenant = admissions.expel(provider, name)
        except InputError as error:
            raise InputError(f"nothing is taken back: {error}") from None
        try:
            remaining = admissions.principals_of(trust_of(provider), tenant)
        except InputError as error:
            remaining = []
            output.note(f"The trust file has a fault, and may still have principals in the tenant {tenant}: {error}")
        lines = [
            f"Expelled {name}. Its members are refused, and so is every chain that one of them has signed.",
            f"Its running instances go on, in the tenant {tenant}. Whoever is next given that tenant has them.",
            "If you admit it again, it must publish again, and its vouchers that have not expired then work again.",
        ]
        if remaining:
            lines.append(f"The trust file still has {admissions.listed(remaining)} in that tenant. They can still act.")
        output.result({"expelled": name, "tenant": tenant, "remaining_principals": remaining}, *lines)


def provider_list(provider: Provider, operator: Operators = None, as_json: Json = False) -> None:
    """List the admitted organisations, and their rosters at each engine. Exits 2 if an engine cannot be asked."""
    from perpro_cli.provider.roster_states import ask_engines

    with reporting(as_json) as output:
        engines = own_card(provider, trust := trust_of(provider)).engines
        states = ask_engines(provider, engines if trust.admitted else (), operator or ())
        documents, lines = [], []
        for name, admission in sorted(trust.admitted.items()):
            found = [one for engine in engines if (one := states.found.get((name, engine)))]
            rosters = [
                one.model_dump(include={"engine", "serial", "members", "received_at", "fingerprint"}) for one in found
            ]
            documents.append(_document(name, admission) | {"rosters": rosters})
            tenant = f", as the tenant {admission.tenant}" if admission.tenant else ""
            lines.append(f"{name} ({fingerprint_of(name, admission.key)}){tenant}. {_grants(admission)}")
            lines += _roster_lines(name, list(engines), states)
        lines += [f"The rosters at {engine} are NOT known. {cause}" for engine, cause in states.troubles.items()]
        document = {"organisations": documents, "not_asked": states.troubles, "complete": not states.troubles}
        output.result(document, *(lines or ["No organisation is admitted."]))
    if states.troubles:
        raise typer.Exit(USAGE)


def _roster_lines(name: str, engines: list[str], states: "RosterStates") -> Iterator[str]:
    for engine in (engine for engine in engines if engine not in states.troubles):
        if (one := states.found.get((name, engine))) is None:
            yield f"  {engine}: its sidecar has not read this admission."
        elif one.serial is None:
            yield f"  {engine}: no roster."
        else:
            members = f"{one.members} member{'' if one.members == 1 else 's'}"
            yield f"  {engine}: roster {one.serial}, with {members}, received {moment(one.received_at or 0)}."


def _grants(admission: AdmissionTable) -> str:
    urls = f" Its webhooks and login may be under {', '.join(admission.urls)}." if admission.urls else ""
    return f"Its members may own {', '.join(admission.workflows) or 'no workflow'}.{urls}"


def _document(name: str, admission: AdmissionTable) -> dict[str, Any]:
    return {
        "organisation": name,
        "fingerprint": fingerprint_of(name, admission.key),
        "tenant": admission.tenant or name,
        "workflows": admission.workflows,
        "urls": admission.urls,
    }
