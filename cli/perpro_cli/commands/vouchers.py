"""Commands that sign and send a voucher."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

import perpro
from perpro import Denied, Reason, Voucher
from perpro._core.claims import public_claims
from perpro_cli.principal.profile import As, Profile
from perpro_cli.terminal import restrictions as narrow
from perpro_cli.terminal.dates import read_time
from perpro_cli.terminal.output import Json, Output, reporting
from perpro_cli.terminal.views import voucher_table
from perpro_cli.terminal.voucher_files import VoucherFile, read_voucher, write_voucher

To = Annotated[str, typer.Option("--to", metavar="NAME", help="Who receives the voucher.")]
Depth = Annotated[int | None, typer.Option(min=0, help="How many delegations may follow; 0 is none.")]
Out = Annotated[Path | None, typer.Option("--out", "-o", metavar="FILE", help="Save the voucher to a new file.")]
Send = Annotated[bool, typer.Option("--send", help="Put it in the recipient's inbox, through the gateway.")]
SealingKeyFile = Annotated[
    Path | None, typer.Option("--sealing-key", metavar="FILE", help="The engine's public key, if not your folder's.")
]

Until = Annotated[str | None, typer.Option(metavar="TIME", help="In place of --for: 2027-01-03, or 2027-01-03T17:00Z.")]

FOR = typer.Option("--for", metavar="DURATION", help="How long it is valid, such as 2h or 14d.")
_ACTIONS = typer.Option("--actions", metavar="A,B", help="What it grants, such as start,inspect.")


def issue(
    folder: As,
    to: To,
    engine: Annotated[str, typer.Option(metavar="NAME", help="The engine.")],
    workflow: Annotated[str, typer.Option(metavar="NAME", help="A workflow that you own there.")],
    actions: Annotated[str, _ACTIONS],
    valid_for: Annotated[str | None, FOR] = None,
    until: Until = None,
    depth: Depth = None,
    not_before: narrow.NotBefore = None,
    only_instances: narrow.Only = None,
    own_instances: narrow.Own = False,
    tests: narrow.If = None,
    required_for: narrow.RequiredFor = "start",
    budgets: narrow.Budgets = None,
    uses: narrow.UseLimits = None,
    approval_for: narrow.ApprovalFor = None,
    approvers: narrow.Approvers = None,
    approvals: narrow.Approvals = None,
    unless: narrow.Unless = None,
    out: Out = None,
    sending: Send = False,
    as_json: Json = False,
) -> None:
    """Sign a root voucher, as an owner of a workflow. This works offline."""
    with reporting(as_json) as output:
        profile = Profile.load(folder)
        if valid_for is None and until is None:
            raise perpro.InputError("say how long it is valid, such as --for 14d or --until 2027-01-03")
        voucher = perpro.issue(
            key := profile.key(),
            issuer=profile.name,
            subject=profile.person(to.strip()),
            engine=profile.engine(engine),
            workflow=workflow,
            actions=narrow.names(actions),
            valid_for=valid_for,
            until=read_time(until, "--until", output.note, day_ends=True),
            not_before=read_time(not_before, "--not-before", output.note),
            depth=depth,
            caveats=narrow.restrictions(only_instances, tests, required_for)
            + narrow.totals(own_instances, uses, budgets)
            + narrow.four_eyes(approval_for, approvers, approvals, unless, profile.person),
        )
        _hand_over(voucher, profile, out, sending, output, lambda: profile.note_signed(voucher, None, key))


def delegate(
    file: VoucherFile,
    folder: As,
    to: To,
    actions: Annotated[str | None, _ACTIONS] = None,
    valid_for: Annotated[str | None, FOR] = None,
    until: Until = None,
    depth: Depth = None,
    not_before: narrow.NotBefore = None,
    only_instances: narrow.Only = None,
    own_instances: narrow.Own = False,
    tests: narrow.If = None,
    required_for: narrow.RequiredFor = "start",
    budgets: narrow.Budgets = None,
    uses: narrow.UseLimits = None,
    approval_for: narrow.ApprovalFor = None,
    approvers: narrow.Approvers = None,
    approvals: narrow.Approvals = None,
    unless: narrow.Unless = None,
    sealing_key: SealingKeyFile = None,
    out: Out = None,
    sending: Send = False,
    as_json: Json = False,
) -> None:
    """Pass on some of a voucher that you hold; what you leave out is inherited. This works offline."""
    with reporting(as_json) as output:
        profile, parent = Profile.load(folder), read_voucher(file)
        if (holder := parent.unverified.subject) != profile.name:
            message = f"The voucher was made out to {holder!r}, and you are {profile.name!r}. Delegate from your own."
            raise Denied(Reason.WRONG_SUBJECT, message)
        voucher = perpro.delegate(
            parent,
            key := profile.key(),
            subject=profile.person(to.strip()),
            sealing_key=profile.wait_for_sealing_key(parent.unverified.engine, sealing_key, is_online=sending),
            actions=None if actions is None else narrow.names(actions),
            valid_for=valid_for,
            until=read_time(until, "--until", output.note, day_ends=True),
            not_before=read_time(not_before, "--not-before", output.note),
            depth=depth,
            caveats=narrow.restrictions(only_instances, tests, required_for)
            + narrow.totals(own_instances, uses, budgets)
            + narrow.four_eyes(approval_for, approvers, approvals, unless, profile.person),
        )
        _hand_over(voucher, profile, out, sending, output, lambda: profile.note_signed(voucher, parent, key))


def send(file: VoucherFile, folder: As, as_json: Json = False) -> None:
    """Have a voucher that you signed checked, and put in its recipient's inbox."""
    with reporting(as_json) as output:
        _hand_over(read_voucher(file), Profile.load(folder), None, True, output, lambda: None)


def _hand_over(
    voucher: Voucher, profile: Profile, out: Path | None, sending: bool, output: Output, record: Callable[[], None]
) -> None:
    """A voucher is recorded once it has left: `perpro reissue` must not hand out one that nobody was given."""
    claims, done = voucher.unverified, []
    if out is not None:
        write_voucher(out, voucher)  # before sending: whoever sends should keep the means to revoke
        done.append(f"Saved to {out}.")
    if sending:
        try:
            profile.call(lambda gateway: gateway.deliver(voucher), profile.provider_for(claims.engine))
        except perpro.PerproError:
            if out is not None:
                output.note(f"The voucher is saved to {out}, but was not sent.")
                _record(record, output)
            raise
        done.append(f"Sent to the inbox of {claims.subject}.")
    _record(record, output)
    document = {"voucher": voucher.token, "claims": public_claims(claims), "file": out and str(out), "sent": sending}
    # With nowhere else to go, the token is the output, and the table steps aside for a pipe.
    output.result(document, voucher_table(claims), *done, stderr=not done)
    if not done and not output.as_json:
        typer.echo(voucher.token)


def _record(record: Callable[[], None], output: Output) -> None:
    try:
        record()
    except perpro.InputError as error:
        output.note(f"Note: your folder keeps no record of this voucher for `perpro reissue`. {error}")
