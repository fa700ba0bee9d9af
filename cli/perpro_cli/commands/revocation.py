"""Commands that revoke, and list what was revoked."""

from pathlib import Path
from typing import Annotated

import typer
from rich import box
from rich.table import Table

from perpro import BulkRevocation, Denied, GatewayClient, InputError, Reason, Revocation, ServiceError
from perpro_cli.principal.profile import As, Profile
from perpro_cli.principal.providers import Provider
from perpro_cli.terminal.output import DENIED, Json, Output, reporting
from perpro_cli.terminal.views import moment, one_line
from perpro_cli.terminal.voucher_files import read_voucher


def revoke(
    folder: As,
    file: Annotated[Path | None, typer.Argument(metavar="[FILE]", help="The voucher.")] = None,
    voucher_id: Annotated[str | None, typer.Option("--id", help="Its id, if you have no copy.")] = None,
    everything: Annotated[bool, typer.Option("--all", help="Every voucher that you have issued so far.")] = False,
    to: Annotated[str | None, typer.Option(metavar="NAME", help="With --all: only those made out to them.")] = None,
    engine: Annotated[str | None, typer.Option(metavar="NAME", help="Needed with --id; narrows --all.")] = None,
    issuer: Annotated[str | None, typer.Option(metavar="NAME", help="For an operator: whose, if not yours.")] = None,
    as_json: Json = False,
) -> None:
    """Cut off vouchers and everything delegated from them, for good."""
    with reporting(as_json) as output:
        profile, by_id = Profile.load(folder), voucher_id is not None
        to, issuer = to and profile.person(to), issuer and profile.person(issuer)
        engine = engine and profile.engine(engine)
        if everything and file is None and not by_id:
            if profile.is_member:
                _revoke_everywhere(profile, to, engine, issuer, output)
                return
            done = profile.call(lambda gateway: gateway.revoke_all(subject=to, engine=engine, issuer=issuer))
            done = done.model_copy(update={"engines": list(filter(profile.speaks_for, done.engines))})
            whose = f"{issuer or profile.name} issued to {to or 'anyone'}"
            where = ", ".join(done.engines) or "no engine"
            lines = [f"Revoked all that {whose} up to {moment(done.issued_until)}, at {where}."]
            if done.skipped:
                lines.append(f"Nothing is revoked at {', '.join(done.skipped)}, which did not accept your credentials.")
            output.result(done.model_dump(), *map(one_line, lines))
            raise typer.Exit(DENIED if done.skipped or not done.engines else 0)
        if file is not None and not everything and (voucher_id, to, engine, issuer) == (None,) * 4:
            voucher = read_voucher(file)
            revoked = voucher.unverified.id
            profile.call(lambda gateway: gateway.revoke(voucher), profile.provider_for(voucher.unverified.engine))
            said = f"Revoked {revoked}, and everything delegated from it."
        elif voucher_id and engine and not everything and (file, to) == (None, None):
            revoked = voucher_id
            profile.call(
                lambda gateway: gateway.revoke_id(engine, revoked, issuer=issuer), profile.provider_for(engine)
            )
            said = (
                f"Revoked {revoked}, and everything delegated from it, if {issuer or profile.name} issued it "
                f"for {engine}. A sidecar cannot check an id: to be sure, revoke the voucher's file."
            )
        else:
            raise InputError("name a voucher file; or --id and --engine; or --all")
        output.result({"revoked": revoked}, said)


def revocations(folder: As, as_json: Json = False) -> None:
    """List the revocations that you have made."""

    async def every(gateway: GatewayClient, provider: Provider) -> list[Revocation]:
        return [revocation async for revocation in gateway.revocations() if provider.speaks_for(revocation.engine)]

    with reporting(as_json) as output:
        asked = Profile.load(folder).everywhere(every)
        found = [item for items in asked.answers.values() for item in items]
        table = Table("When", "Engine", "From", "To", "Voucher", box=box.ROUNDED)
        table.columns[-1].overflow = "fold"
        for item in found:
            subject = item.subject or ("" if item.voucher_id else "anyone")
            cells = (moment(item.revoked_at), item.engine, item.issuer, subject, item.voucher_id or "all until then")
            table.add_row(*map(one_line, cells))
        document = {"revocations": [item.model_dump(mode="json", exclude={"links"}) for item in found]}
        nothing = (
            "No provider that answered has a revocation of yours." if asked.failures else "You have revoked nothing."
        )
        asked.report(output, document, table if found else nothing)


def _revoke_everywhere(
    profile: Profile, to: str | None, engine: str | None, issuer: str | None, output: Output
) -> None:
    """It is done only when every engine on every provider's card has said so."""

    async def revoke_all(gateway: GatewayClient, _: Provider) -> BulkRevocation:
        return await gateway.revoke_all(subject=to, engine=engine, issuer=issuer)

    asked = profile.everywhere(revoke_all, None if engine is None else [profile.provider_for(engine)])
    whose, lines = f"{issuer or profile.name} issued to {to or 'anyone'}", []
    engines, skipped, times = list[str](), list[str](), list[int]()
    for provider, done in asked.answers.items():
        reached = [one for one in done.engines if provider.speaks_for(one) and one not in done.skipped]
        wanted = [engine] if engine else [*(provider.engines or ()), *filter(provider.speaks_for, done.skipped)]
        if reached:
            lines.append(f"Revoked all that {whose} up to {moment(done.issued_until)}, at {', '.join(reached)}.")
            engines += reached
            times.append(done.issued_until)
        if missed := [one for one in dict.fromkeys(wanted) if one not in reached]:
            skipped += missed
            message = (
                f"Nothing is revoked at {', '.join(missed)}, which did not accept your credentials or was left out."
            )
            asked.failures[provider.name] = Denied(Reason.BAD_CREDENTIALS, message)
        elif not wanted:
            message = "Its card cannot be had, so it is not known whether every engine was reached."
            asked.failures[provider.name] = ServiceError(502, "bad_answer", message)
    if asked.failures:
        lines.append(f"What {whose} may STILL WORK at {', '.join(sorted(asked.failures))}. Run this again.")
    document = {"issued_until": min(times, default=None), "engines": engines, "skipped": skipped}
    asked.report(output, document, *map(one_line, lines))
