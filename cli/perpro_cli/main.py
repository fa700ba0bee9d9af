"""The command line. Exit 0 is yes, 1 a denial, 2 a usage or configuration error."""

from importlib.metadata import version
from typing import Annotated

import typer

from perpro_cli.commands import asking, backing_up, enrolment, inbox, operating, revoking, running, signing, verify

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
    "Try it": (running.demo, running.init, running.up),
    "Vouchers": (
        signing.issue,
        signing.delegate,
        signing.show,
        signing.send,
        inbox.renew,
        revoking.revoke,
        revoking.revocations,
    ),
    "Requests": (asking.call, asking.check, asking.introspect),
    "Inbox": (inbox.inbox, inbox.take, inbox.approve, inbox.decline, running.agent),
    "Operate": (
        verify.verify,
        asking.explain,
        enrolment.keygen,
        enrolment.new_secret,
        enrolment.enrol,
        operating.secrets,
        operating.check_config,
        operating.audit,
        backing_up.backup,
        backing_up.restore,
        running.sidecar,
        running.gateway,
        running.engine,
    ),
}.items():
    for _command in _commands:
        app.command(rich_help_panel=_panel)(_command)
