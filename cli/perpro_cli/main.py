"""The command line. Exit 0 is yes, 1 a denial, 2 a usage or configuration error."""

from importlib.metadata import version
from typing import Annotated

import typer

from perpro_cli.commands import backup, enrolment, inbox, operator, requests, revocation, services, verify, vouchers

app = typer.Typer(
    help="Delegate narrow, expiring, revocable rights over outsourced business processes.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # a rich traceback can print local variables, keys among them
)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"perpro {version('perpro')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version and exit.")] = False,
) -> None:
    pass


for _panel, _commands in {
    "Try it": (services.demo, services.init, services.up),
    "Vouchers": (
        vouchers.issue,
        vouchers.delegate,
        vouchers.show,
        vouchers.send,
        inbox.renew,
        revocation.revoke,
        revocation.revocations,
    ),
    "Requests": (requests.call, requests.check, requests.introspect),
    "Inbox": (inbox.inbox, inbox.take, inbox.approve, inbox.decline, services.agent),
    "Operate": (
        verify.verify,
        requests.explain,
        enrolment.keygen,
        enrolment.new_secret,
        enrolment.enrol,
        operator.secrets,
        operator.check_config,
        operator.audit,
        backup.backup,
        backup.restore,
        services.sidecar,
        services.gateway,
        services.engine,
    ),
}.items():
    for _command in _commands:
        app.command(rich_help_panel=_panel)(_command)
